"""The runs behind an estimate: `sbs-cell` and its rivals on the whole log, and disk sizes on a sample."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from precompute.layout import Cells
from precompute.parallel import ordered_map
from sbs_agent import InputError, console
from sbs_agent.console import Progress
from sbs_cell.placement import turn_of
from sbs_emulator.parts import Pieces
from sbs_emulator.policies import policy_named
from sbs_emulator.policies.base import Policy
from sbs_emulator.policies.mfg import controlled, tables_for
from sbs_emulator.scenario import Scenario
from sbs_emulator.scoring import Score, Scorer, play
from sbs_emulator.sweep import Run, with_disk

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
SAMPLED_REQUESTS = 40_000
LEAST_SAMPLED_CONTENTS = 20  # On a disk of the chosen size. With fewer, chance decides what fits.
CURVE_INTERVALS = 100


@dataclass(frozen=True)
class Trial:
    """`by_cell` has the bytes requested and served, after the warm-up, of the users nearest to each cell."""

    score: Score
    by_cell: list[list[float]]


@dataclass(frozen=True)
class Findings:
    """`curve` has the saving at each of DISK_FACTORS, or None, from a sample of `sampled` of the contents."""

    scenario: Scenario
    outcomes: dict[str, Trial]
    rival: str
    tried: list[str]
    not_run: dict[str, str]
    curve: dict[str, list[float | None]]
    sampled: float


def run_study(scenario: Scenario, jobs: int, scheduler: str | None) -> Findings:
    def run_all(label: str, runs: Sequence[Run]) -> list[Trial | str]:
        with console.progress_bar(label) as progress:
            if jobs > 1 or scheduler is not None:
                return ordered_map(_try, runs, jobs=jobs, scheduler=scheduler, progress=progress)
            return ordered_map(partial(_try, progress=progress), runs)

    tables = tables_for(scenario.layout)
    sample = Sample(scenario)
    candidates = [PLAIN, *(TOGETHER if scenario.layout.mean_in_range > 1 else ALONE)]
    trials = dict(
        zip(
            candidates,
            run_all("Choosing a rival", [(sample, name, None) for name in candidates]),
            strict=True,
        )
    )
    savings = {name: sample.saving(trial.score) for name, trial in trials.items() if isinstance(trial, Trial)}
    rival = max(savings, key=savings.__getitem__)
    names = list(dict.fromkeys([OURS, rival, PLAIN]))
    sized = [
        (with_disk(sample, factor * sample.capacity), name, tables)
        for name in names
        for factor in DISK_FACTORS
    ]
    found = run_all("Scoring", [*((scenario, name, tables) for name in names), *sized])
    outcomes = {}
    for name, outcome in zip(names, found, strict=False):
        if isinstance(outcome, str):
            raise InputError(outcome)
        outcomes[name] = outcome
    points = iter(
        [sample.saving(each.score) if isinstance(each, Trial) else None for each in found[len(names) :]]
    )
    curve = {name: [next(points) for _ in DISK_FACTORS] for name in names}
    for name, line in curve.items():
        line[DISK_FACTORS.index(1)] = outcomes[name].score.net_offload
    not_run = {name: trial for name, trial in trials.items() if isinstance(trial, str)}
    return Findings(scenario, outcomes, rival, list(savings), not_run, curve, sample.rate)


class Sample(Scenario):
    """All requests for some contents, on disks that are smaller in proportion (SHARDS, FAST 2015)."""

    def __init__(self, whole: Scenario) -> None:
        self.__dict__.update(whole.__dict__)
        fitting = whole.capacity * len(whole.sizes) / sum(whole.sizes.values())
        self.rate = min(
            max(SAMPLED_REQUESTS / whole.requests, LEAST_SAMPLED_CONTENTS / max(fitting, 1.0)), 1.0
        )
        self.sizes = {
            name: size for name, size in whole.sizes.items() if turn_of(f"sample {name}") < self.rate
        }
        self.capacity = whole.capacity * self.rate
        self.intervals = min(CURVE_INTERVALS, whole.intervals)
        self.dt = whole.dt * whole.intervals / self.intervals
        self._whole = whole
        self._held: list[tuple[float, Cells, Pieces]] | None = []
        self._scored_bytes = 0.0
        self.requests = 0
        self.warm_up = 0
        for row, (time, cells, pieces) in enumerate(whole.reads()):
            if row >= whole.warm_up:
                self._scored_bytes += sum(read for _, _, read in pieces)
            if kept := [piece for piece in pieces if piece[0] in self.sizes]:
                self.requests += 1
                self.warm_up += row < whole.warm_up
                if self._held is not None:
                    self._held.append((time, cells, kept))
                    # A hot content, or a small disk, can make the sample too long to hold.
                    self._held = self._held if len(self._held) < 3 * SAMPLED_REQUESTS else None

    def reads(self) -> Iterator[tuple[float, Cells, Pieces]]:
        if self._held is not None:
            return iter(self._held)
        sampled = (
            (time, cells, [piece for piece in pieces if piece[0] in self.sizes])
            for time, cells, pieces in self._whole.reads()
        )
        return (read for read in sampled if read[2])

    def saving(self, score: Score) -> float:
        """From the misses, scaled up.

        They come from the long tail, so they hardly depend on which hits were drawn.
        """
        missed = (1 - score.net_offload) * score.requested
        return 1 - missed / (self.rate * self._scored_bytes) if self._scored_bytes else 0.0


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
