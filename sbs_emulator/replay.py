"""Scoring a policy on a scenario."""

from dataclasses import dataclass

from sbs_agent.console import Progress
from sbs_emulator.policies.base import Policy
from sbs_emulator.scenario import Scenario


@dataclass(slots=True)
class Tally:
    """One interval, summed over the cells. `requested`, `served` and `prefetched` are bytes."""

    prefetched: float = 0.0
    requested: float = 0.0
    served: float = 0.0
    requests: int = 0
    hits: float = 0.0
    spare: float = 0.0  # Fractions in range beyond those that served.


@dataclass(frozen=True)
class Score:
    """Shares of what was requested after the warm-up. `timeline` has every interval."""

    offload: float
    net_offload: float
    request_offload: float
    prefetch: float
    overlap: float
    timeline: list[Tally]


def replay(scenario: Scenario, policy: Policy, progress: Progress | None = None) -> Score:
    timeline, unscored = [tally := Tally()], Tally()
    sizes, start, dt = scenario.sizes, scenario.start, scenario.dt
    for row, (time, content, cells) in enumerate(scenario):
        if row == scenario.warm_up:
            unscored = total(timeline)
        while len(timeline) <= int((time - start) / dt):
            timeline.append(tally := Tally(policy.on_interval(scenario.interval(len(timeline)))))
            if progress:
                progress(row, scenario.requests)
        size, in_range = sizes[content], sum(policy.held(content, cells))
        served = min(in_range, 1.0)
        tally.requested += size
        tally.served += served * size
        tally.requests += 1
        tally.hits += served
        tally.spare += in_range - served
        policy.on_request(content, size, cells, served)
    whole = total(timeline)
    scored = Tally(*(getattr(whole, name) - getattr(unscored, name) for name in Tally.__slots__))
    requested = scored.requested or 1.0
    return Score(
        offload=scored.served / requested,
        net_offload=(scored.served - scored.prefetched) / requested,
        request_offload=scored.hits / scored.requests,
        prefetch=scored.prefetched / requested,
        overlap=scored.spare / scored.requests,
        timeline=timeline,
    )


def total(tallies: list[Tally]) -> Tally:
    return Tally(*(sum(getattr(tally, name) for tally in tallies) for name in Tally.__slots__))
