"""The command, and what it prints and writes."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from precompute.capacity import LEAST_CAPACITY
from precompute.flags import JobsFlag, LayoutFlag, RadiusFlag, SchedulerFlag, chosen_layout, parse_capacity
from sbs_agent import InputError
from sbs_agent.feeds import Columns
from sbs_agent.feeds.logs import Logs
from sbs_agent.fleet.overview import percent
from sbs_agent.ui import console, pages
from sbs_agent.ui.console import JsonFlag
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
from sbs_agent.units import format_duration, format_size
from sbs_emulator.commands.reading import WatchedLogs, assumed, say_what_was_read
from sbs_emulator.commands.replay import name_of, surveyed, with_disk
from sbs_emulator.estimate.filling import Filling, Load
from sbs_emulator.estimate.idle import Idle
from sbs_emulator.estimate.pace import USUAL_INTERVALS, at_own_pace
from sbs_emulator.estimate.study import DISK_FACTORS, OURS, Findings, run_study
from sbs_emulator.estimate.verdict import Verdict, label
from sbs_emulator.reports.report import announce, make_folder, write_files
from sbs_emulator.reports.results import Results
from sbs_emulator.scenario import Delivery, Scenario

MOST_CELL_ROWS = 200
_SITES = "sites.csv"  # It stands in for the layout of cells that only the log names.


def estimate(
    log: Annotated[list[Path], Argument(help="Access logs or traces, rotated and compressed ones too.")],
    layout: LayoutFlag = None,
    radius: RadiusFlag = None,
    capacity: Annotated[
        str | None,
        Option(help="Each cell's disk, as 2GB or as a share of all content.  [default: 1%, or 20 contents]"),
    ] = None,
    intervals: Annotated[
        int | None,
        Option(
            min=10,
            max=10**6,
            help="How many decisions are made over the log.  "
            "[default: one every 10 s as in sbs-cell, or fewer on a long log]",
        ),
    ] = None,
    whole_log: Annotated[
        bool, Option("--whole-log", help="Score sbs-cell on every content of a long log, not on a sample.")
    ] = False,
    idle_hours: Annotated[
        str | None,
        Option(metavar="FROM-TO", help="Also score filling the disks in these hours (UTC), as 01:00-07:00."),
    ] = None,
    idle_backhaul: Annotated[
        str | None,
        Option(metavar="RATE", help="The most that each cell fills at, as 10Mbit.  [default: no limit]"),
    ] = None,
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
    output: Annotated[Path | None, Option(help="The folder for the report.  [default: out/estimate]")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Say what sbs-cell would save on your logs.

    It also scores the other caches that you could deploy, and writes a report.
    """
    (amount, share), cells = parse_capacity(capacity), chosen_layout(layout, radius)
    idle = Idle.from_flags(idle_hours, idle_backhaul)
    if output:
        make_folder(output)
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
    logs = WatchedLogs(
        Logs(log, columns, ignore_query=ignored(ignore_query, ignore_parameter), cell_per_file=cell_per_file)
    )
    rules = {
        "layout": cells,
        "capacity": amount,
        "share": share,
        "delivery": Delivery.STRIPED,
        "intervals": intervals or USUAL_INTERVALS,
    }
    scenario = surveyed(logs, real_sizes=True, sliced=True, **rules)
    if not scenario.survey.has_sizes:
        if not scenario.unsized:
            raise InputError("no request in the log moved a byte, so there is nothing to save")
        scenario = surveyed(logs, real_sizes=False, **rules)
    if capacity is None:
        mean_size = sum(scenario.sizes.values()) / len(scenario.survey.sizes)
        scenario = with_disk(scenario, max(scenario.capacity, round(LEAST_CAPACITY * mean_size)))
    read, warnings = say_what_was_read(logs, scenario)
    checks_pace = False
    if intervals is None and scenario.timed:
        paced = at_own_pace(scenario)
        scenario, checks_pace = paced or scenario, paced is None
    if idle:
        scenario = idle.fitted(scenario)
    study = run_study(scenario, jobs, scheduler, whole_log=whole_log, idle=idle, checks_pace=checks_pace)
    filling = None
    if idle and study.filled:
        loads = (Load.of(score, scenario) for score in (study.outcomes[OURS].score, study.filled))
        filling = Filling(idle, scenario, *loads)
    verdict = Verdict.of(study)
    name = name_of(log)
    for warning in [*verdict.warnings(study), *(filling.warnings() if filling else ())]:
        console.warn(warning)
        warnings.append(warning)
    page = _page(study, verdict, read, _commands(scenario, layout, radius, idle))
    if filling:
        page["assumptions"] += filling.assumptions()
        page |= {"filling": filling.sentences(), "filling_rows": filling.rows()}
    scores = {policy: outcome.score for policy, outcome in study.outcomes.items()}
    data = {
        **Results(name, scenario, scores, assumed=assumed(logs, scenario)).summary(),
        "verdict": {**asdict(verdict), "text": " ".join(verdict.sentences())},
        "curve": {"capacity": [factor * scenario.capacity for factor in DISK_FACTORS], **study.curve},
        "curve_margin": study.curve_margin,
        "interval": scenario.dt if scenario.timed else None,
        "pace_check": asdict(study.pace_check) if study.pace_check else None,
        "assumptions": page["assumptions"],
        "warnings": warnings,
        **({"filling": filling.summary()} if filling else {}),
    }
    if as_json:
        console.print_json(data)
    else:
        print(*page["verdict"], sep="\n", end="\n\n")
        console.print_table(page["comparison"])
        print()
        console.print_table(page["curve_rows"])
        print(*page["curve_notes"], end="\n" * len(page["curve_notes"]))
        if filling:
            print("", *filling.sentences(), "", sep="\n")
            console.print_table(filling.rows())
    page |= {
        "title": f"What caching would save on {name}",
        "warnings": [text[0].upper() + text[1:] + "." for text in warnings],
    }
    announce(lambda folder: write_files(folder, "estimate.html", data, **page), output, Path("out/estimate"))


