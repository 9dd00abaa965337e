"""The tables. Each part names its runs, asks the store for them, and yields Markdown."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from msgspec.structs import replace

from benchmarks.scores.ablations import ABLATIONS
from benchmarks.scores.paper import FITTED, VARIANTS
from benchmarks.scores.runs import DEMANDS, NIGHT_HOURS, Run, requests_of
from benchmarks.scores.store import Store
from sbs_agent.control import tuning
from sbs_agent.control.schedule import DAY, HOUR
from sbs_emulator import load_layout

CACHES = ["lru", "arc", "s3fifo", "sieve", "wtinylfu"]
FAMILIES = {
    "Nearest": list(CACHES),
    "Lazy": [f"lazy-{name}" for name in CACHES],
    "Coded": [f"coded-{name}:{k}" for name in CACHES for k in (2, 3, 4)],
    "qLRU-Delta": [f"qlru:{q}" for q in (0.01, 0.03, 0.1, 0.3)],
    "Gradient ascent": [f"gradient:{step}" for step in (0.003, 0.005, 0.01, 0.03, 0.1)],
    "Most popular": [f"popular:{period}" for period in (5, 20, 100)],
}
# The rivals that need no code: the leaders of the families above, and the forms made for plain delivery.
UNCODED_ALONE = ["lru", "s3fifo", "gradient:0.005", "popular:100"]
UNCODED_TOGETHER = [
    "lazy-s3fifo",
    *(f"rendezvous-{name}" for name in ("s3fifo", "arc", "sieve")),
    *(f"striped-s3fifo:{k}" for k in (2, 3, 4)),
]
# The same, cut down to those that have led somewhere: for a lone cell, and for cells that overlap.
UNCODED_LEADERS = (
    [*CACHES, "popular:100"],
    ["lru", "arc", "s3fifo", "lazy-s3fifo", *(f"rendezvous-{name}" for name in CACHES[:3])],
)
# The leaders of the families above, and the rivals that use the fleet's counts.
STRONG_ALONE = ["lru", "s3fifo", "arc", "popular:100", "fleetlfu", "fleetpopular:1"]
STRONG_TOGETHER = [
    "gradient:0.005",
    "gradient:0.01",
    *(f"rendezvous-{name}" for name in ("s3fifo", "arc", "fleetlfu")),
    *(f"coded-{name}:{k}" for name in ("s3fifo", "fleetlfu") for k in (2, 3, 4)),
    *(f"fleetpopular:{k}" for k in (2, 3, 4)),
]
# Layouts of so many cells are slow, so only the part `sharing` runs them, with fewer intervals.
LARGE_CELLS, LARGE_INTERVALS = 100, 250
LEADERS = 4  # The rivals that go on to the variations.
QUIET = 0.75  # A night has at most this share of the mean request rate.

Cell = str | float | None  # A share, or None for a run that was not made.


@dataclass(frozen=True)
class Study:
    """`layouts` run from the most overlap to the least."""

    traces: list[str]
    layouts: list[str]
    store: Store
    large: Sequence[str] = ()

    def scores(self, runs: Sequence[Run]) -> list[float | None]:
        results = self.store.results(runs)
        return [results[run].net_offload if run in results else None for run in runs]

    def ranking(self, case: Run, policies: Iterable[str] | None = None) -> list[tuple[float, str]]:
        """These rivals or all, best first. Empty unless every one has run."""
        names = (
            [name for family in _families(case).values() for name in family]
            if policies is None
            else [*policies]
        )
        scores = self.scores([replace(case, policy=name) for name in names])
        ranked = [(score, name) for score, name in zip(scores, names, strict=True) if score is not None]
        return sorted(ranked, key=lambda pair: -pair[0]) if len(ranked) == len(names) else []


def paper(study: Study) -> Iterator[str]:
    cases = [Run(trace, study.layouts[0], keeps_misses=False) for trace in study.traces]
    variants = {label: [replace(case, paper=label) for case in cases] for label in VARIANTS}
    variants |= {"`offload` tables": cases, "Nearest LRU": [replace(case, policy="lru") for case in cases]}
    scores = {label: study.scores(runs) for label, runs in variants.items()}
    rows: list[list[Cell]] = [[label, *row, _mean(row)] for label, row in scores.items()]
    heading = ["Prefetch only", *map(_name, study.traces), "Mean"]
    yield _table(f"The paper's controller on {_name(study.layouts[0])}: net offload, percent", heading, rows)


def probes(study: Study) -> Iterator[str]:
    rows: list[list[Cell]] = []
    for demand in ("paper", "news"):
        case = Run(demand, study.layouts[0], keeps_misses=False)
        for label, tables in (("`paper`", FITTED), ("`offload`", None)):
            runs = [replace(case, paper=tables, probe=error) for error in (None, 0.0, 0.2, 0.5)]
            rows.append([demand, label, *study.scores(runs)])
    heading = ["Demand", "Tables", "Tracker alone", "Exact probe", "20% error", "50% error"]
    yield _table(f"Probes on {_name(study.layouts[0])}, prefetch only: net offload, percent", heading, rows)


def filling(study: Study) -> Iterator[str]:
    rows: list[list[Cell]] = []
    for trace in [*study.traces, "tastes"]:
        layout = (study.large or study.layouts)[0]
        case = Run(trace, layout, intervals=200, delivery="striped", share_every=1, share=0.1, limited=True)
        runs = {"1": case, "0": replace(case, price=0.0)}
        times = (
            [] if trace in DEMANDS else [each.time for each in requests_of(trace) if each.time is not None]
        )
        if (start := quiet_hours(times)) is not None:
            # An interval gets the mean price, so at least two must fit in a night.
            intervals = max(case.intervals, round(2 * (times[-1] - times[0]) / (NIGHT_HOURS * HOUR)))
            runs[f"0 from {start:02}:00 UTC"] = replace(
                case, night=start, night_price=0.0, intervals=intervals
            )
        for price, run in runs.items():
            rivals = [replace(run, policy=f"fleetfill:{k}") for k in (2, 3, 4, 5) if price != "1"]
            results = study.store.results([run, *rivals])
            ours = results.get(run)
            best = max(
                ((results[each].offload, each.policy) for each in rivals if each in results), default=None
            )
            figures = (ours.offload, ours.prefetch, ours.peak) if ours else (None,) * 3
            rows.append([_name(trace), price, *figures, *_best([best] if best else [])])
    heading = ["Trace", "Price", "Served", "Prefetched", "Peak", "Best rival", "Which"]
    yield _table(f"Filling, with the price at 0 all day or for {NIGHT_HOURS} hours: percent", heading, rows)


def striped(study: Study) -> Iterator[str]:
    rows: list[list[Cell]] = []
    for layout in study.layouts:
        cases = [Run(trace, layout, delivery="striped") for trace in study.traces]
        rivals = UNCODED_ALONE + UNCODED_TOGETHER * _overlaps(layout)
        shared = [replace(case, share_every=1) for case in cases]
        columns: list[Sequence[Cell]] = [
            study.scores([replace(case, policy="lru") for case in cases]),
            *zip(*(_best(study.ranking(case, rivals)) for case in cases), strict=True),
            study.scores(cases),
        ]
        if _overlaps(layout):
            helped = [*rivals, "rendezvous-fleetlfu", *(f"striped-fleetlfu:{k}" for k in (2, 3, 4))]
            columns += [
                *zip(*(_best(study.ranking(case, helped)) for case in shared), strict=True),
                study.scores(shared),
            ]
        rows += _rows_and_mean(cases, columns + [[None] * len(cases)] * (7 - len(columns)))
    heading = ["Nearest LRU", "Best rival", "Which", "Ours", "Best rival, sharing", "Which", "Ours, sharing"]
    yield _table("Striped delivery: net offload, percent", ["Layout", "Trace", *heading], rows)


def sharing(study: Study) -> Iterator[str]:
    yield _sharing_table(
        "Overwriting and sharing counts", study, study.traces, [*study.large, *study.layouts]
    )


def demands(study: Study) -> Iterator[str]:
    yield _sharing_table(
        "Other demands",
        study,
        ["news", "videos", "tastes"],
        dict.fromkeys([study.layouts[0], study.layouts[-1]]),
    )


def _sharing_table(title: str, study: Study, traces: Sequence[str], layouts: Iterable[str]) -> str:
    rows: list[list[Cell]] = []
    for layout in layouts:
        intervals = LARGE_INTERVALS if layout in study.large else 1000
        cases = [Run(trace, layout, intervals=intervals, overwrites=True) for trace in traces]
        shared = [replace(case, share_every=1) for case in cases]
        rivals = STRONG_ALONE + STRONG_TOGETHER * _overlaps(layout)
        columns: list[Sequence[Cell]] = [
            *zip(*(_best(study.ranking(case, rivals)) for case in shared), strict=True),
            study.scores(cases),
            study.scores(shared),
        ]
        rows += _rows_and_mean(cases, columns)
    heading = ["Layout", "Trace", "Best rival, sharing", "Which", "Ours, overwriting", "Ours, sharing too"]
    return _table(f"{title}, coded delivery: net offload, percent", heading, rows)


def main(study: Study) -> Iterator[str]:
    rows: list[list[Cell]] = []
    for layout in study.layouts:
        cases = [Run(trace, layout) for trace in study.traces]
        best = [_best(study.ranking(case)) for case in cases]
        columns: list[Sequence[Cell]] = [
            study.scores([replace(case, policy="lru") for case in cases]),
            *zip(*best, strict=True),
            study.scores(cases),
            study.scores([replace(case, keeps_misses=False) for case in cases]),
            study.scores([replace(case, policy="hindsight") for case in cases]),
        ]
        rows += _rows_and_mean(cases, columns)
    ours = ["Ours, misses kept", "Ours, prefetch only"]
    heading = ["Nearest LRU", "Best rival", "Which", *ours, "Hindsight"]
    yield _table("Coded delivery: net offload, percent", ["Layout", "Trace", *heading], rows)


def families(study: Study) -> Iterator[str]:
    rows: list[list[Cell]] = []
    for layout in study.layouts:
        for trace in study.traces:
            ranking = study.ranking(case := Run(trace, layout))
            best = [_best([pair for pair in ranking if pair[1] in names]) for names in FAMILIES.values()]
            rows.append(
                [*_names(case), *(score and f"{100 * float(score):.1f} {name}" for score, name in best)]
            )
    yield _table("The best of each family of rivals", ["Layout", "Trace", *FAMILIES], rows)


def variations(study: Study) -> Iterator[str]:
    rows: list[list[Cell]] = []
    for trace in study.traces:
        usual, requests = Run(trace, study.layouts[0]), requests_of(trace)
        leaders = [name for _, name in study.ranking(usual)[:LEADERS]]
        contents = len({request.content for request in requests})
        capacities = {share: max(round(share * contents), 1) for share in (0.003, 0.05)}
        cases = {
            f"Cache of {share:.1%} ({n:,})": replace(usual, capacity=n) for share, n in capacities.items()
        }
        if any(request.size is not None for request in requests):
            cases["Real sizes, by bytes"] = replace(usual, real_sizes=True)
        cases |= {f"{n:,} intervals": replace(usual, intervals=n) for n in (200, 5000)}
        for (label, case), ours in zip(cases.items(), study.scores([*cases.values()]), strict=True):
            rivals = study.ranking(case, None if case.real_sizes else leaders)  # Sizes reshuffle the order.
            rows.append([_name(trace), label, *_best(rivals), ours])
    heading = ["Trace", "Variation", "Best rival", "Which", "Ours, misses kept"]
    yield _table(f"Variations on {_name(study.layouts[0])}: net offload, percent", heading, rows)


def night(study: Study) -> Iterator[str]:
    runs = []
    for trace in study.traces:
        times = [request.time for request in requests_of(trace) if request.time is not None]
        if (start := quiet_hours(times)) is not None:
            intervals = max(1000, round((times[-1] - times[0]) / (2 * HOUR)))  # Some must fit in a night.
            case = Run(trace, study.layouts[0], night=start, intervals=intervals)
            runs += [
                replace(case, keeps_misses=kept, night_price=p) for kept in (True, False) for p in (1.0, 0.0)
            ]
    results = study.store.results(runs)
    measures = {
        "Daytime": "day_backhaul",
        "Daytime peak": "day_peak",
        "Peak": "peak",
        "Net offload": "net_offload",
    }
    rows = [
        [
            _name(run.trace),
            f"{run.night:02}:00",
            "Misses kept" if run.keeps_misses else "Prefetch only",
            f"{run.night_price:g}",
            *(getattr(results[run], key) if run in results else None for key in measures.values()),
        ]
        for run in runs
    ]
    title = f"{NIGHT_HOURS} idle hours on {_name(study.layouts[0])}: backhaul, percent of that with no cache"
    yield _table(title, ["Trace", "Night from (UTC)", "Mode", "Night price", *measures], rows)


def ablations(study: Study) -> Iterator[str]:
    for layout in dict.fromkeys([study.layouts[0], study.layouts[-1]]):
        cases = [Run(trace, layout) for trace in study.traces]
        variants = {"Whole controller": cases} | {
            label: [replace(case, ablation=label, price=ablation.price) for case in cases]
            for label, ablation in ABLATIONS.items()
        }
        scores = {label: study.scores(runs) for label, runs in variants.items()}
        rows: list[list[Cell]] = [[label, *row, _mean(row)] for label, row in scores.items()]
        heading = ["Misses kept", *map(_name, study.traces), "Mean"]
        yield _table(f"Ablations on {_name(layout)}: net offload, percent", heading, rows)


def disks(study: Study) -> Iterator[str]:
    rows: list[list[Cell]] = []
    for layout in dict.fromkeys([study.layouts[0], study.layouts[-1]]):
        rivals = UNCODED_LEADERS[_overlaps(layout)]
        for trace in [*study.traces, "news", "videos", "tastes"]:
            requests = (
                DEMANDS[trace].on(load_layout(Path(layout))) if trace in DEMANDS else requests_of(trace)
            )
            contents = len({request.content for request in requests})
            for share in (0.003, 0.01, 0.05):
                case = Run(trace, layout, delivery="striped", capacity=max(round(share * contents), 1))
                rows.append(
                    [
                        *_names(case),
                        f"{share:.1%}",
                        *_best(study.ranking(case, rivals)),
                        *study.scores([case]),
                    ]
                )
    heading = ["Layout", "Trace", "Disk", "Best rival", "Which", "Ours"]
    yield _table("Three disk sizes, striped delivery: net offload, percent", heading, rows)


def constants(study: Study) -> Iterator[str]:
    """Each constant is tried where it acts, on the first two traces."""
    alone = [Run(trace, study.layouts[-1], delivery="striped") for trace in study.traces[:2]]
    prefetching = [replace(case, delivery="coded", keeps_misses=False) for case in alone]
    settings = dict.fromkeys(("STAY", "CAUTION", "STAKE", "HURDLE", "PROOF", "LOSS_MEMORY"), prefetching)
    together = [Run(study.traces[0], study.layouts[0], delivery="striped", intervals=100, share_every=1)]
    settings |= dict.fromkeys(("LEAST_MISS", "TRUST_AFTER", "LATE"), together)
    settings["LEAST_PRICE"] = [replace(case, price=0.0) for case in together]
    rows: list[list[Cell]] = []
    for name in filter(str.isupper, vars(tuning)):
        cases = settings.get(name, alone)
        usual = study.scores(cases)
        changes = (
            zip(study.scores([replace(case, scaled=(name, by)) for case in cases]), usual, strict=True)
            for by in (0.5, 2)
        )
        rows.append([name, *(min((a or 0.0) - (b or 0.0) for a, b in pairs) for pairs in changes)])
    yield _table("The worst change in net offload, in points", ["Constant", "Halved", "Doubled"], rows)


PARTS = {
    part.__name__: part
    for part in (
        paper,
        probes,
        filling,
        striped,
        sharing,
        demands,
        main,
        families,
        variations,
        night,
        ablations,
        disks,
        constants,
    )
}


def quiet_hours(times: Sequence[float]) -> int | None:
    """The hour (UTC) at which the quietest NIGHT_HOURS start, if the trace spans a day and has a rhythm."""
    if not times or times[-1] - times[0] < DAY - HOUR:
        return None
    by_hour = Counter(int(time % DAY // HOUR) for time in times)
    load, start = min((sum(by_hour[(hour + n) % 24] for n in range(NIGHT_HOURS)), hour) for hour in range(24))
    return start if load <= QUIET * len(times) * NIGHT_HOURS / 24 else None


def _families(case: Run) -> dict[str, list[str]]:
    """With no overlap, lazy is the same as nearest, and coded serves at most 1 / k."""
    overlap = _overlaps(case.layout)
    return {label: names for label, names in FAMILIES.items() if overlap or label not in ("Lazy", "Coded")}


def _overlaps(layout: str) -> bool:
    return load_layout(Path(layout)).mean_in_range > 1


def _rows_and_mean(cases: Sequence[Run], columns: Sequence[Sequence[Cell]]) -> list[list[Cell]]:
    """A row for each case of one layout, and one for their mean."""
    rows: list[list[Cell]] = [[*_names(case), *cells] for case, *cells in zip(cases, *columns, strict=True)]
    return [*rows, [_name(cases[0].layout), "**mean**", *map(_mean, columns)]]


def _best(ranking: list[tuple[float, str]]) -> tuple[Cell, Cell]:
    return (ranking[0][0], f"`{ranking[0][1]}`") if ranking else (None, None)


def _mean(cells: Sequence[Cell]) -> float | None:
    shares = [cell for cell in cells if isinstance(cell, float)]
    return fmean(shares) if len(shares) == len(cells) else None


def _name(path: str) -> str:
    return Path(path).name.partition(".")[0].replace("|", r"\|")


def _names(case: Run) -> list[str]:
    return [_name(case.layout), _name(case.trace)]


def _table(title: str, heading: list[str], rows: Sequence[Sequence[Cell]]) -> str:
    texts = [[f"{100 * cell:.1f}" if isinstance(cell, float) else cell or "" for cell in row] for row in rows]
    lines = [f"| {' | '.join(row)} |" for row in [heading, *texts]]
    return "\n".join([f"### {title}", "", lines[0], "|---" * len(heading) + "|", *lines[1:], ""])
