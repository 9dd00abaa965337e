"""Remembers a cell's recent purges, so that cells which were away can learn of them."""

import asyncio
import secrets
from pathlib import Path

import msgspec

from sbs_agent import InputError
from sbs_agent.files import write_atomically
from sbs_agent.service.monitor import Monitor
from sbs_cell.recent import Recent
from sbs_cell.source import Purge

MOST_PURGES = 10_000
MOST_AT_ONCE = 200  # In one reply to a peer.


class PurgeLog:
    """The latest purges, in the order in which this cell learnt of them. They are saved at `path`."""

    def __init__(self, path: Path, monitor: Monitor) -> None:
        self._path = path
        self._monitor = monitor
        self._run = secrets.token_hex(4)  # A cursor from before a restart counts as none.
        self._count = 0
        self._purges: Recent[tuple[str, str], Purge] = Recent(MOST_PURGES)
        self._latest: Recent[str, float] = Recent(MOST_PURGES)
        self._saved = 0
        self._saving = asyncio.Lock()
        try:
            for purge in msgspec.json.decode(path.read_bytes(), type=list[Purge]):
                self.add(purge)
        except FileNotFoundError:
            pass
        except (OSError, msgspec.DecodeError) as error:
            monitor.log.warning("the record of purges is lost", file=str(path), reason=str(error))
        self._saved = self._count

    def latest(self, target: str) -> float:
        """Return when a target was last purged, or 0."""
        return self._latest.get(target, 0.0)

    def add(self, purge: Purge) -> bool:
        """Record a purge, and say whether it is news.

        One that is older than all in a full log is not, or two cells could pass it back and forth for ever.
        """
        is_full = len(self._purges) == MOST_PURGES
        if (purge.id, purge.target) in self._purges or (
            is_full and purge.when < next(iter(self._purges.values())).when
        ):
            return False
        self._purges.put((purge.id, purge.target), purge)
        self._latest.put(purge.target, max(purge.when, self.latest(purge.target)))
        self._count += 1
        return True

    def since(self, cursor: str) -> tuple[list[Purge], str]:
        """Return some of the purges recorded after a cursor, and the cursor that follows them."""
        run, _, count = cursor.partition(" ")
        seen = int(count) if run == self._run and count.isdecimal() and len(count) < 20 else 0
        unseen = min(max(self._count - seen, 0), len(self._purges))
        found = list(self._purges.values())[-unseen:][:MOST_AT_ONCE] if unseen else []
        return found, f"{self._run} {self._count - unseen + len(found)}"

    async def save(self) -> None:
        async with self._saving:
            if (count := self._count) != self._saved:
                data = msgspec.json.encode(list(self._purges.values()))
                try:
                    await asyncio.to_thread(write_atomically, self._path, data, 0o600)
                    self._saved = count
                except InputError as error:
                    self._monitor.warn("disk_errors", str(error))
