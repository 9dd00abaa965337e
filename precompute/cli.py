"""The `sbs-precompute` command."""

import io
import time
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import msgspec
import typer

from precompute.config import load_config, why_objective
from precompute.fit.offload import OffloadDraft
from precompute.fit.paper import CONTENTS, MOST_LISTED, PaperDraft
from precompute.flags import (
    LAYOUT_HELP,
    CapacityFlag,
    JobsFlag,
    LayoutFlag,
    RadiusFlag,
    SchedulerFlag,
    UnitSizesFlag,
    chosen_layout,
    counts_bytes,
    parse_capacity,
)
from precompute.plan import write_plan
from precompute.plot import policy_figure
from precompute.solver import solve
from sbs_agent import units
from sbs_agent.errors import InputError
from sbs_agent.feeds import Columns, Trace
from sbs_agent.files import write_atomically
from sbs_agent.tables import Header, Tables
from sbs_agent.ui import console
from sbs_agent.ui.log_flags import (
    ClientColumn,
    ContentColumn,
    MethodColumn,
    PatternFlag,
    SizeColumn,
    StatusColumn,
    TimeColumn,
)

_PRINTED_GAMES = 30
_PURPOSES = {
    "offload": "It saves the most backhaul, and suits a cell that also keeps what its misses bring.",
    "paper": "It is the paper's game, for a cell that holds only what it prefetches.",
}
_PLOT_FORMATS = ("png", "svg", "pdf")

app = console.command_group("Fit and solve the mean-field caching game, and look into table files.")


class Objective(StrEnum):
    OFFLOAD = "offload"
    PAPER = "paper"


@app.command(
    "fit",
    epilog=console.example(
        "sbs-precompute fit access.log --layout sites.csv --radius 150 --output cell.toml"
    ),
)
def fit_command(
    trace: Annotated[Path | None, typer.Argument(help="A trace or access log.")] = None,
    layout: LayoutFlag = None,
    radius: RadiusFlag = None,
    capacity: CapacityFlag = None,
    unit_sizes: UnitSizesFlag = None,
    pattern: PatternFlag = None,
    time_column: TimeColumn = None,
    content_column: ContentColumn = None,
    client_column: ClientColumn = None,
    size_column: SizeColumn = None,
    status_column: StatusColumn = None,
    method_column: MethodColumn = None,
    output: Annotated[Path | None, typer.Option(help="The config to write.  [default: print it]")] = None,
    as_json: console.JsonFlag = False,
    objective: Annotated[
        Objective,
        typer.Option(
            case_sensitive=False, help="`offload` saves the most backhaul. `paper` is the game as published."
        ),
    ] = Objective.OFFLOAD,
    contents: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=MOST_LISTED,
            help=f"Under `paper`, the top contents that get their own tables.  [default: up to {CONTENTS}]",
        ),
    ] = None,
) -> None:
    """Write a config for `solve`, from a log, a site list or both."""
    if objective is Objective.PAPER and not trace:
        raise InputError("--objective paper needs a log, from which it takes the contents and the period")
    if contents is not None and objective is not Objective.PAPER:
        raise InputError("--contents needs --objective paper: `offload` tables list no contents")
    if not trace and not layout:
        raise InputError("give a trace, --layout or both")
    amount, share = parse_capacity(capacity)
    if output:
        for source in filter(None, (trace, layout)):
            _check_output(output, source)
    cells = chosen_layout(layout, radius)
    draft = PaperDraft(cells, contents) if objective is Objective.PAPER else OffloadDraft(cells)
    if trace:
        log = Trace(
            trace,
            Columns(
                time_column,
                content_column,
                client_column,
                size_column,
                None,
                status_column,
                method_column,
                pattern,
            ),
        )
        with console.progress_bar("Reading the requests", pulsing=True):
            draft.fit_log(log, amount, share, counts_bytes(amount, unit_sizes))
        for problem in filter(None, [log.skipped.describe(), *log.skipped.warnings]):
            console.warn(problem)
        for assumption in log.assumptions():
            console.say(f"Assumed: {assumption}.")
    with console.progress_bar("Checking that it solves", pulsing=True):
        draft.make_solvable()
    for note in draft.notes:
        console.warn(note)
    if output:
        write_atomically(output, draft.toml().encode())
    if as_json:
        console.print_json({"config": draft.config, "measured": draft.figures(), "notes": draft.notes})
    else:
        print(f"Wrote {console.printable(str(output))}" if output else draft.toml().rstrip())


@app.command("solve", epilog=console.example("sbs-precompute solve cell.toml --output tables.npz"))
def solve_command(
    config: Annotated[Path, typer.Argument(help="A TOML file of settings, such as `fit` writes.")],
    output: Annotated[Path, typer.Option(help="The table file to write (.npz).")],
    as_json: console.JsonFlag = False,
    jobs: JobsFlag = 1,
    scheduler: SchedulerFlag = None,
    games: Annotated[bool, typer.Option("--games", help="Print a row for each content or class.")] = False,
) -> None:
    """Solve the games of a config and write their tables."""
    with console.progress_bar("Solving") as progress:
        settings = load_config(config)
        _check_output(output, config)
        start = time.perf_counter()
        tables = solve(settings, jobs=jobs, scheduler=scheduler, progress=progress)
        seconds = time.perf_counter() - start
    tables.save(output)
    objective = tables.header.objective
    (reason, chosen) = why_objective(config)
    if not chosen:
        console.warn(f"these are `paper` tables, since {reason}. To save backhaul, give `coverage`")
    if as_json:
        console.print_json({**_facts(tables), "seconds": seconds})
    else:
        print(f"Objective: {objective}, since {reason}.\n{_PURPOSES[objective]}")
        _show(tables, games)
        print(f"Solved in {seconds:.2f} s and wrote {console.printable(str(output))}")


