"""Counts the bytes that a cell prefetched, and what became of them.

The controller knows only what it ordered. A cell fetches less while users are missing, and more to complete
an announced object, so it keeps these figures itself.
"""

from collections import deque
from itertools import islice

from sbs_agent.control.traffic import LATELY
from sbs_cell.placement.disk import Disk
from sbs_cell.placement.stripes import Cut

CHECKED_EACH_TICK = 5000  # Contents. On a large disk, drops are noticed some ticks late.
_FETCHED, _SERVED, _DROPPED = "prefetched_bytes", "prefetch_served_bytes", "prefetch_dropped_bytes"


class Ledger:
    """Follows each prefetched stripe until its content is requested, or it leaves the disk."""

    def __init__(self, disk: Disk) -> None:
        self._disk = disk
        self._unused: dict[str, tuple[Cut, int]] = {}
        self._totals = dict.fromkeys((_FETCHED, _SERVED, _DROPPED), 0)
        self._earlier = deque([self._totals.copy()], maxlen=LATELY + 1)

    def fetched(self, content: str, cut: Cut, stripes: int) -> None:
        """Note stripes that are about to be offered to the disk."""
        self._totals[_FETCHED] += cut.bytes_in(stripes)
        self._unused[content] = cut, stripes | self._take(content, stripes)[1]

    def requested(self, content: str) -> None:
        if content in self._unused:
            cut, stripes = self._take(content)
            self._totals[_SERVED] += cut.bytes_in(stripes) if cut else 0

    def close_interval(self) -> None:
        for content in list(islice(self._unused, CHECKED_EACH_TICK)):
            cut, stripes = self._take(content)
            if cut and stripes:
                self._unused[content] = cut, stripes
        self._earlier.append(self._totals.copy())

    def traffic(self) -> dict[str, dict[str, int]]:
        in_all = self._totals.copy()
        before = self._earlier[0]
        return {"lately": {name: in_all[name] - before[name] for name in in_all}, "in_all": in_all}

    def _take(self, content: str, replaced: int = 0) -> tuple[Cut | None, int]:
        """Remove a content's record, count what it has lost, and return the unused stripes that remain."""
        cut, stripes = self._unused.pop(content, (None, 0))
        left = stripes & self._disk.stripes(content) & ~replaced
        self._totals[_DROPPED] += cut.bytes_in(stripes & ~left) if cut else 0
        return cut, left
