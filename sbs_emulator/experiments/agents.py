"""The paper's reference scenario, with every prefetch decided by a real agent process."""

from collections.abc import Sequence
from itertools import count

import numpy as np
from msgspec.structs import replace

from precompute import solve
from precompute.config import PaperConfig
from precompute.games.paper import time_steps
from sbs_agent import Client, Popularity, Storage, Tick
from sbs_agent.arrays import Floats
from sbs_emulator.experiments.comparison import Comparison, Variant, compare
from sbs_emulator.processes.agents import running_agents

NETWORKS = 100


def compare_through_agents(agents: int, seed: int) -> Comparison:
    """Agent k runs cell k of every network. A network is one content to it, so one tick serves them all."""
    variant = Variant()
    config = variant.config()
    config = replace(config, content=tuple(replace(config.content[0], id=n) for n in range(NETWORKS)))
    with running_agents(solve(config), agents, ["--period", str(config.horizon)]) as clients:
        return compare(variant, seed, _AskingAgents(config, clients), (NETWORKS, agents))


class _AskingAgents:
    """A policy of `cells.simulate` that turns each step into one tick for each agent."""

    def __init__(self, config: PaperConfig, clients: Sequence[Client]) -> None:
        self._clients = clients
        self._content = config.content[0]
        self._rate = config.nominal_rate
        self._dt = config.horizon / time_steps(config)
        self._seq = count(1)

    def __call__(self, t: float, x: Floats, q: Floats) -> Floats:
        content = self._content
        ids = list(range(len(x)))
        held = (1 - q) * content.storage / content.size
        seq = next(self._seq)
        fractions = np.zeros_like(x)
        for cell, client in enumerate(self._clients):
            tick = Tick(
                seq=seq,
                time=t - self._dt / 2,  # `t` is the middle of the step.
                dt=self._dt,
                storage=Storage(len(ids), ids, held[:, cell].tolist()),
                popularity=Popularity(ids, x[:, cell].clip(0, 1).tolist()),
                rate=self._rate,
            )
            prefetch = client.tick(tick).prefetch
            fractions[np.array(prefetch.ids, np.intp), cell] = prefetch.fractions
        return fractions * content.size / self._dt
