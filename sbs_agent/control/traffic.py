"""Adds up what a cell's users requested and what that took from the backhaul, for `Controller.traffic`."""

from collections import deque
from typing import NamedTuple

# `lately` covers this many intervals: enough to steady the figures of a quiet cell, and few enough to show
# the effect of new tables soon.
LATELY = 20


class Traffic(NamedTuple):
    """The bytes of one or more intervals.

    `accounted` is the part of `asked` whose requests said how much they missed. `missed` covers only that
    part. `used` and `dropped` are bytes prefetched earlier, which were now requested or were lost unused.
    """

    asked: float = 0.0
    accounted: float = 0.0
    missed: float = 0.0
    prefetched: float = 0.0
    used: float = 0.0
    dropped: float = 0.0

    def figures(self, cells_in_range: float) -> dict[str, float]:
        """Return the figures to report, leaving out those that cannot be known.

        Every cell in range of a user hears the request and prefetches for it, so the net saving counts this
        cell's prefetches `cells_in_range` times.
        """
        found = {
            "asked_bytes": self.asked,
            "prefetched_bytes": self.prefetched,
            "prefetch_served_bytes": self.used,
            "prefetch_dropped_bytes": self.dropped,
        }
        if self.accounted:
            served = max(self.accounted - self.missed, 0.0) / self.accounted
            found["served_bytes"] = served * self.accounted
            found["net_saving"] = served - cells_in_range * self.prefetched / self.asked
        return found


class TrafficLog:
    """Keeps the traffic since the start (`in_all`) and over the last few intervals (`lately`)."""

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
