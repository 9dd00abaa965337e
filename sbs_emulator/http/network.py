"""A planned fleet of real cells behind one gateway, on this machine."""

import asyncio
import tempfile
import time
from collections.abc import AsyncIterator, Mapping, Sequence
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from precompute.plan import free_ports, write_plan
from precompute.topology.layout import Cells, Layout
from sbs_agent import NoAnswerError, Tables
from sbs_agent.fleet.file import Fleet
from sbs_emulator.processes.children import Processes

GATEWAY = ",gateway"  # No cell's name has a comma.
START_SECONDS = 120


@dataclass(frozen=True)
class Network:
    fleet: Fleet
    tables: Tables
    processes: Processes
    gateway: str

    def route(self, cells: Cells) -> tuple[str, Mapping[str, str]]:
        return self.gateway, {"SBS-Cells": ",".join(self.fleet.sites[cell].name for cell in cells)}

    def store_of(self, name: str) -> Path:
        return self.fleet.path.with_name(f"store-{name}")


@asynccontextmanager
async def running_network(
    layout: Layout, origin: str, flags: Sequence[object], first_tables: Tables | None = None
) -> AsyncIterator[Network]:
    """Each cell is given `flags`, which must include --capacity.

    By default it starts on the plan's tables.
    """
    with tempfile.TemporaryDirectory(prefix="sbs-") as folder, Processes(Path(folder, "log")) as processes:
        fleet, tables = write_plan(layout, Path(folder))
        if first_tables:
            first_tables.save(fleet.tables_path)
        listen = f"127.0.0.1:{next(free_ports(fleet.sites))}"
        network = Network(fleet, tables, processes, f"http://{listen}")
        for site in fleet.sites:
            own = ["--fleet", fleet.path, "--name", site.name, "--store", network.store_of(site.name)]
            processes.start(site.name, "sbs_cell", ["serve", "--origin", origin, *own, *flags])
        processes.start(
            GATEWAY, "sbs_cell", ["gateway", "--fleet", fleet.path, "--listen", listen, "--trust-header"]
        )
        for name, url in {**{site.name: site.url for site in fleet.sites}, GATEWAY: network.gateway}.items():
            await until_listening(processes, name, url)
        yield network


async def until_listening(processes: Processes, name: str, url: str) -> None:
    address = urlsplit(url)
    deadline = time.monotonic() + START_SECONDS
    while processes.running[name].poll() is None and time.monotonic() < deadline:
        try:
            _, writer = await asyncio.open_connection(address.hostname, address.port)
        except OSError:
            await asyncio.sleep(0.05)
        else:
            return writer.close()
    raise NoAnswerError(f"nothing came to listen at {url}. The log ends: {processes.last_words()}")
