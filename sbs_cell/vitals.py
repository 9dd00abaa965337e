"""Keeps the figures that show how well a cell or a gateway serves, for its health route and its metrics."""

import math
from bisect import bisect_left
from collections import Counter
from itertools import accumulate
from typing import Any

# The upper bounds of the histogram's buckets, in seconds.
BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 5.0, 10.0, 30.0, math.inf)


class Vitals:
    """Counts since the start: the time to the first byte of hits and of misses, and `errors` by cause."""

    def __init__(self) -> None:
        self.errors: Counter[str] = Counter()
        self.buckets = {outcome: [0] * len(BOUNDS) for outcome in ("hit", "miss")}
        self.seconds = dict.fromkeys(self.buckets, 0.0)

    def time_first_byte(self, is_hit: bool, seconds: float) -> None:
        outcome = "hit" if is_hit else "miss"
        self.buckets[outcome][bisect_left(BOUNDS, seconds)] += 1
        self.seconds[outcome] += seconds

    def count_error(self, cause: str) -> None:
        self.errors[cause] += 1

    def summary(self) -> dict[str, Any]:
        return {
            "first_byte_seconds": {name: self._timed(name) for name in self.buckets},
            "errors": dict(self.errors),
        }

    def _timed(self, outcome: str) -> dict[str, float | None]:
        """Each percentile is the upper bound of its bucket, or None if that is the last."""
        totals = list(accumulate(self.buckets[outcome]))
        if not (count := totals[-1]):
            return {"count": 0}
        bounds = {f"p{share}": BOUNDS[bisect_left(totals, count * share / 100)] for share in (50, 99)}
        finite = {name: bound if bound < math.inf else None for name, bound in bounds.items()}
        return {"count": count, "mean": round(self.seconds[outcome] / count, 6), **finite}
