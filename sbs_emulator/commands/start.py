"""`sbs-emulate start`: run all the agents or cells of a fleet file on this machine."""

import signal
import time
from contextlib import suppress
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

from typer import Exit, Option

from sbs_agent import InputError, Tables, units
from sbs_agent.fleet.agents import Agents, replies
from sbs_agent.fleet.file import Fleet
from sbs_agent.ui import console
from sbs_agent.wire.messages import Status
from sbs_emulator.processes.children import Processes

POLL_SECONDS = 0.2


def start(
    fleet: Annotated[Path, Option(help="The fleet file, from `sbs-precompute plan`.")],
    tables: Annotated[
        Path | None, Option(help="The table file.  [default: tables.npz beside the fleet file]")
    ] = None,
    state: Annotated[
        Path | None,
        Option(
            metavar="DIR", help="Holds each one's state or store.  [default: state beside the fleet file]"
        ),
    ] = None,
    prefetch_only: Annotated[
        bool, Option("--prefetch-only", help="The agents' cells keep no misses.")
    ] = False,
    overwrites: Annotated[
        bool, Option("--overwrites", help="The agents' cells delete nothing until they need the space.")
    ] = False,
    origin: Annotated[
        str | None, Option(metavar="URL", help="Start caching cells for this origin, not bare agents.")
    ] = None,
    capacity: Annotated[
        str | None, Option(metavar="SIZE", help="With --origin, each cell's disk, as in 2GB.")
    ] = None,
    interval: Annotated[
        float | None, console.seconds_option("With --origin, the time between decisions.  [default: 10]")
    ] = None,
    prefetch_price: console.PriceFlag = "1",
    backhaul: console.BackhaulFlag = None,
) -> None:
    """Run a whole fleet on this machine, until Ctrl-C.

    It starts an agent for each cell, or with --origin a real HTTP cache. Agents assume that their cells keep
    what they fetch for a miss, as `replay` does.
    """
    known = Fleet.load(fleet)
    tables = tables or known.tables_path
    state = state or fleet.with_name("state")
    Tables.load(tables)
    if (origin is None) != (capacity is None) or (interval and not origin):
        raise InputError(
            "give --origin and --capacity to start cells, or neither, and no --interval, for agents"
        )
    if prefetch_only and (overwrites or origin):
        raise InputError("a cell that overwrites keeps its misses, so it cannot be prefetch-only")
    console.parse_price(prefetch_price)  # Refuse a bad value once, and not in every process.
    console.parse_backhaul(backhaul)
    common = [
        f"--tables={tables}",
        f"--prefetch-price={prefetch_price}",
        *[f"--backhaul={backhaul}"] * bool(backhaul),
    ]
    console.exit_on(signal.SIGHUP)
    with suppress(SystemExit), Processes() as processes:  # A signal is the normal way to stop.
        for site in known.sites:
            folder = state / f"cell-{quote(site.name, safe='')}"
            if origin and capacity:
                flags = [f"--fleet={fleet}", f"--name={site.name}", f"--origin={origin}", f"--store={folder}"]
                flags += [
                    f"--capacity={units.parse_size('--capacity', capacity)}",
                    *[f"--interval={interval}"] * bool(interval),
                ]
                processes.start(site.name, "sbs_cell", ["serve", *common, *flags])
            else:
                mode = [] if prefetch_only else ["--overwrites" if overwrites else "--keeps-misses"]
                processes.start(
                    site.name,
                    "sbs_agent",
                    ["run", *common, f"--bind={site.agent}", f"--state={folder}", *mode],
                )
        _wait_until_ready(known, processes)
        print(
            f"{len(known.sites):,} {'cells' if origin else 'agents'} are running. Ctrl-C stops them.",
            flush=True,
        )
        running = dict(processes.running)
        while running:
            time.sleep(POLL_SECONDS)
            for name in [name for name, process in running.items() if process.poll() is not None]:
                console.warn(f"{name} has ended, with status {running.pop(name).returncode}")
        raise Exit(1)


def _wait_until_ready(fleet: Fleet, processes: Processes) -> None:
    with Agents(fleet.endpoints, timeout=1.0) as agents:
        starting = set(agents.names)
        while starting:
            time.sleep(POLL_SECONDS)
            starting -= set(replies(agents.probe(starting, Status())))
            for name, process in processes.running.items():
                if process.poll() is not None:
                    raise InputError(f"{name} did not start: its own message is above")
