"""The idle hours of a link, and the scenario in which cells fill their disks during them."""

import math
import re
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace

from precompute.topology.layout import Cells
from sbs_agent import InputError
from sbs_agent.control.observations import MAX_AMOUNT
from sbs_agent.control.schedule import HOUR, Daily, format_by_hour
from sbs_agent.units import parse_rate
from sbs_emulator.scenario import Interval, Scenario
from sbs_emulator.workload.parts import Pieces

LEAST_DECISIONS = 4  # In one day's idle hours, so that few intervals lie across their edges.
MOST_INTERVALS = 2000  # Each costs time, so only the operator may ask for more.
_CLOCK = r"\s*([01]?\d|2[0-3]|24(?!:(?!00)))(?::([0-5]\d))?\s*"


@dataclass(frozen=True)
class Idle:
    """From hour `start` to hour `end` (UTC), each cell may prefetch `backhaul` bytes a second for free.

    Equal hours mean the whole day, and a `backhaul` of None means no limit.
    """

    start: float
    end: float
    backhaul: float | None

    @classmethod
    def from_flags(cls, hours: str | None, backhaul: str | None) -> "Idle | None":
        if hours is None:
            if backhaul is not None:
                raise InputError("--idle-backhaul needs --idle-hours, as in --idle-hours 01:00-07:00")
            return None
        clocks = re.fullmatch(f"{_CLOCK}-{_CLOCK}", hours)
        if not clocks:
            raise InputError(f"--idle-hours takes two times in UTC, as in 01:00-07:00, not {hours[:40]!r}")
        start, end = (int(clocks[at]) + int(clocks[at + 1] or 0) / 60 for at in (1, 3))
        if start == end:
            raise InputError("--idle-hours starts and ends at the same time: the whole day is 00:00-24:00")
        rate = None if backhaul is None else parse_rate("--idle-backhaul", backhaul)
        if rate is not None and not 0 < rate <= MAX_AMOUNT:
            raise InputError(f"--idle-backhaul must be above 0, and at most {MAX_AMOUNT:g} bytes a second")
        return cls(start % 24, end % 24, rate)

    @property
    def seconds(self) -> float:
        """The idle time in one day."""
        return ((self.end - self.start) % 24 or 24) * HOUR

    @property
    def hours(self) -> str:
        ends = (divmod(round(60 * hour), 60) for hour in (self.start, self.end or 24))
        return "-".join(f"{hour:02}:{minute:02}" for hour, minute in ends)

    @property
    def rate(self) -> str | None:
        return None if self.backhaul is None else f"{self.backhaul * 8e-6:.10g}Mbit"

    def flags(self) -> str:
        """The flags with which `sbs-cell serve` fills in these hours."""
        price = format_by_hour({self.end: 1, self.start: 0}) if self.start != self.end else 0
        return f"--prefetch-price {price}" + (f" --backhaul {self.rate}" if self.rate else "")

    def share_of(self, time: float, dt: float) -> float:
        """The share of the `dt` seconds from `time` that is idle."""
        share = Daily("idle hours", {self.end: 0.0, self.start: 1.0}).mean(time, dt)
        return min(share, 1.0) if share > 1e-6 else 0.0  # Less is rounding error at an edge.

    def intervals_for(self, scenario: Scenario) -> int:
        """How many intervals it takes to tell apart both the idle hours and the peak hour."""
        return math.ceil(scenario.dt * scenario.intervals / min(HOUR, self.seconds / LEAST_DECISIONS) - 1e-6)

    def fitted(self, scenario: Scenario) -> Scenario:
        """The scenario, with more intervals if these hours need them. An unfit log is refused."""
        span = scenario.dt * scenario.intervals
        if not scenario.timed:
            raise InputError("the log has no times, so --idle-hours cannot be placed in it")
        if self.backhaul is not None and not scenario.real_sizes:
            raise InputError("the log has no sizes, so --idle-backhaul cannot limit it: leave that flag out")
        if not self.share_of(scenario.start, span):
            raise InputError(f"no part of the log lies in the idle hours, {self.hours} UTC")
        wanted = min(self.intervals_for(scenario), MOST_INTERVALS)
        if wanted <= scenario.intervals:
            return scenario
        finer = copy(scenario)
        finer.intervals, finer.dt = wanted, span / wanted
        return finer


class Filled(Scenario):
    """`usual` with free prefetches in the idle hours, and with a hub if there are several cells.

    A sample of the share `rate` of the contents gets that share of the budget. An interval that is partly
    idle gets the budget of that part at no price, since a mean price would hide the free hours.
    """

    def __init__(self, usual: Scenario, idle: Idle, rate: float) -> None:
        self.__dict__.update(usual.__dict__)
        self._usual = usual
        self.share_every = 1 if usual.layout.cells > 1 else None
        self._idle = idle
        self._budget = None if idle.backhaul is None else idle.backhaul * rate

    def reads(self) -> Iterator[tuple[float, Cells, Pieces]]:
        return self._usual.reads()

    def interval(self, number: int) -> Interval:
        usual = super().interval(number)
        share = self._idle.share_of(usual.time, usual.dt)
        if not share:
            return usual
        return replace(
            usual, prefetch_price=0.0, backhaul=None if self._budget is None else self._budget * share
        )
