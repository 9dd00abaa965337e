"""What a cell costs among many, beside what it costs among a few under the same load. Linux only."""

import time
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks.agents import workspace
from benchmarks.speed.loads import EvenLoad, dense_layout
from benchmarks.speed.measure import in_fresh_process
from benchmarks.speed.row import Row
from sbs_agent import Tables
from sbs_emulator import Scenario, replay
from sbs_emulator.policies.controller.deciders import InTurn
from sbs_emulator.policies.controller.mfg import MeanField, tables_for
from sbs_emulator.processes.agents import running_agents

FEW, IN_PROCESS, AS_AGENTS = 16, 1000, 64
TICKS, HEARD, ROOM, ROUNDS = 60, 100, 50, 3

Usage = tuple[float, float]  # CPU seconds, and bytes of memory.


def _scenario(cells: int) -> Scenario:
    layout = dense_layout(cells)
    return Scenario(EvenLoad(layout, TICKS, HEARD), layout, capacity=ROOM, intervals=TICKS)


def _in_process(cells: int, path: Path) -> Usage:
    """The whole replay's CPU time and the resident memory it adds, so emulated disks and users count too."""
    tables, warm_up, scenario = Tables.load(path), _scenario(FEW), _scenario(cells)
    # This takes the first-use costs. It stays alive, or the cells measured would reuse its memory.
    first = MeanField.in_process(warm_up, tables)
    replay(warm_up, first)
    resident, started = psutil.Process().memory_info().rss, time.process_time()
    policy = MeanField.in_process(scenario, tables)
    replay(scenario, policy)
    return time.process_time() - started, psutil.Process().memory_info().rss - resident


def _as_agents(cells: int, path: Path) -> Usage:
    """The agents' own CPU time after start-up, and their proportional set sizes at the end."""
    tables, scenario = Tables.load(path), _scenario(cells)
    with running_agents(tables, cells, ["--keeps-misses"]) as clients:
        for client in clients:
            client.status()
        agents = psutil.Process().children()
        if len(agents) != cells:
            raise RuntimeError(f"found {len(agents)} processes for {cells} agents")
        started = _cpu_seconds(agents)
        replay(scenario, MeanField(scenario, InTurn(clients), tables.header.rate))
        return _cpu_seconds(agents) - started, sum(agent.memory_full_info().pss for agent in agents)


def _cpu_seconds(processes: list[psutil.Process]) -> float:
    return sum(times.user + times.system for times in map(psutil.Process.cpu_times, processes))


def _compare(what: str, measure: Callable[[int, Path], Usage], cells: int, tables: Path) -> Iterator[Row]:
    runs = [[in_fresh_process(measure, count, tables) for count in (FEW, cells)] for _ in range(ROUNDS)]
    small, large = np.median(runs, axis=0)
    columns = ("CPU per cell and tick", "ms", 1e3 / TICKS), ("memory per cell", "MB", 1e-6)
    for (name, unit, scale), of_few, of_many in zip(columns, small, large, strict=True):
        few, many = scale * of_few / FEW, scale * of_many / cells
        figures = f"{many:.3g} {unit}", f"{FEW}: {few:.3g} {unit}", f"{many / few:.2f} times"
        yield Row(f"{cells:,} {what}: {name}", *figures)


def rows() -> Iterator[Row]:
    with workspace(tables_for(dense_layout())) as folder:
        yield from _compare("cells in process", _in_process, IN_PROCESS, folder / "tables.npz")
        yield from _compare("agent processes", _as_agents, AS_AGENTS, folder / "tables.npz")
