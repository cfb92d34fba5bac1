"""The answers to what is asked at the local socket."""

import math

from gateway.daemon.service.parts import Parts
from gateway.local_api.replies import Done, Frames, Reply
from gateway.local_api.requests import (
    AnyRequest,
    DistrustSources,
    ForgetSpeeds,
    GetFrames,
    GetOrders,
    GetStatus,
    InjectSignal,
    KeepFindings,
    Lockout,
    ReloadSite,
    RequestError,
    SetPower,
    TrustSources,
    Unlock,
)


class Requests:
    def __init__(self, parts: Parts) -> None:
        self._parts = parts

    async def answer(self, request: AnyRequest) -> Reply:
        parts = self._parts
        match request:
            case GetStatus():
                return await parts.status()
            case GetOrders():
                return await parts.orders()
            case GetFrames():
                return Frames(frames=await parts.frames.all())
            case ReloadSite():
                return await parts.reloader.reload()
            case SetPower():
                return await self._set(request)
            case ForgetSpeeds():
                self._require(request.ders)
                return await self._change_speeds(request)
            case KeepFindings():
                self._require([request.der])
                await parts.proofs.keep(request)
                return await self._change_speeds(request)
            case DistrustSources() | TrustSources() | InjectSignal():
                return await parts.trust.answer(request)
            case Lockout() | Unlock():
                self._require(request.ders)
                await parts.handler.leases.end_local(request.ders)
        # A request with no case above must be one of control's, or mypy objects here.
        return await parts.control.ask(request)

    def _require(self, ders: list[str]) -> None:
        if not self._parts.handler.states.keys() >= {*ders}:
            raise RequestError("the running daemon does not have that DER")

    async def _change_speeds(self, request: ForgetSpeeds | KeepFindings) -> Done:
        await self._parts.control.ask(request)
        await self._parts.speeds.save()
        for alarm in self._parts.speeds.alarms:
            raise RequestError(alarm.message)
        return {}

    async def _set(self, request: SetPower) -> Done:
        fields = {"type": "setpoint", "der": request.der, "power_kw": request.power_kw}
        deadline = math.inf if request.deadline is None else request.deadline
        ack = await self._parts.handler.leases.lease(
            fields, request.seconds, "the terminal", "local", deadline=deadline
        )
        if ack.status == "rejected":
            raise RequestError(ack.reason)
        return {}
