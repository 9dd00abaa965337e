"""Writes the access log, in the Combined Log Format that `sbs-emulate replay` and most other tools read."""

import asyncio
import re
import time
from functools import lru_cache
from pathlib import Path

from aiohttp import web

from sbs_agent import InputError
from sbs_agent.service.monitor import Monitor

FLUSH_SECONDS = 0.2
MOST_WAITING_LINES = 100_000
_UNSAFE = re.compile(r"[^ !#-\[\]-~]")
_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")


class AccessLog:
    """Appends a line for each request, in batches and off the event loop.

    The file is opened again for each batch, so it can be rotated.
    """

    def __init__(self, path: Path, monitor: Monitor) -> None:
        self._path = path
        self._monitor = monitor
        self._lines: list[str] = []
        self._writing: asyncio.Task[None] | None = None
        try:
            self._append([])
        except OSError as error:
            raise InputError(f"cannot write {path}: {error.strerror}") from None

    def note(self, http: web.BaseRequest, status: int, sent: int) -> None:
        if len(self._lines) >= MOST_WAITING_LINES:
            self._monitor.warn("log_errors", "the access log cannot keep up")
            return
        line = f"{http.method} {http.raw_path} HTTP/{http.version.major}.{http.version.minor}"
        referer, agent = (_quoted(http.headers.get(name, "-")) for name in ("Referer", "User-Agent"))
        when = _stamp(int(time.time()))
        self._lines.append(
            f"{http.remote or '-'} - - [{when}] {_quoted(line)} {status} {sent} {referer} {agent}\n"
        )
        self._writing = self._writing or asyncio.create_task(self._write_soon())

    async def close(self) -> None:
        if self._writing:
            await self._writing

    async def _write_soon(self) -> None:
        while self._lines:
            await asyncio.sleep(FLUSH_SECONDS)
            lines = self._lines
            self._lines = []
            try:
                await asyncio.to_thread(self._append, lines)
            except OSError as error:
                self._monitor.warn("log_errors", f"the access log cannot be written: {error.strerror}")
        self._writing = None

    def _append(self, lines: list[str]) -> None:
        with self._path.open("a", encoding="ascii") as file:
            file.writelines(lines)


def _quoted(text: str) -> str:
    r"""Quote a value as nginx does: quotes, backslashes and anything but printable ASCII become \xNN."""
    return f'"{_UNSAFE.sub(_escaped, text)}"'


def _escaped(match: re.Match[str]) -> str:
    return "".join(f"\\x{byte:02X}" for byte in match[0].encode(errors="surrogateescape"))


@lru_cache(maxsize=1)
def _stamp(second: int) -> str:
    """Format a time for the log. The months are spelt out here so that the locale cannot change them."""
    moment = time.gmtime(second)
    return time.strftime(f"%d/{_MONTHS[moment.tm_mon - 1]}/%Y:%H:%M:%S +0000", moment)
