"""Headless Chromium, driven through the WebDriver protocol."""

import base64
import json
import os
import re
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPConnection
from pathlib import Path
from typing import Any

WAIT_SECONDS_MAX = 30
ELEMENT_KEY = "element-6066-11e4-a52e-4f735466cecf"
FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--hide-scrollbars",
    # With no screen, Chromium would otherwise tell the page that it has no mouse.
    "--blink-settings=primaryHoverType=2,availableHoverTypes=2",
]


def wait_until(what: str, condition: Callable[[], object]) -> None:
    deadline = time.monotonic() + WAIT_SECONDS_MAX
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited in vain for {what}")
        time.sleep(0.05)


class Browser:
    """One window. Elements are named by CSS selectors."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._path = "/session"
        # Chromium refuses to start its sandbox as root.
        flags = FLAGS + (["--no-sandbox"] if os.geteuid() == 0 else [])
        wanted = {
            "goog:chromeOptions": {"binary": _program("chromium"), "args": flags},
            "goog:loggingPrefs": {"browser": "SEVERE"},
        }
        session = self._call("", {"capabilities": {"alwaysMatch": wanted}})
        self._path += "/" + session["sessionId"]

    def open(self, url: str) -> None:
        self._call("/url", {"url": url})

    def close(self) -> None:
        self._call("", None, "DELETE")

    def emulate(self, width: int, scheme: str) -> None:
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self._devtools("Emulation.setDeviceMetricsOverride", size)
        feature = {"name": "prefers-color-scheme", "value": scheme}
        self._devtools("Emulation.setEmulatedMedia", {"features": [feature]})

    def evaluate(self, expression: str, *arguments: str) -> Any:
        script = {"script": f"return {expression}", "args": arguments}
        return self._call("/execute/sync", script)

    def text(self, selector: str) -> str:
        """What a reader sees there: nothing, if it is absent or hidden."""
        visible = "(node => node?.checkVisibility() ? node.innerText : '')"
        found = "document.querySelector(arguments[0])"
        return str(self.evaluate(f"{visible}({found})", selector))

    def count(self, selector: str) -> int:
        found = "document.querySelectorAll(arguments[0])"
        return int(self.evaluate(f"{found}.length", selector))

    def expect(self, selector: str, pattern: str) -> None:
        """Waits until the visible text has a match for a regular expression."""
        try:
            wait_until(pattern, lambda: re.search(pattern, self.text(selector)))
        except TimeoutError as error:
            shown = self.text(selector) or self.text("body")
            raise AssertionError(f"no {pattern!r} in {selector}: {shown!r}") from error

    def click(self, selector: str) -> None:
        self._call(f"/element/{self._find(selector)}/click", {})

    def point_at(self, selector: str) -> None:
        origin = {ELEMENT_KEY: self._find(selector)}
        move = {"type": "pointerMove", "origin": origin, "x": 0, "y": 0}
        mouse = {"type": "pointer", "id": "mouse", "actions": [move]}
        self._call("/actions", {"actions": [mouse]})

    def fill(self, selector: str, text: str) -> None:
        element = self._find(selector)
        self._call(f"/element/{element}/clear", {})
        self._call(f"/element/{element}/value", {"text": text})

    def script_errors(self) -> list[str]:
        """Exceptions and breaches of the content security policy since the last call."""
        entries = self._call("/se/log", {"type": "browser"})
        return [entry["message"] for entry in entries if entry["source"] != "network"]

    def screenshot(self, path: Path) -> None:
        size = self._devtools("Page.getLayoutMetrics", {})["cssContentSize"]
        whole = {"captureBeyondViewport": True, "clip": {**size, "scale": 1}}
        picture = self._devtools("Page.captureScreenshot", whole)
        path.write_bytes(base64.b64decode(picture["data"]))

    def _find(self, selector: str) -> str:
        query = {"using": "css selector", "value": selector}
        return str(self._call("/element", query)[ELEMENT_KEY])

    def _devtools(self, command: str, parameters: object) -> Any:
        return self._call("/goog/cdp/execute", {"cmd": command, "params": parameters})

    def _call(self, path: str, body: object, method: str = "POST") -> Any:
        connection = HTTPConnection("127.0.0.1", self._port, timeout=WAIT_SECONDS_MAX)
        try:
            payload = None if body is None else json.dumps(body)
            connection.request(method, self._path + path, payload)
            response = connection.getresponse()
            value = json.load(response)["value"]
        finally:
            connection.close()
        if response.status != 200:
            raise RuntimeError(f"{path} {body}: {value['message']}")
        return value


@contextmanager
def launch() -> Iterator[Browser]:
    command = [_program("chromedriver"), "--port=0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as driver:
        try:
            for line in driver.stdout or []:
                if started := re.search(r"successfully on port (\d+)", line):
                    break
            else:
                raise RuntimeError("chromedriver ended before it listened")
            browser = Browser(int(started[1]))
            try:
                yield browser
            finally:
                browser.close()
        finally:
            driver.terminate()


def _program(name: str) -> str:
    path = shutil.which(name)
    if path is None:
        raise RuntimeError(f"no {name} on PATH: install chromium and chromium-driver")
    return path
