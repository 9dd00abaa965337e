"""`python -m benchmarks.fleet`."""

from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from benchmarks.fleet import hub_cost, trials
from benchmarks.fleet.running import running_fleet
from sbs_agent.ui import console
from sbs_emulator import load_layout

app = console.command_group("A fleet of real agents.")
LayoutFile = Annotated[Path, Option(help="A JSON layout.")]


@app.command()
def swaps(layout: LayoutFile, count: int = 100, seed: int = 0) -> None:
    """Swap the fleet again and again, while agents are killed and restarted."""
    with running_fleet(load_layout(layout)) as running:
        console.print_json(tally := trials.swaps_among_kills(running, count, seed))
    if any(tally[failure] for failure in trials.FAILURES):
        raise Exit(1)


@app.command()
def canary(layout: LayoutFile, good: int = 20, bad: int = 3, cells: int = 3) -> None:
    """Count how often good and bad tables are rolled back."""
    with running_fleet(load_layout(layout)) as running:
        console.print_json(trials.canaries(running, good, bad, cells))


@app.command()
def hub(agents: int = 1000) -> None:
    """What one round of the hub costs for each agent."""
    console.print_json(hub_cost.measure(agents))


if __name__ == "__main__":
    console.run(app)
