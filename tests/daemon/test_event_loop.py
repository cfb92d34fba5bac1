import asyncio
import socket

from gateway.daemon.control.event_loop import punctual_loop


def run(coroutine):
    with asyncio.Runner(loop_factory=punctual_loop) as runner:
        return runner.run(coroutine)


def test_no_timer_fires_early():
    async def waits():
        loop, found = asyncio.get_running_loop(), []
        for wait_s in (0.0003, 0.0019, 0.0021, 0.02):
            due_at = loop.time() + wait_s
            await asyncio.sleep(wait_s)
            found.append(loop.time() - due_at)
        return found

    assert min(run(waits())) > -1e-6


def test_a_loop_that_is_never_idle_still_hears_every_byte():
    async def busy():
        loop, heard = asyncio.get_running_loop(), bytearray()
        ours, theirs = socket.socketpair()
        with ours, theirs:
            loop.add_reader(ours, lambda: heard.extend(ours.recv(1)))
            theirs.sendall(b"0123456789")
            for _ in range(25):
                await asyncio.sleep(0)
            loop.remove_reader(ours)
        return bytes(heard)

    assert run(busy()) == b"0123456789"
