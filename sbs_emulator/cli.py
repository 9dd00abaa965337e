"""`sbs-emulate`: run the controller on emulated cells."""

import signal
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from sbs_agent import console
from sbs_emulator import demo as demonstration
from sbs_emulator.estimate.command import estimate
from sbs_emulator.example_files import examples
from sbs_emulator.experiments.command import paper
from sbs_emulator.launch import start
from sbs_emulator.live import live
from sbs_emulator.page import write_page
from sbs_emulator.report import Section, announce, make_folder
from sbs_emulator.sweep import replay

app = console.command_group("Run the caching controller on emulated cells.")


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
    title = "Mean-field caching: the demo"
    announce(lambda folder: write_page(folder, title, results, opening), output, Path("out/demo"))
    if real.played.wrong:
        raise Exit(1)


for command in (replay, paper, live, start, estimate, examples):
    app.command()(command)


def main() -> None:
    console.run(app)
