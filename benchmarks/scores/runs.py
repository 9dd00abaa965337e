"""One policy on one case, and what is measured of it."""

from functools import lru_cache
from pathlib import Path
from unittest.mock import patch

import msgspec

from benchmarks.scores import ablations, paper
from precompute.capacity import CAPACITY_SHARE
from sbs_agent.control import tuning
from sbs_agent.control.schedule import Daily
from sbs_agent.feeds import Request, Trace
from sbs_emulator import Demand, Scenario, Score, load_layout, replay
from sbs_emulator.policies import policy_named

NIGHT_HOURS = 6
# A run may name these in place of a trace: one day of the paper's model, three hours of live streams, and
# five days of the others.
DEMANDS = {
    "paper": Demand(),
    "news": Demand(kind="news", periods=120),
    "videos": Demand(kind="videos", periods=120),
    "tastes": Demand(kind="tastes", periods=120),
    "live": Demand(kind="live", periods=3),
}


class Run(msgspec.Struct, frozen=True):
    """`night` is the hour (UTC) at which the quiet hours start. Prefetching costs `night_price` in them."""

    trace: str
    layout: str
    policy: str = "mfg"
    ablation: str | None = None
    keeps_misses: bool = True
    capacity: float | None = None
    real_sizes: bool = False
    intervals: int = 1000
    price: float = 1.0
    night: int | None = None
    night_price: float = 1.0
    delivery: str = "coded"
    overwrites: bool = False
    share_every: int | None = None
    paper: str | None = None  # One of `paper.VARIANTS`.
    probe: float | None = None
    share: float = CAPACITY_SHARE
    scaled: tuple[str, float] | None = None  # A constant of `tuning`, and a factor on it.
    limited: bool = False  # Whether a cell may prefetch only as fast as its share of the mean demand.

    def prices(self, at_night: float) -> float | dict[float, float]:
        if self.night is None:
            return self.price
        return {self.night: at_night, (self.night + NIGHT_HOURS) % 24: self.price}


class Result(msgspec.Struct, frozen=True):
    """Backhaul as a share of that with no cache: by day, in the day's busiest interval, and in any."""

    net_offload: float
    day_backhaul: float
    day_peak: float
    peak: float
    offload: float = 0.0
    prefetch: float = 0.0


@lru_cache(maxsize=4)
def requests_of(trace: str) -> list[Request]:
    return list(Trace(trace))


def measure(run: Run) -> Result:
    layout = load_layout(Path(run.layout))
    stream = DEMANDS[run.trace].on(layout) if run.trace in DEMANDS else None
    requests = list(stream) if stream else requests_of(run.trace)
    seconds = (requests[-1].time or 0.0) - (requests[0].time or 0.0) or len(requests)
    scenario = Scenario(
        stream if stream and run.probe is not None else requests,
        layout,
        capacity=run.capacity,
        real_sizes=run.real_sizes,
        keeps_misses=run.keeps_misses,
        intervals=run.intervals,
        prefetch_price=run.prices(run.night_price),
        delivery=run.delivery,
        overwrites=run.overwrites,
        share_every=run.share_every,
        probe=run.probe,
        share=run.share,
        backhaul=len(requests) / seconds / layout.cells if run.limited else None,
    )
    if run.paper:
        score = paper.VARIANTS[run.paper].score(scenario, requests)
    elif run.ablation:
        score = ablations.ABLATIONS[run.ablation].score(scenario)
    elif run.scaled:
        name, factor = run.scaled
        value = getattr(tuning, name)
        with patch.object(tuning, name, round(factor * value) if isinstance(value, int) else factor * value):
            score = replay(scenario, policy_named(run.policy)(scenario))
    else:
        score = replay(scenario, policy_named(run.policy)(scenario))
    day_backhaul, day_peak = _by_day(run, scenario, score)
    peak = score.peak_backhaul / score.peak_demand
    return Result(score.net_offload, day_backhaul, day_peak, peak, score.offload, score.prefetch)


def _by_day(run: Run, scenario: Scenario, score: Score) -> tuple[float, float]:
    """Over the intervals after the warm-up that lie wholly outside the night."""
    price, seen, day = Daily("price", run.prices(at_night=0.0)), 0, []
    for number, tally in enumerate(score.timeline):
        mean_price = price.mean(scenario.start + number * scenario.dt, scenario.dt)
        if seen >= scenario.warm_up and mean_price >= run.price * (1 - 1e-6):
            day.append(tally)
        seen += tally.requests
    day = day or score.timeline  # Long intervals may all have a part in the night.
    backhaul, requested = [tally.backhaul for tally in day], [tally.requested for tally in day]
    return sum(backhaul) / sum(requested), max(backhaul) / max(requested)
