"""Hot swap: verify off the event loop, make it durable, then switch between two ticks."""

import asyncio
import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from sbs_agent.control.offload.hold_band import hold_band_of
from sbs_agent.control.paper.resting import resting_levels
from sbs_agent.errors import InputError
from sbs_agent.files import PathLike, read_limited
from sbs_agent.service.monitor import Monitor
from sbs_agent.service.state import StateFolder, TablesInUse
from sbs_agent.tables import MAX_UNPACKED_BYTES, Tables

POLL_SECONDS = 0.2


class Swapper:
    """Owns which tables are active. `on_switch` runs on the event loop."""

    def __init__(self, source: Tables | PathLike, folder: StateFolder | None, monitor: Monitor) -> None:
        self._source = source
        self._folder = folder
        self._monitor = monitor
        self._one_at_a_time = asyncio.Lock()
        self._closed = False
        self.on_switch: Callable[[Tables], None] = lambda tables: None
        self.last_refused: dict[str, str] | None = None
        self._signature = self._stat()
        self._loaded = self._choose_at_start(folder.load_tables() if folder else None)

    @property
    def active(self) -> Tables:
        return self._loaded.active

    @property
    def previous(self) -> Tables | None:
        return self._loaded.previous

    async def swap(self, data: bytes, origin: str) -> str:
        return await self._change(origin, lambda: self._loaded.switched_to(_verified(data)))

    async def check(self, data: bytes) -> Tables:
        """Verify a file, and change nothing."""
        return await asyncio.to_thread(_verified, data)

    async def rollback(self, away_from: str | None = None) -> str:
        def earlier() -> TablesInUse:
            if away_from not in (None, self.active.digest):
                return self._loaded
            if self.previous is None:
                raise InputError("there are no previous tables to return to", "no_previous")
            return replace(self._loaded, active=self.previous, previous=None)

        return await self._change("rollback", earlier)

    async def reload(self, *, only_if_changed: bool = False) -> str:
        """Load the --tables file again."""

        def from_file() -> TablesInUse:
            data = self._read_source()
            digest = hashlib.sha256(data).hexdigest()
            if only_if_changed and digest == self._loaded.source:
                return self._loaded  # Touching the file must not undo a swap.
            return replace(self._loaded.switched_to(_verified(data)), source=digest)

        return await self._change("file", from_file)

    async def watch(self) -> None:
        """Poll the path, since a watch on the file would miss a renamed symlink."""
        before = self._signature
        while not isinstance(self._source, Tables):
            await asyncio.sleep(POLL_SECONDS)
            now = self._stat()
            if now == before != self._signature:  # Changed, and no longer being written.
                self._signature = now
                with suppress(InputError):  # Logged, and shown in the status.
                    await self.reload(only_if_changed=True)
            before = now

    async def close(self) -> None:
        """Finish the change under way, and refuse those that wait behind it or come later."""
        self._closed = True
        async with self._one_at_a_time:
            pass

    async def _change(self, origin: str, propose: Callable[[], TablesInUse]) -> str:
        def prepare() -> TablesInUse:
            loaded = propose()
            if self._folder and loaded != self._loaded:
                self._folder.save_tables(loaded)
            return loaded

        async with self._one_at_a_time:
            if self._closed:
                raise InputError("the agent is stopping: try again once it is back", "busy")
            try:
                loaded = await asyncio.to_thread(prepare)
            except Exception as error:
                refusal = self._monitor.as_refusal(error)
                self._refuse(origin, refusal)
                raise refusal from None
            changed = loaded.active is not self.active
            self._loaded = loaded
            if changed:
                self.on_switch(loaded.active)
                self._monitor.counters["swaps"] += 1
                self._monitor.log.info("tables swapped", origin=origin, tables=loaded.active.digest)
            return loaded.active.digest

    def _choose_at_start(self, saved: TablesInUse | None) -> TablesInUse:
        name = "the tables" if isinstance(self._source, Tables) else str(self._source)
        try:
            given = _verified(self._read_source(), name)
        except InputError as error:
            if saved is None:
                raise
            self._refuse("file", error)
            return saved
        if saved and saved.source == given.digest:
            return saved
        loaded = TablesInUse(given, None, given.digest)
        if saved:
            loaded = replace(saved.switched_to(given), source=given.digest)
        if self._folder:
            try:
                self._folder.save_tables(loaded)
            except InputError as error:  # The next start reads the same file, and comes to the same.
                self._monitor.counters["failed_saves"] += 1
                self._monitor.log.error("state not saved", reason=str(error))
        return loaded

    def _refuse(self, origin: str, error: InputError) -> None:
        self.last_refused = {"origin": origin, "reason": str(error)}
        self._monitor.counters["refused_swaps"] += 1
        self._monitor.log.warning("swap refused", **self.last_refused)

    def _read_source(self) -> bytes:
        source = self._source
        return source.data if isinstance(source, Tables) else read_limited(source, MAX_UNPACKED_BYTES)

    def _stat(self) -> tuple[int, ...] | None:
        try:
            status = None if isinstance(self._source, Tables) else os.stat(self._source)
        except OSError:
            return None
        return status and (
            status.st_dev,
            status.st_ino,
            status.st_size,
            status.st_mtime_ns,
            status.st_ctime_ns,
        )


def _verified(data: bytes, name: str = "the table file") -> Tables:
    tables = Tables(data, name)
    # The next tick must find the levels ready.
    if tables.header.objective == "offload":
        hold_band_of(tables).fill(tables.header.rate)
    else:
        resting_levels(tables)
    return tables
