"""The same requests through real cells, through stock nginx caches, and through the emulator."""

import asyncio
from itertools import islice
from pathlib import Path

from benchmarks.http.nginx import cache_block, running_nginx
from precompute.plan import free_ports
from sbs_agent.feeds import Trace
from sbs_agent.ui import console
from sbs_emulator import Layout, Scenario, replay
from sbs_emulator.http.network import running_network
from sbs_emulator.http.origin import EmulatedOrigin, Item
from sbs_emulator.http.players import Played, Route, play
from sbs_emulator.policies import policy_named

OBJECT_BYTES = 2**17
NGINX_OVERHEAD = 4096  # Its files hold the reply's head too, and it counts whole blocks.
EMULATED = ("mfg", "lazy-s3fifo", "lru")


def compare(trace: Path, layout: Layout, requests: int, seconds: float) -> list[list[str]]:
    scenario = Scenario(list(islice(Trace(trace), requests)), layout, delivery="striped")
    rows = [["", "saving", "origin sent, MB", "wrong replies", "seconds"]]
    for name, run in (("sbs-cell", _through_cells), ("nginx", _through_nginx)):
        played = asyncio.run(run(scenario, seconds))
        figures = f"{played.from_origin / 1e6:,.0f}", str(played.wrong), f"{played.seconds:.0f}"
        rows.append([f"{name}, over HTTP", f"{played.saving:.1%}", *figures])
    for name in EMULATED:
        score = replay(scenario, policy_named(name)(scenario))
        rows.append([f"{name}, by replay", f"{score.net_offload:.1%}", "", "", ""])
    return rows


async def _through_cells(scenario: Scenario, seconds: float) -> Played:
    origin = EmulatedOrigin(Item(OBJECT_BYTES))
    flags = ["--capacity", scenario.capacity * OBJECT_BYTES, "--interval", seconds / scenario.intervals]
    async with origin.serving() as url, running_network(scenario.layout, url, flags) as network:
        return await _play(scenario, origin, network.route, seconds)


async def _through_nginx(scenario: Scenario, seconds: float) -> Played:
    origin, ports = EmulatedOrigin(Item(OBJECT_BYTES)), list(islice(free_ports(), scenario.layout.cells))
    size = int(scenario.capacity * (OBJECT_BYTES + NGINX_OVERHEAD))
    async with origin.serving() as url:
        caches = "".join(cache_block(number, port, url, size) for number, port in enumerate(ports))
        with running_nginx(caches, ports[-1]):
            return await _play(
                scenario, origin, lambda cells: (f"http://127.0.0.1:{ports[cells[0]]}", {}), seconds
            )


async def _play(scenario: Scenario, origin: EmulatedOrigin, route: Route, seconds: float) -> Played:
    async def before_request(row: int) -> None:
        progress(row, scenario.requests)

    with console.progress_bar("Playing") as progress:
        return await play(scenario, origin, route, seconds, before_request)
