"""`sbs-emulate replay`: score policies on logs or made-up demand, over any disk sizes and seeds."""

from collections.abc import Sequence
from copy import copy
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from msgspec.structs import replace
from typer import Argument, Option

from precompute.capacity import cell_capacity
from precompute.flags import (
    JobsFlag,
    LayoutFlag,
    RadiusFlag,
    SchedulerFlag,
    UnitSizesFlag,
    chosen_layout,
    counts_bytes,
    parse_capacity,
)
from precompute.parallel import ordered_map
from sbs_agent import InputError, Tables
from sbs_agent.feeds import Columns
from sbs_agent.feeds.logs import Logs
from sbs_agent.ui import console
from sbs_agent.ui.console import JsonFlag, Progress
from sbs_agent.ui.log_flags import (
    CellColumn,
    CellPerFileFlag,
    ClientColumn,
    ContentColumn,
    IgnoreParameterFlag,
    IgnoreQueryFlag,
    MethodColumn,
    PatternFlag,
    SizeColumn,
    StatusColumn,
    TimeColumn,
    ignored,
)
from sbs_emulator import scoring
from sbs_emulator.commands.reading import WatchedLogs, assumed, say_what_was_read
from sbs_emulator.policies import NAMES, policy_named
from sbs_emulator.policies.controller.mfg import Controlled, controlled, tables_for
from sbs_emulator.reports.page import write_page
from sbs_emulator.reports.report import announce, make_folder
from sbs_emulator.reports.results import Results
from sbs_emulator.scenario import Delivery, Scenario
from sbs_emulator.scoring import Score
from sbs_emulator.workload.demand import parse_demand
from sbs_emulator.workload.survey import Source

ProbeFlag = Annotated[
    float | None,
    Option(
        metavar="ERROR",
        help="On made-up demand, ticks carry the true popularity, off by this relative error: 0.2 is 20%.",
    ),
]

DELIVERY_HELP = (
    "How the parts that several cells hold add up: any fractions do (coded), different byte ranges do "
    "(striped, as in sbs-cell), or one cell serves alone."
)

Run = tuple[Scenario, str, Tables | None]


def replay(
    trace: Annotated[
        list[Path] | None,
        Argument(help="Traces or access logs, merged by time.  [default: the demand model]"),
    ] = None,
    layout: LayoutFlag = None,
    radius: RadiusFlag = None,
    policy: Annotated[
        str,
        Option(
            help="The policies to score, with commas between. `mfg` is our controller. "
            f"A setting follows a colon, as in coded-lru:3. The names are {', '.join(NAMES)}."
        ),
    ] = "mfg,lru",
    tables: Annotated[
        Path | None, Option(help="The table file for `mfg`.  [default: solved for the layout]")
    ] = None,
    capacity: Annotated[
        list[str] | None,
        Option(help="Each cell's disk, as 2GB or as a share such as 5%; may be repeated.  [default: 1%]"),
    ] = None,
    unit_sizes: UnitSizesFlag = None,
    prefetch_only: Annotated[
        bool,
        Option(
            "--prefetch-only", help="Our cells keep no misses, as an agent assumes without --keeps-misses."
        ),
    ] = False,
    overwrites: Annotated[
        bool, Option("--overwrites", help="Our cells delete nothing until they need the space.")
    ] = False,
    delivery: Annotated[Delivery | None, Option(help=f"{DELIVERY_HELP}  [default: coded]")] = None,
    one_cell: Annotated[bool, Option("--one-cell", help="The same as --delivery one-cell.")] = False,
    share_every: Annotated[
        int | None,
        Option(
            min=1,
            metavar="INTERVALS",
            help="The cells share their counts of requests so often.  [default: never]",
        ),
    ] = None,
    backhaul: console.BackhaulFlag = None,
    prefetch_price: console.PriceFlag = "1",
    intervals: Annotated[
        int, Option(min=1, max=10**6, help="How many decisions are made over the whole trace.")
    ] = 1000,
    demand: Annotated[
        str | None, Option(help="Settings of the made-up demand, as in kind=news,seed=1.")
    ] = None,
    seeds: Annotated[
        int, Option(min=1, max=10**4, help="Run the demand model with so many seeds in turn.")
    ] = 1,
    each: Annotated[bool, Option("--each", help="Score each trace apart, and do not merge them.")] = False,
    pattern: PatternFlag = None,
    time_column: TimeColumn = None,
    content_column: ContentColumn = None,
    client_column: ClientColumn = None,
    size_column: SizeColumn = None,
    status_column: StatusColumn = None,
    method_column: MethodColumn = None,
    cell_column: CellColumn = None,
    cell_per_file: CellPerFileFlag = False,
    ignore_query: IgnoreQueryFlag = False,
    ignore_parameter: IgnoreParameterFlag = None,
    jobs: JobsFlag = 1,
    scheduler: SchedulerFlag = None,
    output: Annotated[Path | None, Option(help="The folder for the report.  [default: out/replay]")] = None,
    as_json: JsonFlag = False,
    probe: ProbeFlag = None,
) -> None:
    """Score policies on logs, or on made-up demand."""
    if trace and (demand is not None or seeds > 1):
        raise InputError(
            "give a trace or --demand, not both" if demand is not None else "--seeds is for the demand model"
        )
    names = _policy_names(policy)
    disks = list(map(parse_capacity, capacity)) if capacity else [parse_capacity(None)]
    cells = chosen_layout(layout, radius)
    solved = Tables.load(tables) if tables else None
    if len({counts_bytes(amount, unit_sizes) for amount, _ in disks}) > 1:
        raise InputError("with both sizes and shares as --capacity, give --real-sizes or --unit-sizes")
    if output:
        make_folder(output)
    rules: dict[str, Any] = {
        "real_sizes": counts_bytes(disks[0][0], unit_sizes),
        "keeps_misses": not prefetch_only,
        "coded": not one_cell,
        "delivery": delivery,
        "overwrites": overwrites,
        "intervals": intervals,
        "share_every": share_every,
        "probe": probe,
        "backhaul": console.parse_backhaul(backhaul),
        "prefetch_price": console.parse_price(prefetch_price),
    }
    sources: list[tuple[str, Source]] = []
    if trace:
        columns = Columns(
            time_column,
            content_column,
            client_column,
            size_column,
            cell_column,
            status_column,
            method_column,
            pattern,
        )
        for paths in [[path] for path in trace] if each else [trace]:
            logs = Logs(
                paths,
                columns,
                ignore_query=ignored(ignore_query, ignore_parameter),
                cell_per_file=cell_per_file,
            )
            sources.append((name_of(paths), WatchedLogs(logs)))
    else:
        model = parse_demand(demand)
        for seed in range(model.seed, model.seed + seeds):
            sources.append(
                ("the demand model" + f", seed {seed}" * (seeds > 1), replace(model, seed=seed).on(cells))
            )
    cases = []
    for label, source in sources:
        scenario = surveyed(source, layout=cells, **rules)
        say_what_was_read(source, scenario)
        own = (solved or tables_for(scenario.layout, scenario.delivery)) if "mfg" in names else None
        cases += [(label, with_disk(scenario, *disk), own, assumed(source, scenario)) for disk in disks]
    scores = iter(
        score_all([(scenario, name, own) for _, scenario, own, _ in cases for name in names], jobs, scheduler)
    )
    results = []
    for label, scenario, own, assumptions in cases:
        outcomes = {name: next(scores) for name in names}
        warnings = [warning for _, found in outcomes.values() for warning in found]
        by_policy = {name: score for name, (score, _) in outcomes.items()}
        results.append(Results(label, scenario, by_policy, own, warnings, assumptions))
        for warning in warnings:
            console.warn(warning)
    _show(results, as_json)
    if trace and not as_json and unit_sizes is None and not rules["real_sizes"]:
        print("\nAll contents counted as one size. To count bytes, give --capacity BYTES or --real-sizes.")
    announce(partial(_write_pages, results), output, Path("out/replay"))


