"""Algorithm 1 on `paper` tables: integrate Proposition 1 over the interval."""

import math

import numpy as np

from sbs_agent.arrays import Floats
from sbs_agent.control.law import barrier_price, download_rate
from sbs_agent.control.plan import CellState, Feedback, enforce
from sbs_agent.tables import Tables

STEPS_PER_PERIOD = 64  # About as fine as the solver's own steps.
MAX_STEPS = 128  # Bounds a tick that spans many periods.


class HorizonPlanner:
    stationary = False
    horizons = 0.0, 0.0  # The game itself models how x moves.

    def __init__(self, tables: Tables, period: float) -> None:
        self._tables = tables
        self._period = period
        games = tables.header.games
        self._listed = tables.header.listed
        self._size = np.array([game.size for game in games])
        self._storage = np.array([game.storage for game in games])
        means = np.array([game.mean_popularity for game in games[self._listed :]])
        self._class_edges = np.sqrt(means[:-1] * means[1:])

    def plan(self, cell: CellState, feedback: Feedback) -> tuple[Floats, Floats]:
        time = cell.time
        dt = cell.dt
        tables = self._tables
        header = self._tables.header
        x = cell.forecast.x
        games = self._listed + np.searchsorted(self._class_edges, cell.forecast.mean)
        games[cell.listed] = range(self._listed)
        has_table = games < len(self._size)
        games *= has_table
        size, storage = (np.where(has_table, sizes[games], 1.0) for sizes in (self._size, self._storage))
        horizon = float(tables.t[-1])
        start = horizon * (time % self._period) / self._period
        span = horizon * dt / self._period
        # The live backhaul, in the game's units. The tables say nothing of more than the nominal one.
        with np.errstate(over="ignore"):
            live = cell.budget / span * size / np.maximum(cell.size, 1e-30)
        backhaul = np.minimum(live, header.backhaul)
        most = np.minimum(storage / size, 1.0)
        steps = min(math.ceil(STEPS_PER_PERIOD * dt / self._period), MAX_STEPS)
        step = span / steps
        held = cell.held
        prefetch = np.zeros_like(x)
        shed = header.discard_rate * step / size
        for n in range(steps):
            t = (start + (n + 0.5) * step) % horizon
            v_q, overlap = tables.look_up(games, t, x, 1 - held * size / storage)
            price = barrier_price(overlap, cell.rate, x)
            p_star = np.minimum(download_rate(backhaul, price, v_q) / size, 1.0) * has_table
            gained = np.clip(most - held + shed, 0, p_star * step)
            prefetch += gained
            held = np.maximum(held + gained - shed, 0.0)
        if dt > self._period:  # Most bytes would come and go within the interval, and serve nobody.
            prefetch = np.maximum(held - cell.held, 0)
        # A decision discards first, so it cannot discard what it has yet to fetch.
        discard = np.clip(cell.held + prefetch - held, 0, cell.held)
        prefetch = np.minimum(prefetch, np.maximum(most - cell.held + discard, 0))
        return enforce(cell, discard, prefetch, x * v_q)
