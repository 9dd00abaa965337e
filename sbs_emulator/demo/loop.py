"""The demo's first act: fit, solve, stream to agents, change the network, solve again and swap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from precompute import Radio, parse_config, solve
from precompute.fit.paper import PaperDraft
from precompute.topology.layout import Layout, scatter
from sbs_agent import Client, Decision, Tables, Tick
from sbs_agent.feeds import Request
from sbs_agent.ui.console import Progress
from sbs_emulator.policies.controller.deciders import InTurn
from sbs_emulator.policies.controller.mfg import MeanField
from sbs_emulator.policies.rivals.cooperation import Nearest
from sbs_emulator.processes.agents import running_agents
from sbs_emulator.reports.results import Results
from sbs_emulator.scenario import Scenario
from sbs_emulator.scoring import replay, total
from sbs_emulator.workload.demand import Demand

CELLS, DISK, LISTED = 8, 30, 60
RADIO = Radio(cell_density=4 / (math.pi * 50**2), radius=50.0)  # Four cells in range, on average.
TILTED_RADIUS = 22.0
# Hours from the start of the stream. The log that the first tables are fitted to comes before it.
LOG_HOURS, TILT_HOUR, SWAP_HOUR, LAST_HOUR = 6, 8, 14, 24
REQUESTS_AN_HOUR, INTERVALS_AN_HOUR = 2500, 10
HOUR = 3600
WATCHED = 0  # The cell whose prefetches are drawn.
SWAPPED, UNSWAPPED, LRU = "agents, with the swap", "the same, with no swap", "ordinary caches (LRU)"


@dataclass(frozen=True)
class Loop:
    """What the first act did. `decisions` are those of the watched cell."""

    layout: Layout
    tilted: Layout
    requests: Sequence[Request]
    first_tables: Tables
    second_tables: Tables
    decisions: Sequence[Decision]
    results: Results

    def story(self) -> str:
        return f"""\
1. Tables were fitted to {LOG_HOURS} hours of a made-up log, and solved: one for each of the top {LISTED}
   contents, and a few for all the rest.
2. Each of {CELLS} cells ran a real agent process on a live stream, and held only what it was told to
   prefetch. A user reached {self.layout.mean_in_range:.1f} cells, so each cell took a part of many contents.
3. At hour {TILT_HOUR} the operator tilted the antennas down to cut interference. A user now reached
   {self.tilted.mean_in_range:.1f} cells, so the parts no longer added up, and the tables were wrong.
4. At hour {SWAP_HOUR} new tables were fitted and solved, and the agents swapped to them as they ran."""

    def comparison(self) -> list[list[str]]:
        """Net offload in each phase. Only the first hour, in which the disks first fill, is left out."""
        rows = [["backhaul saved, net of prefetches", "at first", "after the tilt", "after the swap"]]
        phases = (1, TILT_HOUR), (TILT_HOUR, SWAP_HOUR), (SWAP_HOUR, LAST_HOUR)
        for name, score in self.results.scores.items():
            parts = (
                score.timeline[start * INTERVALS_AN_HOUR : end * INTERVALS_AN_HOUR] for start, end in phases
            )
            rows.append([name, *(f"{total(part).net_offload:.1%}" for part in parts)])
        return rows


class _SwappingMidRun(InTurn):
    """Agents that are given new tables at the hour of the swap. It keeps the watched cell's decisions."""

    def __init__(self, clients: Sequence[Client], tables: Tables) -> None:
        super().__init__(clients)
        self._clients = clients
        self._tables = tables
        self.watched: list[Decision] = []

    def decide(self, ticks: Sequence[Tick]) -> list[Decision]:
        if ticks[0].seq == SWAP_HOUR * INTERVALS_AN_HOUR:
            for client in self._clients:
                client.swap(self._tables)
        decisions = super().decide(ticks)
        self.watched.append(decisions[WATCHED])
        return decisions


def run_loop(progress: Progress | None = None) -> Loop:
    layout = scatter(CELLS, RADIO, seed=1)
    tilted = _within(layout, TILTED_RADIUS)
    hours = LOG_HOURS + LAST_HOUR
    demand = list(Demand(requests=REQUESTS_AN_HOUR * hours, periods=hours).on(layout))

    def between(start: float, end: float) -> list[Request]:
        return [each for each in demand if start <= (each.time or 0.0) / HOUR - LOG_HOURS < end]

    first_tables = _fit_and_solve(between(-LOG_HOURS, 0), layout)
    second_tables = _fit_and_solve(between(TILT_HOUR, SWAP_HOUR), tilted)
    # One layout holds every spot twice. After the tilt, users stand at the second copy of theirs.
    moved = [
        each._replace(client=int(each.client or 0) + len(layout.spots))
        for each in between(TILT_HOUR, LAST_HOUR)
    ]
    requests = between(0, TILT_HOUR) + moved
    scenario = Scenario(
        requests,
        Layout(CELLS, layout.spots + tilted.spots),
        capacity=DISK,
        keeps_misses=False,
        intervals=LAST_HOUR * INTERVALS_AN_HOUR,
    )
    with running_agents(first_tables, CELLS) as clients:
        agents = _SwappingMidRun(clients, second_tables)
        swapped = replay(scenario, MeanField(scenario, agents, first_tables.header.rate), progress)
    scores = {
        SWAPPED: swapped,
        UNSWAPPED: replay(scenario, MeanField.in_process(scenario, first_tables)),
        LRU: replay(scenario, Nearest(scenario)),
    }
    results = Results("the built-in demand model", scenario, scores)
    return Loop(layout, tilted, requests, first_tables, second_tables, agents.watched, results)


def _fit_and_solve(log: Sequence[Request], layout: Layout) -> Tables:
    draft = PaperDraft(Layout(layout.cells, layout.spots), LISTED)
    draft.fit_log(log, DISK, share=1.0, real_sizes=False)
    return solve(parse_config(draft.config))


def _within(layout: Layout, radius: float) -> Layout:
    """The same users, who now reach their nearest cell and any other within `radius`."""
    assert layout.geometry
    links = layout.geometry.links
    reached = np.add.reduceat(links.distance <= radius, links.serving).clip(min=1)
    return Layout(
        layout.cells, tuple(spot[:count] for spot, count in zip(layout.spots, reached, strict=True))
    )
