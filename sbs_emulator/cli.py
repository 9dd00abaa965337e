"""`sbs-emulate`: run the controller on emulated cells."""

import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from precompute.flags import (
    CapacityFlag,
    LayoutFlag,
    RadiusFlag,
    UnitSizesFlag,
    chosen_layout,
    counts_bytes,
    parse_capacity,
)
from sbs_agent import InputError, Tables, console
from sbs_agent.console import ClientColumn, ContentColumn, JsonFlag, SizeColumn, TimeColumn
from sbs_agent.feeds import Columns, Trace
from sbs_emulator import demo as demonstration
from sbs_emulator import scoring
from sbs_emulator.daily import parse_by_hour
from sbs_emulator.demand import parse_demand
from sbs_emulator.experiments.command import paper
from sbs_emulator.launch import start
from sbs_emulator.live import live
from sbs_emulator.page import write_page
from sbs_emulator.policies import NAMES, policy_named
from sbs_emulator.policies.mfg import controlled, tables_for
from sbs_emulator.report import Section, make_folder
from sbs_emulator.results import Results
from sbs_emulator.scenario import Delivery, Scenario

app = console.command_group("Run the caching controller on emulated cells.")
_BY_HOUR = "A number, or one for each time of day (UTC): 01:00=0,06:30=1."


@app.command()
def demo(
    output: Annotated[Path | None, Option(help="The folder for the report.  [default: out/demo]")] = None,
) -> None:
    """Run real agents, then real cells over HTTP, and swap their tables mid-run."""
    if output:
        make_folder(output)
    console.exit_on(signal.SIGHUP)  # The agents would outlive it.
    with console.progress_bar("Streaming requests to the agents") as progress:
        results = demonstration.run_demo(progress)
    print(results.setting(), demonstration.STORY, sep="\n\n", end="\n\n")
    console.print_table(rows := demonstration.comparison(results))
    print(flush=True)
    from sbs_emulator.http.demo import run_over_http  # No other command needs aiohttp.

    with console.progress_bar("Playing over HTTP") as progress:
        real = run_over_http(results.scenario.layout, progress)
    print(real.story(), end="\n\n")
    console.print_table(real.comparison())
    opening = [
        Section("Over HTTP", real.story(), real.comparison()),
        Section("Agents beside emulated cells", demonstration.STORY, rows),
    ]
    _report(output, Path("out/demo"), "Mean-field caching: the demo", results, opening)
    if real.played.wrong:
        raise Exit(1)


@app.command()
def replay(
    trace: Annotated[
        Path | None, Argument(help="A trace or access log.  [default: the demand model]")
    ] = None,
    layout: LayoutFlag = None,
    radius: RadiusFlag = None,
    policy: Annotated[
        str,
        Option(help=f"With commas between, and any setting as in coded-lru:3. Any of {', '.join(NAMES)}."),
    ] = "mfg,lru",
    tables: Annotated[Path | None, Option(help="Tables for mfg.  [default: solved for the layout]")] = None,
    capacity: CapacityFlag = None,
    unit_sizes: UnitSizesFlag = None,
    prefetch_only: Annotated[bool, Option("--prefetch-only", help="Our cells keep no misses.")] = False,
    overwrites: Annotated[
        bool, Option("--overwrites", help="Our cells keep discards until they need the space.")
    ] = False,
    delivery: Annotated[
        Delivery | None, Option(help="How the parts in range add up. sbs-cell is striped.  [default: coded]")
    ] = None,
    one_cell: Annotated[bool, Option("--one-cell", help="The same as --delivery one-cell.")] = False,
    share_every: Annotated[
        int | None, Option(min=1, metavar="INTERVALS", help="Exchange the cells' counts so often.")
    ] = None,
    backhaul: Annotated[
        str | None, Option(help=f"Bytes a second that a cell may prefetch. {_BY_HOUR}")
    ] = None,
    prefetch_price: Annotated[str, Option(help=f"Of a prefetched byte, in missed ones. {_BY_HOUR}")] = "1",
    intervals: Annotated[int, Option(min=1, max=10**6, help="Decisions over the trace.")] = 1000,
    demand: Annotated[str | None, Option(help="Settings of the demand model: sharing=0.5,seed=1.")] = None,
    time_column: TimeColumn = None,
    content_column: ContentColumn = None,
    client_column: ClientColumn = None,
    size_column: SizeColumn = None,
    output: Annotated[Path | None, Option(help="The folder for the report.  [default: out/replay]")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Score policies on a trace, or on the paper's demand model."""
    if trace and demand is not None:
        raise InputError("give a trace or --demand, not both")
    names, (amount, share) = _policy_names(policy), parse_capacity(capacity)
    cells = chosen_layout(layout, radius)
    solved = Tables.load(tables) if tables else None
    if output:
        make_folder(output)
    columns = Columns(time_column, content_column, client_column, size_column)
    source = Trace(trace, columns) if trace else parse_demand(demand).on(cells)
    with console.progress_bar("Reading the requests", pulsing=True):
        scenario = Scenario(
            source,
            cells,
            capacity=amount,
            share=share,
            real_sizes=counts_bytes(amount, unit_sizes),
            keeps_misses=not prefetch_only,
            coded=not one_cell,
            delivery=delivery,
            overwrites=overwrites,
            intervals=intervals,
            share_every=share_every,
            backhaul=None if backhaul is None else parse_by_hour("--backhaul", backhaul),
            prefetch_price=parse_by_hour("--prefetch-price", prefetch_price),
        )
    if isinstance(source, Trace) and (problems := source.skipped.describe()):
        console.warn(problems)
    if scenario.unsized:
        console.warn(
            f"{scenario.unsized:,} of {len(scenario.sizes):,} contents have no size and count as 1 byte"
        )
    results = _compare(
        console.printable(trace.name) if trace else "the demand model", scenario, names, solved
    )
    if as_json:
        console.print_json(results.summary())
    else:
        print(results.setting(), end="\n\n")
        console.print_table(results.table())
        if trace and unit_sizes is None and not scenario.real_sizes:
            print(
                "\nAll contents counted as one size. To count bytes, give --capacity BYTES or --real-sizes."
            )
    _report(output, Path("out/replay"), f"Replay of {results.source}", results)


for command in (paper, live, start):
    app.command()(command)


def _policy_names(text: str) -> list[str]:
    names = list(dict.fromkeys(name.strip().lower() for name in text.split(",")))
    for name in names:
        policy_named(name)  # Refuse a mistake before the trace is read.
    return names


def _compare(source: str, scenario: Scenario, names: list[str], tables: Tables | None) -> Results:
    tables = (tables or tables_for(scenario.layout, scenario.delivery)) if "mfg" in names else None
    scores = {}
    for name in names:
        with console.progress_bar(name) as progress:
            policy = controlled(scenario, tables) if name == "mfg" else policy_named(name)(scenario)
            scores[name] = scoring.replay(scenario, policy, progress)
    return Results(source, scenario, scores, tables)


def _report(
    chosen: Path | None, default: Path, title: str, results: Results, opening: Sequence[Section] = ()
) -> None:
    sys.stdout.flush()
    try:
        page = write_page(chosen or default, title, results, opening)
    except InputError as error:
        if chosen:
            raise
        console.warn(f"no report was written: {error}. Choose a folder with --output")
    else:
        print(f"\nReport with plots: {console.printable(str(page))}", file=sys.stderr)


def main() -> None:
    console.run(app)
