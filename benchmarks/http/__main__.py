"""`python -m benchmarks.http`: the cells' saving at the origin, their speed, and the soak."""

import asyncio
from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from benchmarks.http import viewers
from benchmarks.http.filling import measure
from benchmarks.http.saving import compare
from benchmarks.http.soak import FAILURES, Soak
from benchmarks.http.speed import PARTS
from benchmarks.speed.row import HEADING
from sbs_agent import InputError
from sbs_agent.ui import console
from sbs_emulator import load_layout

app = console.command_group("Real cells over real HTTP.")


@app.command()
def saving(
    trace: Annotated[Path, Argument(help="A trace or access log.")],
    layout: Annotated[Path, Option(help="A JSON layout.")],
    requests: Annotated[int, Option(min=10, help="How many of the first to play.")] = 30_000,
    seconds: Annotated[float, Option(min=10, help="How long each play lasts.")] = 300,
) -> None:
    """Play a trace through a gateway and real cells, and through nginx caches, and count at the origin."""
    console.print_table(compare(trace, load_layout(layout), requests, seconds))


@app.command()
def speed(parts: Annotated[list[str] | None, Argument(help=f"Any of {', '.join(PARTS)}.")] = None) -> None:
    """Time hits beside nginx, and measure a large store and a large object. It needs nginx and wrk."""
    if unknown := set(parts or ()) - set(PARTS):
        raise InputError(f"unknown part {unknown.pop()!r}")
    print(HEADING)
    for part in parts or PARTS:
        for row in asyncio.run(PARTS[part]()):
            print(row, flush=True)


@app.command()
def waits() -> None:
    """Time a viewer's first and last byte beside nginx, over simulated links."""
    console.print_table(asyncio.run(viewers.waits()))


@app.command()
def stalls() -> None:
    """Play 30 s of HLS with ffmpeg, cold, over a simulated DSL line. It needs nginx and ffmpeg."""
    console.print_table(asyncio.run(viewers.stalls()))


@app.command()
def filling() -> None:
    """Time misses over a slow link with a fill and without, and check the fill against its budget."""
    console.print_table(asyncio.run(measure()))


@app.command()
def soak(requests: int = 100_000, kills: int = 100, seed: int = 0) -> None:
    """Change objects, kill cells, spoil stripes and hang up, and check every byte."""
    tally = asyncio.run(Soak(seed, requests, kills).run())
    console.print_json(tally)
    if any(tally[failure] for failure in FAILURES):
        raise Exit(1)


if __name__ == "__main__":
    console.run(app)
