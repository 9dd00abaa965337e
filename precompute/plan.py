"""From a layout to all that its cells need: tables, a fleet file and tokens."""

import random
import socket
from collections.abc import Iterable, Iterator
from pathlib import Path

from precompute.fit.offload import OffloadDraft
from precompute.topology.layout import Layout, cell_names
from precompute.topology.offsets import neighbours_of, plan_offsets
from sbs_agent import InputError, Tables
from sbs_agent.fleet.file import Fleet, Site

FLEET_FILE = "fleet.toml"
PORTS = range(10_000, 32_768)  # Below those that the kernel lends to outgoing connections.


def write_plan(layout: Layout, folder: Path) -> tuple[Fleet, Tables]:
    """Planning again keeps the tokens, and the addresses of the cells that keep their names."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None
    path = folder / FLEET_FILE
    earlier = {site.name: site for site in Fleet.load(path).sites} if path.exists() else {}
    ports = free_ports(earlier.values())
    names = cell_names(layout)
    degrees = layout.geometry.degrees if layout.geometry else None
    sites = []
    for cell, (offset, neighbours) in enumerate(
        zip(plan_offsets(layout), neighbours_of(layout), strict=True)
    ):
        old = earlier.get(names[cell])
        latitude, longitude = (None, None) if degrees is None else degrees[cell].tolist()
        site = Site(
            name=names[cell],
            url=old.url if old else f"http://127.0.0.1:{next(ports)}",
            agent=old.agent if old else f"tcp://127.0.0.1:{next(ports)}",
            offset=offset,
            neighbours=tuple(names[other] for other in neighbours),
            latitude=latitude,
            longitude=longitude,
        )
        sites.append(site)
    fleet = Fleet(path, tuple(sites))
    tables = OffloadDraft(layout).make_solvable()
    tables.save(fleet.tables_path)
    fleet.save()
    return fleet, tables


def free_ports(planned: Iterable[Site] = ()) -> Iterator[int]:
    """Loopback ports that nothing listens on. They start anywhere, so that two plans can run side by side."""
    taken = {address.rpartition(":")[2] for site in planned for address in (site.url, site.agent)}
    first = random.SystemRandom().randrange(len(PORTS))
    for port in (*PORTS[first:], *PORTS[:first]):
        if str(port) in taken:
            continue
        try:
            socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        yield port
    raise InputError("this machine has too few free ports for so many cells")
