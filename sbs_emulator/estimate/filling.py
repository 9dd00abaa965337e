"""From the runs with filling and without to figures and plain words."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from sbs_agent.control.schedule import DAY, HOUR
from sbs_agent.fleet.overview import percent
from sbs_agent.units import format_duration, format_size
from sbs_emulator.estimate.idle import Idle
from sbs_emulator.scenario import Scenario
from sbs_emulator.scoring import Score

FLAT_RATE = "Filling suits flat-rate links only: where bytes are paid for, it pays for some that nobody uses."


@dataclass(frozen=True)
class Load:
    """What one run asks of the backhaul of all the cells, in bytes, or in contents if the log has no sizes.

    `served` is the share of the requested bytes that the cells served. The peak hour is the one with most
    demand, and the busiest hour is the one with most backhaul. All three leave out the warm-up. The total
    includes it, since a fill during the warm-up is not free.
    """

    served: float
    peak_hour_backhaul: float
    busiest_hour_backhaul: float
    total_backhaul: float

    @classmethod
    def of(cls, score: Score, scenario: Scenario) -> "Load":
        timeline = score.timeline
        first = int(np.cumsum([tally.requests for tally in timeline]).searchsorted(scenario.warm_up))
        scored = timeline[first + 1 :] or timeline
        width = min(max(round(HOUR / scenario.dt), 1), len(scored))
        an_hour = np.full(width, HOUR / (width * scenario.dt))
        demand = np.convolve([tally.requested for tally in scored], np.ones(width), "valid")
        # Figures that are carried over from a sample can stray past their bounds.
        backhaul = np.convolve([tally.backhaul for tally in scored], an_hour, "valid").clip(0)
        return cls(
            min(max(score.offload, 0.0), 1.0),
            float(backhaul[demand.argmax()]),
            float(backhaul.max()),
            max(sum(tally.backhaul for tally in timeline), 0.0),
        )


@dataclass(frozen=True)
class Filling:
    """`sbs-cell` on one scenario, with filling in the idle hours and without."""

    idle: Idle
    scenario: Scenario
    without: Load
    filled: Load

    def sentences(self) -> list[str]:
        without, filled = self.without, self.filled
        budget = f", at up to {self.idle.rate} a cell" if self.idle.rate else ", with no limit"
        return [
            f"With filling in {self.idle.hours} UTC{budget}, the cells would serve {filled.served:.1%} of "
            f"the demand, against {without.served:.1%} without.",
            f"The peak hour's backhaul would be {self._amount(filled.peak_hour_backhaul)} against "
            f"{self._amount(without.peak_hour_backhaul)}, and the total moved "
            f"{self._amount(filled.total_backhaul)} against {self._amount(without.total_backhaul)}.",
            FLAT_RATE,
            "It needs the hub, through which each cell learns what the others' users ask for."
            if self.scenario.layout.cells > 1
            else "A lone cell has no hub, so it can fill only with what its own users have asked for.",
        ]

    def rows(self) -> list[list[str]]:
        loads = self.without, self.filled
        return [
            ["sbs-cell", "without filling", "with filling"],
            ["served from the cells", *(percent(load.served) for load in loads)],
            ["backhaul in the peak hour", *(self._amount(load.peak_hour_backhaul) for load in loads)],
            ["backhaul in its busiest hour", *(self._amount(load.busiest_hour_backhaul) for load in loads)],
            ["moved over the whole log", *(self._amount(load.total_backhaul) for load in loads)],
        ]

    def summary(self) -> dict[str, Any]:
        return {
            "idle_hours": self.idle.hours,
            "idle_backhaul": self.idle.backhaul,
            "without": asdict(self.without),
            "with": asdict(self.filled),
            "text": " ".join(self.sentences()),
        }

    def assumptions(self) -> list[str]:
        lines = [
            "With filling, prefetches are free in the idle hours. The peak hour is the one with most demand. "
            "The total moved counts misses and prefetches over the whole log, with the warm-up."
        ]
        if self.scenario.layout.cells > 1:
            lines.append(
                "With filling, the cells share their counts at each decision, and any cell may prefetch what "
                "another's users asked for. The hub's messages count as backhaul if the log gives sizes, and "
                "a hub that runs more often sends more."
            )
        return lines

    def warnings(self) -> list[str]:
        scenario = self.scenario
        found = []
        if (wanted := self.idle.intervals_for(scenario)) > scenario.intervals:
            found.append(
                f"a decision every {format_duration(scenario.dt)} blurs the idle hours and the peak hour, so "
                f"the figures for filling are rough: try --intervals {min(wanted, 10**6)}"
            )
        if (span := scenario.dt * scenario.intervals) < 1.9 * DAY:
            found.append(
                f"the log covers {format_duration(span)}, which is too little to show a fill that follows a "
                "whole day's demand"
            )
        if self.filled.busiest_hour_backhaul > 1.05 * self.without.busiest_hour_backhaul:
            found.append(
                "with filling, the link's busiest hour is busier than without: try a lower --idle-backhaul, "
                "or other --idle-hours"
            )
        return found

    def _amount(self, size: float) -> str:
        return format_size(size) if self.scenario.real_sizes else f"{size:,.0f} contents"
