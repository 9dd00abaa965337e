"""Tells a dead backhaul from a slow origin.

When fetches have waited a while and no byte has come, the watch sends `OPTIONS *`, which is HTTP's ping
(RFC 9110, section 9.3.7). If not even that is answered, the cell is cut off until some byte arrives.
"""

import asyncio
import ssl
import time
from collections.abc import Callable

from yarl import URL

QUIET_SECONDS = 2.0
PING_SECONDS = 3.0  # Enough for TCP, TLS and the ping itself over a satellite.


class Watch:
    """Watches the way to one origin. A fetch enters it as a context manager for the length of each wait."""

    def __init__(self, url: URL, context: ssl.SSLContext | bool, on_cut_off: Callable[[], None]) -> None:
        self.cut_off = False
        self._url = url
        self._context = context
        self._on_cut_off = on_cut_off
        self._waiting = 0
        self._quiet_since = 0.0
        self._task: asyncio.Task[None] | None = None

    def __enter__(self) -> None:
        if not self._waiting:
            self._quiet_since = time.monotonic()
        self._waiting += 1
        self._start()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._waiting -= 1
        if kind is None:
            self._heard()

    def lose(self) -> None:
        """Count the cell as cut off, and look out for the origin's return."""
        if not self.cut_off:
            self.cut_off = True
            self._on_cut_off()
        self._start()

    def close(self) -> None:
        if self._task:
            self._task.cancel()

    def _heard(self) -> None:
        self._quiet_since = time.monotonic()
        self.cut_off = False

    def _start(self) -> None:
        self._task = self._task or asyncio.create_task(self._keep_watching())

    async def _keep_watching(self) -> None:
        while self._waiting or self.cut_off:
            await asyncio.sleep(QUIET_SECONDS / 4)
            since = self._quiet_since
            if self.cut_off or (self._waiting and time.monotonic() - since >= QUIET_SECONDS):
                if await self._ping():
                    self._heard()
                elif since == self._quiet_since:
                    self.lose()
        self._task = None

    async def _ping(self) -> bool:
        url = self._url
        try:
            async with asyncio.timeout(PING_SECONDS):
                tls = self._context if url.scheme == "https" else None
                reader, writer = await asyncio.open_connection(url.raw_host, url.port, ssl=tls)
                try:
                    writer.write(f"OPTIONS * HTTP/1.1\r\nHost: {url.raw_authority}\r\n\r\n".encode())
                    await reader.read(1)  # Even a refusal, or a close, shows that the way is open.
                finally:
                    writer.transport.abort()
        except OSError:
            return False
        return True
