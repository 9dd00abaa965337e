"""How often the emulated cells decide: as a real cell does, or less often and then checked at that pace."""

import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass
from itertools import islice, takewhile

from precompute.topology.layout import Cells
from sbs_agent.units import format_duration
from sbs_cell.limits import DEFAULT_INTERVAL
from sbs_emulator.scenario import WARM_UP_PARTS, Scenario
from sbs_emulator.workload.parts import Pieces

USUAL_INTERVALS = 300  # For a log that has no times, or is too long for the cell's own pace.
MOST_DECISIONS = 20_000  # Of all the cells together. They take a quarter of a minute or so.
STRETCHES, LEAST_STRETCH = 2, 100  # The second is in intervals.


def at_own_pace(scenario: Scenario) -> Scenario | None:
    """Return the scenario with a real cell's interval, or None if that would take too long."""
    intervals = math.ceil(scenario.dt * scenario.intervals / DEFAULT_INTERVAL)
    if intervals > max(MOST_DECISIONS / scenario.layout.cells, USUAL_INTERVALS):
        return None
    paced = copy(scenario)
    paced.intervals, paced.dt = intervals, DEFAULT_INTERVAL
    return paced


class Stretch(Scenario):
    """A part of a log, from its request number `first` on, at a real cell's interval.

    The disks start empty.
    """

    def __init__(self, whole: Scenario, first: int) -> None:
        self.__dict__.update(whole.__dict__)
        self.dt = DEFAULT_INTERVAL
        self.intervals = max(MOST_DECISIONS // (2 * STRETCHES * whole.layout.cells), LEAST_STRETCH)
        reads = islice(whole.reads(), first, None)
        opening = next(reads)
        self.start = opening[0]
        end = self.start + self.intervals * self.dt
        self._held = [opening, *takewhile(lambda read: read[0] < end, reads)]
        self.requests = len(self._held)
        self.warm_up = self.requests // WARM_UP_PARTS

    def reads(self) -> Iterator[tuple[float, Cells, Pieces]]:
        return iter(self._held)


def stretches_of(scenario: Scenario) -> list[Stretch]:
    return [Stretch(scenario, scenario.requests * (n + 1) // (STRETCHES + 1)) for n in range(STRETCHES)]


@dataclass(frozen=True)
class PaceCheck:
    """Our `lead` over the rival on so many `stretches` of these `seconds` each, at a real cell's interval."""

    stretches: int
    seconds: float
    lead: float

    def sentence(self, dt: float) -> str:
        real, length = format_duration(DEFAULT_INTERVAL), format_duration(self.seconds)
        return (
            f"A real cell decides every {real}. That would take too long to emulate, so here it decides "
            f"every {format_duration(dt)}. At the real pace, on {self.stretches} stretches of {length} that "
            f"start with empty disks, its lead is {100 * self.lead:+.1f} points."
        )