def name_of(paths: Sequence[Path]) -> str:
    return console.printable(paths[0].name) + f" and {len(paths) - 1} more" * (len(paths) > 1)


def surveyed(source: Source, **rules: Any) -> Scenario:
    """Build a scenario, and show progress while it makes its first pass over the requests."""
    with console.progress_bar("Reading the requests", pulsing=True) as progress:
        if isinstance(source, WatchedLogs):
            source.progress = progress
        scenario = Scenario(source, **rules)
    if isinstance(source, WatchedLogs):
        source.progress = None
    return scenario


def with_disk(scenario: Scenario, amount: float | None, share: float = 0.0) -> Scenario:
    changed = copy(scenario)
    changed.capacity = cell_capacity(amount, share, sum(scenario.sizes.values()))
    return changed


def score_all(runs: Sequence[Run], jobs: int, scheduler: str | None) -> list[tuple[Score, list[str]]]:
    """Score the runs here, in a process pool or on a cluster. The scores are the same in each case."""
    if jobs > 1 or scheduler is not None:
        with console.progress_bar("Runs") as progress:
            return ordered_map(score_run, runs, jobs=jobs, scheduler=scheduler, progress=progress)
    scores = []
    for run in runs:
        with console.progress_bar(run[1]) as progress:
            scores += ordered_map(partial(score_run, progress=progress), [run])
    return scores


def score_run(run: Run, progress: Progress | None = None) -> tuple[Score, list[str]]:
    """Return the run's score, and any warnings from our controllers that their tables do not fit."""
    scenario, name, tables = run
    policy = controlled(scenario, tables) if name == "mfg" else policy_named(name)(scenario)
    score = scoring.replay(scenario, policy, progress)
    return score, policy.warnings() if isinstance(policy, Controlled) else []


def _policy_names(text: str) -> list[str]:
    names = list(dict.fromkeys(name.strip().lower() for name in text.split(",")))
    for name in names:
        policy_named(name)  # Refuse a mistake before the trace is read.
    return names


def _show(results: list[Results], as_json: bool) -> None:
    if as_json:
        runs = [{"source": each.source, **each.summary()} for each in results]
        console.print_json({"runs": runs} if len(runs) > 1 else results[0].summary())
        return
    for number, each in enumerate(results):
        print("\n" * (number > 0) + each.setting(), end="\n\n")
        console.print_table(each.table())


def _write_pages(results: list[Results], folder: Path) -> Path:
    """Write the report of a single run into `folder`, or give each of several a numbered subfolder."""
    if len(results) == 1:
        return write_page(folder, f"Replay of {results[0].source}", results[0])
    for number, each in enumerate(results, 1):
        write_page(folder / str(number), f"Replay of {each.source}", each)
    return folder
