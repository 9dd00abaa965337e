"""What a cell's users asked for, and what that took from the backhaul."""

from collections import deque
from typing import NamedTuple

LATELY = 20  # Intervals: enough to steady the figure on a quiet cell, and few enough to show a swap soon.


class Traffic(NamedTuple):
    """Bytes. Only of the `accounted` ones did the requests say how much was `missed`."""

    asked: float = 0.0
    accounted: float = 0.0
    missed: float = 0.0
    prefetched: float = 0.0

    def figures(self, cells_in_range: float) -> dict[str, float]:
        """What cannot be known is left out.

        Each cell in range hears a request, and each prefetches for it.
        """
        found = {"asked_bytes": self.asked, "prefetched_bytes": self.prefetched}
        if self.accounted:
            served = max(self.accounted - self.missed, 0.0) / self.accounted
            found["served_bytes"] = served * self.accounted
            found["net_saving"] = served - cells_in_range * self.prefetched / self.asked
        return found


class TrafficLog:
    def __init__(self) -> None:
        self.in_all = Traffic()
        self._recent: deque[Traffic] = deque(maxlen=LATELY)

    def add(self, interval: Traffic) -> None:
        self._recent.append(interval)
        if any(interval):
            self.in_all = Traffic(*map(float.__add__, self.in_all, interval))

    @property
    def lately(self) -> Traffic:
        return Traffic(*map(sum, zip(*list(self._recent), strict=True)))
