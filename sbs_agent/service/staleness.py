"""Detects that a cell has stopped sending ticks, so that the agent can report itself as stale."""

import time
from collections import deque

STALE_INTERVALS = 3
LEAST_STALE_SECONDS = 2.0  # An emulator that runs flat out pauses for less than this.


class Staleness:
    """Tracks whether the next tick is overdue.

    The limit is `stale_after` seconds. By default it is `STALE_INTERVALS` times the median of the recent gaps
    between ticks, and at least `LEAST_STALE_SECONDS`. The sender's clock may be simulated, so the gaps are
    measured on our own.
    """

    def __init__(self, stale_after: float | None) -> None:
        self._stale_after = stale_after
        self._last: float | None = None
        self._dt = 0.0
        self._gaps: deque[float] = deque(maxlen=STALE_INTERVALS)

    def note_decision(self, dt: float) -> None:
        if (gap := self.age) is not None:
            self._gaps.append(gap)
        self._last = time.monotonic()
        self._dt = dt

    @property
    def age(self) -> float | None:
        """Seconds since the last decision, if there has been one."""
        return None if self._last is None else time.monotonic() - self._last

    @property
    def stale(self) -> bool:
        gaps = sorted(self._gaps) or [self._dt]
        limit = self._stale_after or max(STALE_INTERVALS * gaps[len(gaps) // 2], LEAST_STALE_SECONDS)
        return (self.age or 0.0) > limit
