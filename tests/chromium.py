"""Headless Chromium, driven over its DevTools pipe."""

import base64
import contextlib
import itertools
import json
import os
import select
import signal
import subprocess
import tempfile

from tests.peers import require, wait_for

PHONE, DESKTOP = (390, 844), (1280, 900)
_FLAGS = (
    "--headless --no-sandbox --disable-gpu --disable-quic --no-first-run --disable-sync "
    "--disable-background-networking --disable-component-update --disable-dev-shm-usage "
    "--hide-scrollbars --no-proxy-server --remote-debugging-pipe"
)
_LOOPBACK_ONLY = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


_ILLEGIBLE = """[...document.querySelectorAll('.plot>svg')].flatMap(svg => {
  const texts = [...svg.querySelectorAll('text')]
    .map(e => [e.textContent, e.getBoundingClientRect()]).filter(([, box]) => box.width);
  const meet = (a, b) => a.left < b.right && b.left < a.right
    && a.top + 3 < b.bottom && b.top + 3 < a.bottom;
  return texts.filter(([, a], n) => a.height < 12 || a.left < 0 || a.right > innerWidth
    || texts.slice(0, n).some(([, b]) => meet(a, b))).map(([text]) => text);
})"""
"""The texts of plots that are small, off the screen, or on top of another."""


def shown(report):
    """A report's text, once it has drawn its plots, fetched nothing, and fitted a phone."""
    with Chromium() as browser:
        browser.open(report.as_uri())
        assert browser.value(
            "[...document.querySelectorAll('svg')].some(e => e.getBBox().width > 99)"
        )
        browser.resize(PHONE)
        assert browser.value("document.documentElement.scrollWidth") <= PHONE[0]
        assert browser.value(_ILLEGIBLE) == []
        assert browser.call("Page.printToPDF")["data"]
        assert {each for each in browser.requests if each[:5] != "data:"} == {report.as_uri()}
        assert not browser.errors
        return browser.text()


class Chromium:
    """One tab. `requests` has each address it asked for, and `errors` all that its console did."""

    def __enter__(self):
        program = require("chromium")
        self.requests, self.errors = [], []
        self._ids, self._unread, self._session = itertools.count(1), b"", {}
        with contextlib.ExitStack() as stack:
            folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
            # It reads commands from descriptor 3, and answers on 4.
            shell = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh"]
            command = [
                *shell,
                program,
                *_FLAGS.split(),
                _LOOPBACK_ONLY,
                f"--user-data-dir={folder}",
            ]
            self._process = stack.enter_context(
                subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    bufsize=0,
                    process_group=0,
                    env={**os.environ, "TMPDIR": folder},
                )
            )
            stack.callback(os.killpg, self._process.pid, signal.SIGKILL)
            tab = self.call("Target.createTarget", url="about:blank")
            self._session = self.call("Target.attachToTarget", **tab, flatten=True)
            for domain in ("Runtime", "Log", "Network"):
                self.call(f"{domain}.enable")
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *_):
        self._stack.close()

    def open(self, url, size=DESKTOP):
        self.resize(size)
        assert "errorText" not in (answer := self.call("Page.navigate", url=url)), answer
        self.wait("location.href != 'about:blank' && document.readyState == 'complete'")

    def resize(self, size):
        screen = {"width": size[0], "height": size[1], "deviceScaleFactor": 1}
        self.call("Emulation.setDeviceMetricsOverride", **screen, mobile=size == PHONE)

    def value(self, script):
        answer = self.call("Runtime.evaluate", expression=script, returnByValue=True)
        assert "exceptionDetails" not in answer, answer
        return answer["result"].get("value")

    def wait(self, script):
        return wait_for(lambda: self.value(script), 30, script)

    def text(self, selector="body"):
        return self.value(f"document.querySelector({json.dumps(selector)})?.innerText ?? ''")

    def wait_text(self, selector, text):
        wait_for(lambda: text in self.text(selector), 30, f"{text!r} in {selector}")

    def screenshot(self, path):
        whole = self.call("Page.getLayoutMetrics")["cssContentSize"] | {"scale": 1}
        picture = self.call("Page.captureScreenshot", clip=whole, captureBeyondViewport=True)
        path.write_bytes(base64.b64decode(picture["data"]))

    def call(self, method, **parameters):
        command = {"id": next(self._ids), "method": method, "params": parameters, **self._session}
        self._process.stdin.write(json.dumps(command).encode() + b"\0")
        while (message := self._receive()).get("id") != command["id"]:
            self._note(message.get("method"), message.get("params"))
        assert "error" not in message, message
        return message["result"]

    def _note(self, event, details):
        if event == "Network.requestWillBeSent":
            self.requests.append(details["request"]["url"])
        elif event == "Runtime.exceptionThrown":
            self.errors.append(str(details["exceptionDetails"]))
        elif event == "Log.entryAdded" and details["entry"]["level"] == "error":
            self.errors.append(details["entry"]["text"])

    def _receive(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], 60)[0], "Chromium is silent"
            data = self._process.stdout.read(1 << 20)
            assert data, "Chromium has ended"
            self._unread += data
        message, _, self._unread = self._unread.partition(b"\0")
        return json.loads(message)
