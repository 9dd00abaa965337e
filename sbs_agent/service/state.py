"""The state folder. The tables have a file of their own, so that a swap need not save the tracker."""

import itertools
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import msgspec
import numpy as np

from sbs_agent import archive
from sbs_agent.control.controller import Controller
from sbs_agent.control.settings import Settings
from sbs_agent.control.state import FORMAT_VERSION, MAX_STATE_BYTES, Snapshot
from sbs_agent.errors import InputError
from sbs_agent.files import PathLike, read_limited, write_atomically
from sbs_agent.service import locks
from sbs_agent.service.monitor import Monitor
from sbs_agent.tables import Tables

TRACKER_FILE, TABLES_FILE = "saved-tracker.npz", "saved-tables.npz"

T = TypeVar("T")


@dataclass(frozen=True)
class TablesInUse:
    """The tables in use, those that a rollback returns to, and the digest of the last --tables file taken."""

    active: Tables
    previous: Tables | None
    source: str

    def switched_to(self, tables: Tables) -> "TablesInUse":
        """The active tables sent again change nothing, so the way back stays open."""
        if tables.digest == self.active.digest:
            return self
        return replace(self, active=tables, previous=self.active)


class _TablesHeader(msgspec.Struct):
    source: str


class StateFolder:
    def __init__(self, folder: PathLike, monitor: Monitor, stack: ExitStack) -> None:
        self._folder = Path(folder)
        self._log = monitor.log
        try:
            self._folder.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"cannot use {folder} for state: {error.strerror}") from None
        self._lock = locks.FolderLock(self._folder, stack.enter_context(ExitStack()))
        for draft in self._folder.glob(".saved-*.tmp"):
            draft.unlink()

    def save_tracker(self, snapshot: Snapshot) -> None:
        self._write(TRACKER_FILE, snapshot.to_bytes())

    def load_controller(self, tables: Tables, settings: Settings) -> Controller | None:
        return self._read(TRACKER_FILE, lambda data: Controller.restore(data, tables, settings))

    def save_tables(self, loaded: TablesInUse) -> None:
        files = {"active": loaded.active, "previous": loaded.previous}
        arrays = {name: np.frombuffer(tables.data, np.uint8) for name, tables in files.items() if tables}
        self._write(
            TABLES_FILE, archive.pack(FORMAT_VERSION, _TablesHeader(loaded.source), arrays, compress=False)
        )

    def load_tables(self) -> TablesInUse | None:
        def parse(data: bytes) -> TablesInUse:
            header, arrays = archive.unpack(data, FORMAT_VERSION, _TablesHeader, MAX_STATE_BYTES)
            active = Tables(archive.expect(arrays, "active", (None,), 0, 255).tobytes())
            return TablesInUse(
                active, Tables(arrays["previous"].tobytes()) if "previous" in arrays else None, header.source
            )

        return self._read(TABLES_FILE, parse)

    def _write(self, name: str, data: bytes) -> None:
        try:
            self._lock.confirm()
        except InputError as error:
            raise InputError(f"cannot write {name}: {error}", "write_failed") from None
        write_atomically(self._folder / name, data, 0o600)

    def _read(self, name: str, parse: Callable[[bytes], T]) -> T | None:
        path = self._folder / name
        if not path.exists():
            return None
        data = read_limited(path, MAX_STATE_BYTES)
        try:
            return parse(data)
        except InputError as error:
            names = (path.with_name(f"{name}.damaged-{n}") for n in itertools.count(1))
            aside = path.rename(next(free for free in names if not free.exists()))
            self._log.warning("damaged state set aside", file=str(aside), reason=str(error))
            return None
