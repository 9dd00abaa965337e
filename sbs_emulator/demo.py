"""The whole path in one run: solve, start agents, stream requests, swap tables, compare."""

from dataclasses import dataclass

from sbs_agent import Client, Tables
from sbs_agent.console import Progress
from sbs_emulator.demand import Demand
from sbs_emulator.fleet import running_agents
from sbs_emulator.layout import SINGLE_CELL, scatter
from sbs_emulator.policies.lru import NearestLru
from sbs_emulator.policies.mfg import MeanField, tables_for
from sbs_emulator.replay import Score, replay
from sbs_emulator.scenario import Interval, Scenario

CELLS, CELLS_IN_RANGE, INTERVALS, SWAP_AT = 8, 3.0, 300, 120


@dataclass(frozen=True)
class Demo:
    scenario: Scenario
    tables: Tables
    scores: dict[str, Score]


class _SwappingMidRun(MeanField):
    def __init__(self, scenario: Scenario, clients: list[Client], tables: Tables) -> None:
        super().__init__(scenario, clients)
        self._clients, self._tables = clients, tables

    def on_interval(self, interval: Interval) -> float:
        if interval.number == SWAP_AT:
            for client in self._clients:
                client.swap(self._tables)
        return super().on_interval(interval)


def run_demo(progress: Progress | None = None) -> Demo:
    """Agents start on tables that ignore their neighbours, and are swapped to those that see them."""
    layout = scatter(CELLS, CELLS_IN_RANGE, seed=1)
    scenario = Scenario(Demand(layout), layout, keeps_misses=False, intervals=INTERVALS)
    tables = tables_for(layout)
    with running_agents(tables_for(SINGLE_CELL), CELLS) as clients:
        ours = replay(scenario, _SwappingMidRun(scenario, clients, tables), progress)
    return Demo(scenario, tables, {"mfg": ours, "lru": replay(scenario, NearestLru(scenario))})
