"""The `demo` command, which runs the three acts and writes their report."""

import signal
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from sbs_agent.ui import console
from sbs_emulator.demo.fill import run_fill
from sbs_emulator.demo.loop import run_loop
from sbs_emulator.demo.picture import loop_figure
from sbs_emulator.reports.report import Section, announce, make_folder, write_report


def demo(
    output: Annotated[Path | None, Option(help="The folder for the report.  [default: out/demo]")] = None,
) -> None:
    """Show the whole product on made-up demand, and write a report.

    It solves tables, streams requests to real agents, swaps the tables, and runs cells over HTTP.
    """
    if output:
        make_folder(output)
    console.exit_on(signal.SIGHUP)  # The agents would outlive it.
    with console.progress_bar("Fitting, solving and streaming requests to the agents") as progress:
        loop = run_loop(progress)
    print(loop.story(), end="\n\n")
    console.print_table(loop.comparison())
    print(flush=True)
    with console.progress_bar("Filling at night", pulsing=True):
        fill = run_fill()
    print(fill.story(), end="\n\n")
    console.print_table(fill.comparison())
    print(flush=True)
    from sbs_emulator.demo.over_http import run_over_http  # No other command needs aiohttp.

    with console.progress_bar("Playing over HTTP") as progress:
        real = run_over_http(loop.layout, progress)
    print(real.story(), end="\n\n")
    console.print_table(real.comparison())
    steps = loop.story().replace("\n   ", " ").replace("\n", "\n\n")
    sections = [
        Section("Tables, agents and a swap", steps, loop.comparison(), partial(loop_figure, loop)),
        Section("Filling idle backhaul", fill.story(), fill.comparison()),
        Section("Over HTTP", real.story(), real.comparison()),
    ]
    data = {**loop.results.summary(), "timelines": loop.results.timelines()}
    title = "Mean-field caching: the demo"
    announce(lambda folder: write_report(folder, title, sections, data), output, Path("out/demo"))
    if real.played.wrong:
        raise Exit(1)
