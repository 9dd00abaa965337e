"""Scoring a policy on a scenario."""

from dataclasses import dataclass

from sbs_agent.console import Progress
from sbs_agent.control.observations import SLACK
from sbs_emulator.policies.base import Policy
from sbs_emulator.scenario import Interval, Scenario


@dataclass(slots=True)
class Tally:
    """One interval, summed over the cells. `requested`, `served` and `prefetched` are bytes."""

    prefetched: float = 0.0
    requested: float = 0.0
    served: float = 0.0
    requests: int = 0
    hits: float = 0.0
    spare: float = 0.0  # Fractions in range beyond those that served.

    @property
    def backhaul(self) -> float:
        return self.requested - self.served + self.prefetched

    @property
    def net_offload(self) -> float:
        return (self.served - self.prefetched) / (self.requested or 1.0)


@dataclass(frozen=True)
class Score:
    """Shares of what was requested after the warm-up. `timeline` has every interval.

    The peaks are bytes per second over all cells in the busiest interval, with this policy and with no cache.
    """

    offload: float
    net_offload: float
    request_offload: float
    prefetch: float
    overlap: float
    peak_backhaul: float
    peak_demand: float
    timeline: list[Tally]


def replay(scenario: Scenario, policy: Policy, progress: Progress | None = None) -> Score:
    """Run a new policy over the scenario. `progress` is called with the requests done and their total."""
    timeline, unscored = [tally := Tally()], Tally()
    sizes, start, dt = scenario.sizes, scenario.start, scenario.dt
    for row, (time, content, cells) in enumerate(scenario):
        if row == scenario.warm_up:
            unscored, first_scored = total(timeline), int((time - start) / dt)
        while len(timeline) <= int((time - start) / dt):
            timeline.append(tally := Tally(_prefetch(policy, scenario.interval(len(timeline)), scenario)))
            if progress:
                progress(row, scenario.requests)
        size, held = sizes[content], policy.held(content, cells)
        in_range = sum(held)
        served = min(in_range if scenario.coded else max(held, default=0.0), 1.0)
        tally.requested += size
        tally.served += served * size
        tally.requests += 1
        tally.hits += served
        tally.spare += in_range - served
        policy.on_request(content, size, cells, served)
    whole = total(timeline)
    scored = Tally(*(getattr(whole, name) - getattr(unscored, name) for name in Tally.__slots__))
    after_warm_up = timeline[first_scored:]
    requested = scored.requested or 1.0
    return Score(
        offload=scored.served / requested,
        net_offload=scored.net_offload,
        request_offload=scored.hits / scored.requests,
        prefetch=scored.prefetched / requested,
        overlap=scored.spare / scored.requests,
        peak_backhaul=max(tally.backhaul for tally in after_warm_up) / dt,
        peak_demand=max(tally.requested for tally in after_warm_up) / dt,
        timeline=timeline,
    )


def _prefetch(policy: Policy, interval: Interval, scenario: Scenario) -> float:
    fetched = policy.on_interval(interval)
    if interval.backhaul is not None:
        budget = interval.backhaul * interval.dt * scenario.layout.cells
        if fetched > budget * (1 + SLACK):
            raise RuntimeError(f"{type(policy).__name__} prefetched {fetched:g} bytes, past {budget:g}")
    return fetched


def total(tallies: list[Tally]) -> Tally:
    return Tally(*(sum(getattr(tally, name) for tally in tallies) for name in Tally.__slots__))
