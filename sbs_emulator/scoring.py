"""Scoring a policy on a scenario."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from operator import or_

from precompute.topology.layout import Cells
from sbs_agent.control.observations import SLACK
from sbs_agent.ids import ContentId
from sbs_agent.ui.console import Progress
from sbs_emulator.policies.base import Policy, StripedPolicy
from sbs_emulator.scenario import Delivery, Interval, Rules, Scenario
from sbs_emulator.workload.parts import Pieces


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
    requested: float = 0.0  # Bytes.


class Scorer:
    """Plays intervals and requests to a policy, and keeps the `timeline`."""

    def __init__(self, rules: Rules, policy: Policy) -> None:
        self._rules = rules
        self._policy = policy
        self._deliver = _delivery(rules, policy)
        self.timeline = [Tally()]

    def begin(self, interval: Interval, exchange: bool = False) -> None:
        policy = self._policy
        fetched = policy.on_interval(interval)
        if interval.backhaul is not None:
            budget = interval.backhaul * interval.dt * self._rules.layout.cells
            if fetched > budget * (1 + SLACK):
                raise RuntimeError(f"{type(policy).__name__} prefetched {fetched:g} bytes, past {budget:g}")
        if exchange:
            fetched += (
                policy.on_exchange() * self._rules.real_sizes
            )  # Against sizes of 1, bytes mean nothing.
        self.timeline.append(Tally(fetched))

    def request(self, pieces: Pieces, cells: Cells) -> None:
        tally = self.timeline[-1]
        tally.requests += 1
        requested = hit = spare = 0.0
        for content, size, read in pieces:
            served, in_range = self._deliver(content, cells)
            requested += read
            hit += served * read
            spare += (in_range - served) * read
            if read < size:  # A miss fetches the whole piece.
                tally.prefetched += (1 - served) * (size - read)
            self._policy.on_request(content, size, cells, served)
        if requested:
            tally.requested += requested
            tally.served += hit
            tally.hits += hit / requested
            tally.spare += spare / requested


def replay(scenario: Scenario, policy: Policy, progress: Progress | None = None) -> Score:
    """Run a new policy over the scenario. `progress` is called with the requests done and their total.

    Raises:
        RuntimeError: The policy prefetched past the scenario's backhaul.

    Example:
        scenario = Scenario(Trace("access.log"), load_layout(Path("sites.csv"), radius=150))
        print(replay(scenario, MyPolicy(scenario)).net_offload)
    """
    return play(scenario, Scorer(scenario, policy), progress)


def play(scenario: Scenario, scorer: Scorer, progress: Progress | None) -> Score:
    timeline = scorer.timeline
    unscored = Tally()
    first_scored = 0
    start = scenario.start
    dt = scenario.dt
    every = scenario.share_every
    for row, (time, cells, pieces) in enumerate(scenario.reads()):
        if row == scenario.warm_up:
            unscored = total(timeline)
            first_scored = int((time - start) / dt)
        while (number := len(timeline)) <= int((time - start) / dt):
            scorer.begin(scenario.interval(number), exchange=bool(every and number % every == 0))
            if progress:
                progress(row, scenario.requests)
        scorer.request(pieces, cells)
    whole = total(timeline)
    scored = Tally(*(getattr(whole, name) - getattr(unscored, name) for name in Tally.__slots__))
    after_warm_up = timeline[first_scored:]
    requested = scored.requested or 1.0
    return Score(
        offload=scored.served / requested,
        net_offload=scored.net_offload,
        request_offload=scored.hits / (scored.requests or 1),
        prefetch=scored.prefetched / requested,
        overlap=scored.spare / (scored.requests or 1),
        peak_backhaul=max(tally.backhaul for tally in after_warm_up) / dt,
        peak_demand=max(tally.requested for tally in after_warm_up) / dt,
        timeline=timeline,
        requested=scored.requested,
    )


def _delivery(rules: Rules, policy: Policy) -> Callable[[ContentId, Cells], tuple[float, float]]:
    """A function that gives the fraction of a request that is served, and the sum of those in range."""
    if isinstance(policy, StripedPolicy) and rules.delivery is not Delivery.ONE_CELL:
        return partial(_deliver_stripes, policy)

    def deliver_fractions(content: ContentId, cells: Cells) -> tuple[float, float]:
        held = policy.held(content, cells)
        in_range = sum(held)
        # With no code, parts that are not known to differ are taken to be the same.
        return min(in_range if rules.coded else max(held, default=0.0), 1.0), in_range

    return deliver_fractions


def _deliver_stripes(policy: StripedPolicy, content: ContentId, cells: Cells) -> tuple[float, float]:
    size = served = in_range = 0
    for cut, held in policy.stripes(content, cells):
        size += cut.size
        served += cut.bytes_in(reduce(or_, held))
        in_range += sum(map(cut.bytes_in, held))
    return (served / size, in_range / size) if size else (0.0, 0.0)


def total(tallies: list[Tally]) -> Tally:
    return Tally(*(sum(getattr(tally, name) for tally in tallies) for name in Tally.__slots__))
