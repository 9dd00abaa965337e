"""Headless Chromium, driven through ChromeDriver's WebDriver protocol."""

import base64
import json
import os
import shutil
import subprocess
from contextlib import contextmanager, suppress
from urllib.request import Request, urlopen

from precompute.plan import free_ports
from tests.support import PATIENCE, eventually, lacking

FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --disable-dev-shm-usage"
)
ONLY_LOOPBACK = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"


class Browser:
    def __init__(self, url):
        self.url = url

    def call(self, path, body=None, method=None):
        data = None if body is None else json.dumps(body).encode()
        with urlopen(Request(self.url + path, data, method=method), timeout=2 * PATIENCE) as reply:
            return json.load(reply)["value"]

    def open(self, url):
        self.call("/url", {"url": url})

    def evaluate(self, expression):
        return self.call("/execute/sync", {"script": f"return {expression}", "args": []})

    def text(self, selector="main"):
        return self.evaluate(
            f"[...document.querySelectorAll('{selector}')].map(e => e.innerText).join('\\n')"
        )

    def resize(self, width, height=900):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.call("/goog/cdp/execute", {"cmd": "Emulation.setDeviceMetricsOverride", "params": size})

    def fits(self, width):
        """Whether the page needs no sideways scrolling at this width."""
        self.resize(width)
        return self.evaluate("document.documentElement.scrollWidth") <= width

    def screenshot(self, path, width):
        self.resize(width)
        self.resize(width, self.evaluate("document.documentElement.scrollHeight"))
        path.write_bytes(base64.b64decode(self.call("/screenshot")))


@contextmanager
def browser(profile):
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        lacking("this needs Chromium: sudo apt-get install chromium chromium-driver")
    port = next(free_ports())
    driver = Browser(f"http://127.0.0.1:{port}")

    def is_ready():
        with suppress(OSError):
            return driver.call("/status")["ready"]

    flags = [
        *FLAGS.split(),
        ONLY_LOOPBACK,
        f"--user-data-dir={profile}",
        *["--no-sandbox"] * (os.geteuid() == 0),
    ]
    wishes = {"alwaysMatch": {"goog:chromeOptions": {"binary": shutil.which("chromium"), "args": flags}}}
    with subprocess.Popen(["chromedriver", f"--port={port}"], stdout=subprocess.DEVNULL) as process:
        try:
            eventually(is_ready)
            session = Browser(
                f"{driver.url}/session/{driver.call('/session', {'capabilities': wishes})['sessionId']}"
            )
            try:
                yield session
            finally:
                session.call("", method="DELETE")
        finally:
            process.terminate()