@app.command(
    "plan", epilog=console.example("sbs-precompute plan --layout sites.csv --radius 150 --output plan")
)
def plan_command(
    layout: Annotated[Path, typer.Option(help=LAYOUT_HELP)],
    output: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")],
    radius: RadiusFlag = None,
    as_json: console.JsonFlag = False,
) -> None:
    """Turn a site list into the files that a fleet needs.

    They are the fleet file, which lists the cells, the tables, and two secret tokens.
    """
    cells = chosen_layout(layout, radius)
    with console.progress_bar("Planning", pulsing=True):
        fleet, tables = write_plan(cells, output)
    if as_json:
        facts = {"cells": cells.cells, "coverage": cells.coverage, "digest": tables.digest}
        console.print_json({"fleet": str(fleet.path), "tables": str(fleet.tables_path), **facts})
        return
    print(f"Planned {cells.cells:,} cells. On average a user reaches {cells.mean_in_range:.1f}.")
    print(console.printable(f"Wrote {fleet.path}, with {fleet.tables_path.name} and two tokens beside it."))
    print("Its addresses are free ports on loopback: edit them to match your hosts.")


@app.command("inspect", epilog=console.example("sbs-precompute inspect tables.npz --plot policy.png"))
def inspect_command(
    file: Annotated[Path, typer.Argument(help="A table file.")],
    as_json: console.JsonFlag = False,
    plot: Annotated[Path | None, typer.Option(help="Draw the policy to a .png, .svg or .pdf file.")] = None,
) -> None:
    """Verify a table file and show what it holds."""
    tables = Tables.load(file)
    if plot:
        _check_output(plot, file)
        kind = plot.suffix.lower().lstrip(".")
        picture = io.BytesIO()
        if kind not in _PLOT_FORMATS:
            raise InputError(f"--plot must name a .png, .svg or .pdf file, not {plot}")
        policy_figure(tables).savefig(picture, format=kind, dpi=130)
        write_atomically(plot, picture.getvalue())
    if as_json:
        console.print_json({**_facts(tables), "config": tables.header.config})
    else:
        _show(tables, games=True)


def _check_output(output: Path, source: Path) -> None:
    """Refuse before the work is done, not after."""
    try:
        if not output.parent.is_dir():
            raise InputError(f"cannot write {output}: there is no folder {output.parent}")
        if output.exists() and not output.is_file():
            raise InputError(f"cannot write {output}: it is not a regular file")
        if output.exists() and source.exists() and output.samefile(source):
            raise InputError(f"cannot write {output}: it is the input file")
    except OSError as error:
        raise InputError(f"cannot write {output}: {error.strerror}") from None


def _facts(tables: Tables) -> dict[str, Any]:
    header = tables.header
    return {
        "digest": tables.digest,
        "bytes": len(tables.data),
        "format_version": header.format_version,
        "objective": header.objective,
        "rate": header.rate,
        "period": header.period,
        "unit": header.unit,
        "grid": {"t": len(tables.t), "x": len(tables.x), "q": len(tables.q)},
        "listed": header.listed,
        "games": msgspec.to_builtins(header.games),
    }


def _show_games(tables: Tables) -> None:
    header = tables.header
    of_horizon = ["mean final Q"] if header.objective == "paper" else []
    rows = [["game", "mean popularity", "cost", *of_horizon, "iterations", "exploitability"]]
    for game in header.games[:_PRINTED_GAMES]:
        final_q = "" if game.mean_final_q is None else f"{game.mean_final_q:.4f}"
        figures = f"{game.mean_popularity:.4g} {game.cost:.4f} {final_q} {game.iterations}"
        rows.append([str(game.id), *figures.split(), f"{game.exploitability:.1e}"])
    console.print_table(rows)
    if len(header.games) > _PRINTED_GAMES:
        print(f"... and {len(header.games) - _PRINTED_GAMES:,} more, which --json lists")
    print()


def _show(tables: Tables, games: bool) -> None:
    header = tables.header
    if games:
        _show_games(tables)
    print(
        f"{header.objective} tables on {len(tables.t)} x {len(tables.x)} x {len(tables.q)} points of "
        f"(t, x, Q), at a nominal rate of {header.rate:.4g} nat/s/Hz"
    )
    if header.objective == "paper":
        print(_scales(header))
    print(f"{len(tables.data):,} bytes, SHA-256 {tables.digest}")


def _scales(header: Header) -> str:
    period = f"The period is {units.format_duration(header.period)}. " if header.period else ""
    if header.unit is None:
        return period + "They have no unit of popularity, so on a real catalogue they cache next to nothing."
    if header.unit == "auto":
        return period + "The agent finds the unit of popularity as it runs."
    return period + f"A content with a share of {header.unit:g} of the requests has x = 1."


def main() -> None:
    console.run(app)
