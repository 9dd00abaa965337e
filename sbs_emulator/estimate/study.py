"""The runs behind an estimate: `sbs-cell` and its rivals, at the chosen disk size and at others."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product

from precompute.parallel import ordered_map
from precompute.topology.layout import Cells
from sbs_agent import InputError
from sbs_agent.ui import console
from sbs_agent.ui.console import Progress
from sbs_emulator.commands.replay import Run, with_disk
from sbs_emulator.estimate.idle import Filled, Idle
from sbs_emulator.estimate.pace import PaceCheck, stretches_of
from sbs_emulator.estimate.samples import Excerpt, Sample
from sbs_emulator.policies import policy_named
from sbs_emulator.policies.base import Policy
from sbs_emulator.policies.controller.mfg import controlled, tables_for
from sbs_emulator.scenario import Scenario
from sbs_emulator.scoring import Score, Scorer, Tally, play
from sbs_emulator.workload.parts import Pieces

OURS, PLAIN = "mfg", "lru"
ALONE = ["s3fifo", "arc"]
TOGETHER = [
    "rendezvous-lru",
    "rendezvous-s3fifo",
    "rendezvous-arc",
    "lazy-s3fifo",
    "striped-s3fifo:2",
    "striped-s3fifo:3",
]
DISK_FACTORS = (1 / 9, 1 / 3, 1, 3, 9)
EXCERPT_REQUESTS = 30_000
EXCERPT_INTERVALS = 100
SAMPLE_REQUESTS = 250_000
CURVE_ERROR = 0.015  # Allows for the gap between an extrapolated point of the curve and a whole run.
LARGEST_SAMPLE = 0.5  # Of the contents. A larger one saves too little time to be worth its error.


@dataclass(frozen=True)
class Trial:
    """`by_cell` has the bytes requested and served, after the warm-up, of the users nearest to each cell."""

    score: Score
    by_cell: list[list[float]]


@dataclass(frozen=True)
class Findings:
    """`curve` has the saving at each of DISK_FACTORS, or None.

    `excerpted` says that it and the choice of rival come from a part of the log. `sampled` is the share of
    the contents on which our lead was scored. `filled` is our score with filling, if there are idle hours.
    `curve_margin` is 0 unless the curve is extrapolated.
    """

    scenario: Scenario
    outcomes: dict[str, Trial]
    rival: str
    tried: list[str]
    not_run: dict[str, str]
    curve: dict[str, list[float | None]]
    excerpted: bool
    sampled: float
    filled: Score | None
    curve_margin: float
    pace_check: PaceCheck | None


def run_study(
    scenario: Scenario,
    jobs: int,
    scheduler: str | None,
    *,
    whole_log: bool,
    idle: Idle | None = None,
    checks_pace: bool = False,
) -> Findings:
    def run_all(label: str, runs: Sequence[tuple[Scenario, str]]) -> list[Trial | str]:
        full = [(case, name, tables) for case, name in runs]
        with console.progress_bar(label) as progress:
            if jobs > 1 or scheduler is not None:
                return ordered_map(_try, full, jobs=jobs, scheduler=scheduler, progress=progress)
            return ordered_map(partial(_try, progress=progress), full)

    tables = tables_for(scenario.layout)
    excerpt = Excerpt(scenario, EXCERPT_REQUESTS, EXCERPT_INTERVALS)
    candidates = [PLAIN, *(TOGETHER if scenario.layout.mean_in_range > 1 else ALONE)]
    heats = dict(zip(candidates, run_all("Choosing a rival", [*product([excerpt], candidates)]), strict=True))
    missed = {name: _backhaul(trial) for name, trial in heats.items() if isinstance(trial, Trial)}
    rival = min(missed, key=missed.__getitem__)

    sample = Sample(scenario, SAMPLE_REQUESTS)
    ours_on = scenario if whole_log or sample.rate > LARGEST_SAMPLE else sample
    disks = {factor: with_disk(excerpt, factor * excerpt.capacity) for factor in DISK_FACTORS}
    stretches = stretches_of(ours_on) if checks_pace else []
    wanted = [(ours_on, OURS), (scenario, rival), (scenario, PLAIN), (ours_on, rival)]
    rate = sample.rate if ours_on is sample else 1.0
    fills = [(Filled(ours_on, idle, rate), OURS)] if idle else []
    runs = list(
        dict.fromkeys(
            [
                *fills,
                *wanted,
                *product(disks.values(), [OURS, rival, PLAIN]),
                *product(stretches, [OURS, rival]),
            ]
        )
    )
    found = dict(zip(runs, run_all("Scoring", runs), strict=True))
    ours, theirs, plain, theirs_alike = (_or_refuse(found[run]) for run in wanted)
    filled = _or_refuse(found[fills[0]]) if fills else None
    if ours_on is sample:
        ours = _lead_carried_over(ours, theirs_alike, theirs, sample)
        filled = filled and _lead_carried_over(filled, theirs_alike, theirs, sample)
    outcomes = {OURS: ours, rival: theirs, PLAIN: plain}

    def saving(name: str, factor: float) -> float | None:
        return outcomes[name].score.net_offload if factor == 1 else extrapolated(name, factor)

    def extrapolated(name: str, factor: float) -> float | None:
        trial = found[disks[factor], name]
        if isinstance(trial, str):
            return None
        if not missed[rival]:
            return trial.score.net_offload
        # Misses come from the long tail, so unlike hits they hardly depend on which contents were drawn.
        return 1 - (1 - theirs.score.net_offload) * _backhaul(trial) / missed[rival]

    # At the chosen disk both figures are known, and their difference shows how far the others may be off.
    error = abs((extrapolated(OURS, 1) or 0.0) - ours.score.net_offload)
    is_exact = excerpt.requests == scenario.requests and error < 1e-9
    pace_check = None
    if stretches:
        ours_there, theirs_there = (
            [_or_refuse(found[each, name]) for each in stretches] for name in (OURS, rival)
        )
        gained = sum(map(_backhaul, theirs_there)) - sum(map(_backhaul, ours_there))
        lead = gained / (sum(trial.score.requested for trial in ours_there) or 1.0)
        pace_check = PaceCheck(len(stretches), stretches[0].intervals * stretches[0].dt, lead)
    return Findings(
        scenario,
        outcomes,
        rival,
        tried=list(missed),
        not_run={name: why for name, why in heats.items() if isinstance(why, str)},
        curve={name: [saving(name, factor) for factor in DISK_FACTORS] for name in outcomes},
        excerpted=scenario.requests > EXCERPT_REQUESTS,
        sampled=rate,
        filled=filled.score if filled else None,
        curve_margin=0.0 if is_exact else CURVE_ERROR + error,
        pace_check=pace_check,
    )


def _backhaul(trial: Trial) -> float:
    return (1 - trial.score.net_offload) * trial.score.requested


def _or_refuse(outcome: Trial | str) -> Trial:
    if isinstance(outcome, str):
        raise InputError(outcome)
    return outcome


def _lead_carried_over(ours: Trial, theirs: Trial, whole: Trial, sample: Sample) -> Trial:
    """The rival's `whole` run, plus our lead over it on the sample, scaled up as its own misses scale."""
    scale = _backhaul(whole) / _backhaul(theirs) if _backhaul(theirs) else 1 / sample.rate

    def carried(field: str, records: Sequence[Score] | Sequence[Tally], weight: float = scale) -> float:
        base, one, other = (float(getattr(record, field)) for record in records)
        return base + weight * (one - other)

    scores = whole.score, ours.score, theirs.score
    timeline = [
        Tally(carried("prefetched", steps), steps[0].requested, carried("served", steps), steps[0].requests)
        for steps in zip(*(score.timeline for score in scores), strict=True)
    ]
    by_bytes = scale * ours.score.requested / (whole.score.requested or 1.0)
    score = Score(
        **{field: carried(field, scores, by_bytes) for field in ("offload", "net_offload", "prefetch")},
        **{field: carried(field, scores) for field in ("request_offload", "overlap", "peak_backhaul")},
        peak_demand=whole.score.peak_demand,
        timeline=timeline,
        requested=whole.score.requested,
    )
    by_cell = [
        [asked, min(max(served + scale * (one[1] - other[1]), 0.0), asked)]
        for (asked, served), one, other in zip(whole.by_cell, ours.by_cell, theirs.by_cell, strict=True)
    ]
    return Trial(score, by_cell)


class _ByCell(Scorer):
    def __init__(self, scenario: Scenario, policy: Policy) -> None:
        super().__init__(scenario, policy)
        self.by_cell = [[0.0, 0.0] for _ in range(scenario.layout.cells)]
        self._unscored = scenario.warm_up

    def request(self, pieces: Pieces, cells: Cells) -> None:
        tally = self.timeline[-1]
        requested = tally.requested
        served = tally.served
        super().request(pieces, cells)
        self._unscored -= 1
        if self._unscored < 0:
            own = self.by_cell[cells[0]]
            own[0] += tally.requested - requested
            own[1] += tally.served - served


def _try(run: Run, progress: Progress | None = None) -> Trial | str:
    """The outcome, or why the policy cannot run."""
    scenario, name, tables = run
    try:
        scorer = _ByCell(
            scenario, controlled(scenario, tables) if name == OURS else policy_named(name)(scenario)
        )
    except InputError as error:
        return str(error)
    return Trial(play(scenario, scorer, progress), scorer.by_cell)
