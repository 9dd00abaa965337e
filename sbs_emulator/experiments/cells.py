"""Networks of N cells that each prefetch one content, simulated off the solver's grid.

Cell k pays for the overlap that the others in its network really cause,

    I_k = n / (C N_r) * (the mean of p over the other N - 1 cells)

which is the paper's sum over cells when N = n + 1, and the mean field when N is large.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from precompute.config import PaperConfig
from precompute.games.paper import time_steps
from sbs_agent.arrays import Floats
from sbs_agent.control.law import barrier_price, download_rate
from sbs_agent.tables import Tables

Policy = Callable[[float, Floats, Floats], Floats]
"""The download rate L p, given the time, the popularity that each cell believes, and its Q / C."""

MISPREDICTION_MEAN, MISPREDICTION_SD = 0.2, 0.001


def table_policy(tables: Tables) -> Policy:
    """Proposition 1 on the first game of a table file, as the agent evaluates it."""

    def download(t: float, x: Floats, q: Floats) -> Floats:
        v_q, overlap = tables.look_up(np.zeros(1, np.intp), t, x, q)
        return download_rate(tables.header.backhaul, barrier_price(overlap, tables.header.rate, x), v_q)

    return download


def baseline_policy(config: PaperConfig) -> Policy:
    """The paper's rival, which follows popularity and ignores overlap."""
    rate = config.nominal_rate
    return lambda t, x, q: np.maximum(config.backhaul - 1 / (1 + rate * x), 0.0)


def random_policy(config: PaperConfig, seed: int) -> Policy:
    random = np.random.default_rng([seed, 1])
    return lambda t, x, q: random.uniform(0, config.backhaul, x.shape)


def never_cache(t: float, x: Floats, q: Floats) -> Floats:
    return np.zeros_like(x)


@dataclass(frozen=True)
class Run:
    """Each array runs over networks first."""

    running_cost: Floats  # Per cell, accumulated up to each time.
    cost: Floats  # Per cell, with the terminal cost.
    overlap_per_storage: Floats
    first_cell_overlap: Floats  # During each step.
    final_q: Floats  # Q / C of each cell.


def simulate(
    config: PaperConfig, policy: Policy, networks: int, cells: int, seed: int, *, mispredict: bool = False
) -> Run:
    """Run the config's first content. One seed gives every policy the same cells and the same demand."""
    content = config.content[0]
    steps = time_steps(config)
    dt = config.horizon / steps
    shape = (networks, cells)
    demand = np.random.default_rng([seed, 0])
    errors = np.random.default_rng([seed, 2])
    crowding = config.others_in_range / (config.equally_popular * content.size * content.storage)
    x = np.full(shape, content.start)
    q = np.clip(demand.normal(config.initial_q.mean, config.initial_q.sd, shape), 0, 1)
    paid, overlaps, used, first = np.zeros((4, networks, steps))
    for n in range(steps):
        believed = x + errors.normal(MISPREDICTION_MEAN, MISPREDICTION_SD, shape) if mispredict else x
        most = np.minimum(config.discard_rate + q * content.storage / dt, content.size)
        download = np.minimum(policy((n + 0.5) * dt, believed, q), most)
        overlap = crowding * (download.sum(axis=1, keepdims=True) - download) / (cells - 1)
        next_q = np.clip(q + (config.discard_rate - download) * dt / content.storage, 0, 1)
        held = 1 - (q + next_q) / 2
        barrier = -np.log(config.backhaul - download) * barrier_price(overlap, config.nominal_rate, x)
        paid[:, n] = dt * (barrier + config.storage_weight * held).mean(axis=1)
        overlaps[:, n] = overlap.mean(axis=1)
        first[:, n] = overlap[:, 0]
        used[:, n] = content.storage * held.mean(axis=1)
        x = _move_popularity(config, x, dt, demand)
        q = next_q
    running = np.pad(paid.cumsum(axis=1), ((0, 0), (1, 0)))
    terminal = config.terminal_weight * (q**config.terminal_power).mean(axis=1)
    return Run(running, running[:, -1] + terminal, overlaps.sum(axis=1) / used.sum(axis=1), first, q)


def _move_popularity(config: PaperConfig, x: Floats, dt: float, random: np.random.Generator) -> Floats:
    """An exact Ornstein-Uhlenbeck step, reflected at the ends of `x_range`."""
    r = config.reversion
    mean = config.content[0].mean_popularity
    (low, high) = config.x_range
    sd = config.volatility * math.sqrt(-math.expm1(-2 * r * dt) / (2 * r) if r else dt)
    moved = mean + (x - mean) * math.exp(-r * dt) + sd * random.standard_normal(x.shape)
    return np.asarray(high - np.abs(high - low - np.abs(moved - low)))
