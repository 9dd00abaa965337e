"""In-process replay of `mfg`, beside coded S3-FIFO through libcachesim.

`python -m benchmarks.speed.replay --trace FILE --layout FILE` measures it on your own files.
"""

import statistics
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Annotated

from typer import Option

from benchmarks.speed.loads import dense_layout
from benchmarks.speed.measure import timed
from benchmarks.speed.row import HEADING, Row, at_most
from sbs_agent.feeds import Trace
from sbs_agent.ui import console
from sbs_emulator import Demand, Policy, Scenario, load_layout, replay
from sbs_emulator.policies import policy_named
from sbs_emulator.policies.controller.mfg import MeanField, tables_for

REQUESTS, ROUNDS = 200_000, 3
CITY_CELLS, CITY_REQUESTS = 128, 10_000


def _run(scenario: Scenario, make: Callable[[Scenario], Policy]) -> tuple[float, float]:
    return timed(lambda: replay(scenario, make(scenario)).net_offload)


def rows(trace: Path | None = None, layout: Path | None = None) -> Iterator[Row]:
    cells = load_layout(layout) if layout else dense_layout()
    # From memory, because the time to read or draw requests would be added to both, and narrow the gap.
    scenario = Scenario(list(Trace(trace) if trace else Demand(requests=REQUESTS).on(cells)), cells)
    makers = policy_named("coded-s3fifo"), partial(MeanField.in_process, tables=tables_for(cells))
    runs = [[_run(scenario, make) for make in makers] for _ in range(ROUNDS)]
    theirs, ours = (statistics.median(seconds for seconds, _ in run) for run in zip(*runs, strict=True))
    what = f"Replay: {scenario.requests:,} requests, {cells.cells} cells, {cells.mean_in_range:.1f} in range"
    yield at_most(what, ours, theirs, "s", "coded S3-FIFO", 5)
    (_, their_offload), (_, our_offload) = runs[-1]
    yield Row(
        f"Its net offload, on {'that trace' if trace else 'synthetic demand'}",
        f"{our_offload:.1%}",
        f"coded S3-FIFO: {their_offload:.1%}",
    )
    if not trace and not layout:
        yield _city()


def _city() -> Row:
    requests = list(Demand(requests=CITY_REQUESTS).on(dense_layout(CITY_CELLS)))
    seconds = []
    for cells in dense_layout(CITY_CELLS), dense_layout():
        make = partial(MeanField.in_process, tables=tables_for(cells))
        seconds.append(statistics.median(_run(Scenario(requests, cells), make)[0] for _ in range(ROUNDS)))
    what = f"Replay: {CITY_REQUESTS:,} requests, {CITY_CELLS} cells, 1,000 intervals"
    return at_most(what, seconds[0], seconds[1], "s", "16 cells", 3)


def main(
    trace: Annotated[Path | None, Option(help="A trace or access log.  [default: synthetic]")] = None,
    layout: Annotated[Path | None, Option(help="A JSON layout.  [default: 16 cells, 4 in range]")] = None,
) -> None:
    print(HEADING, *rows(trace, layout), sep="\n")


if __name__ == "__main__":
    app = console.command_group("Time the replay of mfg beside coded S3-FIFO.")
    app.command()(main)
    console.run(app)
