"""The last part of the demo, which runs the same layout as real HTTP caches.

The traffic that the caches save is measured at the origin.
"""

import asyncio
from dataclasses import dataclass

from precompute.topology.layout import Layout
from sbs_agent import Client, units
from sbs_agent.ui.console import Progress
from sbs_emulator.http.network import Network, running_network
from sbs_emulator.http.origin import EmulatedOrigin, Item
from sbs_emulator.http.players import Played, play
from sbs_emulator.policies.controller.mfg import tables_for
from sbs_emulator.policies.rivals.cooperation import Nearest
from sbs_emulator.scenario import Scenario
from sbs_emulator.scoring import replay
from sbs_emulator.workload.demand import Demand

REQUESTS, OBJECT_BYTES = 4000, 2**17
SECONDS, INTERVALS = 18.0, 72


@dataclass(frozen=True)
class OverHttp:
    """The result of the HTTP run, with what LRU would have saved on the same requests and disks."""

    cells: int
    capacity: float
    played: Played
    lru_saving: float

    def story(self) -> str:
        played = self.played
        verdict = f"{played.wrong:,} were wrong" if played.wrong else "every byte was right"
        disk = units.format_size(self.capacity)
        size = units.format_size(OBJECT_BYTES)
        return f"""\
Then {self.cells} real cells of {disk} and a gateway served {played.requests:,} HTTP requests for objects
of {size}. They ran `offload` tables and kept their misses.
The players checked each response: {verdict}.
The cells' bytes were counted at the origin. LRU's are worked out for the same requests and disks."""

    def comparison(self) -> list[list[str]]:
        savings = {
            "no cache": 0.0,
            "ordinary caches (lru)": self.lru_saving,
            "these cells": self.played.saving,
        }
        sent = {
            name: units.format_size((1 - saving) * self.played.received) for name, saving in savings.items()
        }
        rows = [[name, sent[name], f"{saving:.1%}"] for name, saving in savings.items()]
        return [["over HTTP", "the origin sent", "saved"], *rows]


def run_over_http(layout: Layout, progress: Progress) -> OverHttp:
    scenario = Scenario(Demand(requests=REQUESTS).on(layout), layout, intervals=INTERVALS)
    played = asyncio.run(_play(scenario, progress))
    lru = replay(scenario, Nearest(scenario))
    return OverHttp(layout.cells, scenario.capacity * OBJECT_BYTES, played, lru.net_offload)


async def _play(scenario: Scenario, progress: Progress) -> Played:
    async def before_request(row: int) -> None:
        progress(row, scenario.requests)
        if row == scenario.requests // 3:
            await asyncio.to_thread(_swap, network)

    origin = EmulatedOrigin(Item(OBJECT_BYTES))
    flags = ["--capacity", scenario.capacity * OBJECT_BYTES, "--interval", SECONDS / INTERVALS]
    async with (
        origin.serving() as url,
        running_network(scenario.layout, url, flags, first_tables=tables_for(Layout())) as network,
    ):
        return await play(scenario, origin, network.route, SECONDS, before_request)


def _swap(network: Network) -> None:
    for site in network.fleet.sites:
        with Client(site.agent, timeout=10) as client:
            client.swap(network.tables)
