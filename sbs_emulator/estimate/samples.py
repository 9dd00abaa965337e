"""Smaller stand-ins for a long log."""

from collections.abc import Iterator
from itertools import islice

from precompute.topology.layout import Cells
from sbs_cell.placement.stripes import turn_of
from sbs_emulator.scenario import WARM_UP_PARTS, Scenario
from sbs_emulator.workload.parts import Pieces

LEAST_CONTENTS = 20  # On a sample's disk. With fewer, chance decides what fits.


class Sample(Scenario):
    """About `requests` of the requests: all those for a share, `rate`, of the contents.

    The disks are smaller in proportion (SHARDS, FAST 2015). The other requests stay in with nothing to read,
    so the intervals and the warm-up are those of the whole.
    """

    def __init__(self, whole: Scenario, requests: int) -> None:
        self.__dict__.update(whole.__dict__)
        self._whole = whole
        fitting = whole.capacity * len(whole.sizes) / sum(whole.sizes.values())
        self.rate = min(max(requests / whole.requests, LEAST_CONTENTS / max(fitting, 1.0)), 1.0)
        self.sizes = {
            name: size for name, size in whole.sizes.items() if turn_of(f"sample {name}") < self.rate
        }
        self.capacity = whole.capacity * self.rate

    def reads(self) -> Iterator[tuple[float, Cells, Pieces]]:
        drawn = self.sizes
        for time, cells, pieces in self._whole.reads():
            yield time, cells, [piece for piece in pieces if piece[0] in drawn]


class Excerpt(Scenario):
    """A sample held in memory, to be played many times.

    It ends early if a hot content or a small disk makes it much longer than `requests`.
    """

    def __init__(self, whole: Scenario, requests: int, intervals: int) -> None:
        sample = Sample(whole, requests)
        self.__dict__.update(sample.__dict__)
        self._held = list(islice((read for read in sample.reads() if read[2]), requests * 5 // 4))
        self.requests = len(self._held)
        self.warm_up = self.requests // WARM_UP_PARTS
        self.intervals = min(intervals, whole.intervals)
        span = max((time for time, _, _ in self._held), default=whole.start) - whole.start
        self.dt = max(span, whole.dt) / self.intervals

    def reads(self) -> Iterator[tuple[float, Cells, Pieces]]:
        return iter(self._held)
