"""`sbs-emulate`: run the controller on emulated cells."""

import signal
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from sbs_agent import InputError, console
from sbs_agent.console import ClientColumn, ContentColumn, JsonFlag, SizeColumn, TimeColumn
from sbs_agent.feeds import Columns, Trace
from sbs_emulator import demo as demonstration
from sbs_emulator.layout import SINGLE_CELL, load_layout
from sbs_emulator.policies.base import Policy
from sbs_emulator.policies.lru import NearestLru
from sbs_emulator.policies.mfg import MeanField
from sbs_emulator.replay import Tally, total
from sbs_emulator.replay import replay as score
from sbs_emulator.scenario import Scenario

app = console.command_group("Run the caching controller on emulated cells.")
POLICIES: dict[str, Callable[[Scenario], Policy]] = {"mfg": MeanField.in_process, "lru": NearestLru}


@app.command()
def demo() -> None:
    """Solve the game, start real agents, stream requests and swap tables mid-run."""
    console.exit_on(signal.SIGHUP)  # The agents would outlive it.
    with console.progress_bar("Streaming requests to the agents") as progress:
        result = demonstration.run_demo(progress)
    swap = demonstration.SWAP_AT
    rows = [["net offload", "tables blind to overlap", "after the swap"]]
    for name, outcome in result.scores.items():
        rows.append([name, _net(outcome.timeline[swap // 2 : swap]), _net(outcome.timeline[swap:])])
    console.print_table(rows)


@app.command()
def replay(
    trace: Annotated[Path, Argument(help="A trace or access log.")],
    layout: Annotated[Path | None, Option(help="The cells and spots.  [default: one cell]")] = None,
    policy: Annotated[str, Option(help="Policies, separated by commas.")] = "mfg,lru",
    capacity: Annotated[float | None, Option(min=0, max=1e18, help="Bytes for each cell.")] = None,
    unit_sizes: Annotated[bool, Option("--unit-sizes", help="Count --capacity in contents.")] = False,
    prefetch_only: Annotated[bool, Option("--prefetch-only", help="Our cells keep no misses.")] = False,
    intervals: Annotated[int, Option(min=1, max=10**6, help="Decisions over the trace.")] = 1000,
    time_column: TimeColumn = None,
    content_column: ContentColumn = None,
    client_column: ClientColumn = None,
    size_column: SizeColumn = None,
    as_json: JsonFlag = False,
) -> None:
    """Score policies on a trace."""
    names = list(dict.fromkeys(name.strip().lower() for name in policy.split(",")))
    if unknown := [name for name in names if name not in POLICIES]:
        raise InputError(f"unknown policy {unknown[0]!r}: choose from {', '.join(POLICIES)}")
    source = Trace(trace, Columns(time_column, content_column, client_column, size_column))
    scenario = Scenario(
        source,
        load_layout(layout) if layout else SINGLE_CELL,
        capacity=capacity,
        real_sizes=capacity is not None and not unit_sizes,
        keeps_misses=not prefetch_only,
        intervals=intervals,
    )
    if problems := source.skipped.describe():
        console.warn(problems)
    scores = {}
    for name in names:
        with console.progress_bar(name) as progress:
            scores[name] = score(scenario, POLICIES[name](scenario), progress)
    if as_json:
        policies = {name: {"offload": s.offload, "net_offload": s.net_offload} for name, s in scores.items()}
        console.print_json(
            {"requests": scenario.requests, "contents": len(scenario.sizes), "policies": policies}
        )
    else:
        rows = [[name, f"{s.offload:.1%}", f"{s.net_offload:.1%}"] for name, s in scores.items()]
        console.print_table([["policy", "offload", "net offload"], *rows])


def _net(tallies: list[Tally]) -> str:
    whole = total(tallies)
    return f"{(whole.served - whole.prefetched) / whole.requested:.1%}"


def main() -> None:
    console.run(app)
