"""The whole path in one run: solve, start agents, stream requests, swap tables, compare."""

import math

from precompute import Radio
from precompute.layout import Layout, scatter
from sbs_agent import Client, Tables
from sbs_agent.console import Progress
from sbs_emulator.demand import Demand
from sbs_emulator.fleet import running_agents
from sbs_emulator.policies.cooperation import Nearest
from sbs_emulator.policies.deciders import InTurn
from sbs_emulator.policies.mfg import MeanField, tables_for
from sbs_emulator.results import Results
from sbs_emulator.scenario import Interval, Scenario
from sbs_emulator.scoring import replay, total

CELLS, INTERVALS, SWAP_AT = 8, 300, 120
RADIO = Radio(cell_density=3 / (math.pi * 50**2), radius=50.0)  # Three cells in range, on average.
STORY = f"""\
Each of the {CELLS} cells ran a real agent process. The agents began on tables that ignore
their neighbours. Mid-run, with no restart, they were swapped to tables that let cells
with overlapping coverage hold different parts of the popular contents.
Savings are net of all that was prefetched, including the burst that follows the swap."""
_ROWS = {
    "mfg": "this controller (mfg)",
    "mfg, no swap": "the same, with no swap",
    "lru": "ordinary caches (lru)",
}


class _SwappingMidRun(MeanField):
    def __init__(self, scenario: Scenario, clients: list[Client], tables: Tables) -> None:
        super().__init__(scenario, InTurn(clients), tables.header.rate)
        self._clients = clients
        self._tables = tables

    def on_interval(self, interval: Interval) -> float:
        if interval.number == SWAP_AT:
            for client in self._clients:
                client.swap(self._tables)
        return super().on_interval(interval)


def run_demo(progress: Progress | None = None) -> Results:
    """Agents start on tables that ignore their neighbours, and are swapped to those that see them."""
    layout = scatter(CELLS, RADIO, seed=1)
    scenario = Scenario(Demand().on(layout), layout, keeps_misses=False, intervals=INTERVALS)
    tables = tables_for(layout)
    first_tables = tables_for(Layout())
    with running_agents(first_tables, CELLS) as clients:
        ours = replay(scenario, _SwappingMidRun(scenario, clients, tables), progress)
    unswapped = replay(scenario, MeanField.in_process(scenario, first_tables))
    scores = {"mfg": ours, "mfg, no swap": unswapped, "lru": replay(scenario, Nearest(scenario))}
    return Results("the built-in demand model", scenario, scores, tables, SWAP_AT)


def comparison(results: Results) -> list[list[str]]:
    """Net offload either side of the swap. The caches' first filling is left out."""
    rows = [["backhaul traffic saved", "before the swap", "after the swap"]]
    for name, score in results.scores.items():
        parts = score.timeline[SWAP_AT // 2 : SWAP_AT], score.timeline[SWAP_AT:]
        rows.append([_ROWS[name], *(f"{total(part).net_offload:.1%}" for part in parts)])
    return rows