def _page(study: Findings, verdict: Verdict, read: list[str], commands: list[str]) -> dict[str, Any]:
    scenario = study.scenario
    names = study.scenario.seating.names
    disks = [_disk(scenario, factor) for factor in DISK_FACTORS]
    by_cell = [served / asked if asked else None for asked, served in study.outcomes[OURS].by_cell]
    geometry = scenario.layout.geometry
    points = pages.on_map(*geometry.sites.T.tolist()) if geometry else []
    busiest = sorted(range(len(names)), key=lambda cell: -study.outcomes[OURS].by_cell[cell][0])[
        :MOST_CELL_ROWS
    ]
    return {
        "verdict": [*verdict.sentences(), *_pace_notes(study)],
        "curve_notes": [
            f"The other disk sizes are extrapolated, give or take {100 * study.curve_margin:.1f} points."
        ]
        * bool(study.curve_margin),
        "comparison": [
            [f"with {_disk(scenario, 1)} in each cell", "saved"],
            *([label(name), percent(outcome.score.net_offload)] for name, outcome in study.outcomes.items()),
        ],
        "curve": {label(name): line for name, line in study.curve.items()},
        "curve_rows": [
            ["disk", *("sbs-cell" if name == OURS else name for name in study.curve)],
            *(
                [disk, *map(percent, savings)]
                for disk, *savings in zip(disks, *study.curve.values(), strict=True)
            ),
        ],
        "sites": [
            (name, *point, served, False) for name, point, served in zip(names, points, by_cell, strict=False)
        ],
        "cell_rows": [["cell", "served"], *([names[cell], percent(by_cell[cell])] for cell in busiest)],
        "assumptions": [*read, *_assumptions(study)],
        "commands": commands,
    }


def _pace_notes(study: Findings) -> list[str]:
    return [study.pace_check.sentence(study.scenario.dt)] if study.pace_check else []


def _assumptions(study: Findings) -> list[str]:
    scenario = study.scenario
    layout = study.scenario.layout
    often = f"every {format_duration(scenario.dt)}" if scenario.timed else f"{scenario.intervals} times"
    lines = [
        "Everything that was sent may be cached, and nothing expires or changes. A log does not show what "
        "the origin forbids, so the savings are upper bounds in that respect, for every policy alike.",
        "Every policy has the same disks, keeps its misses, and caches large objects in chunks of 2 MiB. A "
        "304 moves nothing, and a short or partial reply only its own bytes.",
        f"The first fifth of the requests warms the disks and is not scored. sbs-cell decides {often}, "
        "shares no counts, and pays for all that it prefetches.",
        f"The alternatives tried were {', '.join(study.tried)}. The margin is a 95% interval over ten "
        "stretches of this log; it does not cover the assumptions.",
    ]
    if layout.mean_in_range > 1:
        lines.append(
            f"Users stand evenly over the ground covered, reach {layout.mean_in_range:.1f} cells on "
            "average, and gather from all of them through a gateway."
        )
    lines += _pace_notes(study)
    if study.excerpted:
        lines.append("The rival was chosen, and the other disk sizes were scored, on a part of the log.")
    if study.sampled < 1:
        lines.append(
            f"The alternatives were scored on the whole log, and sbs-cell's lead on {study.sampled:.0%} of "
            "the contents. The margin allows for that."
        )
    if not scenario.real_sizes:
        lines.append("The log gives no sizes, so all contents count as equal.")
    return lines


def _commands(scenario: Scenario, layout: Path | None, radius: float | None, idle: Idle | None) -> list[str]:
    disk = format_size(scenario.capacity).replace(" ", "") if scenario.real_sizes else "20GB"
    serve = f"sbs-cell serve --origin https://media.example.org --store store --capacity {disk}"
    if idle:
        serve += f" {idle.flags()}"
    gathers = bool(layout) and scenario.layout.mean_in_range > 1
    shares = idle is not None and scenario.layout.cells > 1
    if not gathers and not shares:
        return [f"{serve} --listen 127.0.0.1:8080"]
    reach = "" if radius is None else f" --radius {radius:g}"
    plan = f"sbs-precompute plan {shlex.quote(f'--layout={layout or _SITES}')}{reach} --output plan"
    return [
        plan if layout else f"{plan}    # with a list of your sites",
        f"{serve} --fleet plan/fleet.toml {shlex.quote(f'--name={scenario.seating.names[0]}')}    # on each "
        "cell",
        *["sbs-cell gateway --fleet plan/fleet.toml --trust-header --listen 127.0.0.1:8080"] * gathers,
        *["sbs-agent hub --fleet plan/fleet.toml"] * shares,
    ]


def _disk(scenario: Scenario, factor: float) -> str:
    size = factor * scenario.capacity
    return format_size(size) if scenario.real_sizes else f"{size:,.0f} contents"
