"""Algorithm 1 of Kim et al., on `paper` tables.

For each content the planner looks up v_Q and the overlap I, puts them into Proposition 1 with the live x, Q,
R and B, and moves Q by dQ = (e - L p) dt. It repeats this in small steps over the interval.

Tables for a real catalogue also have a unit of popularity. The law then takes x = share / unit, at most 1.
"""

import math

import numpy as np

from sbs_agent.arrays import Flags, Floats, Indices
from sbs_agent.control import tuning
from sbs_agent.control.law import barrier_price, download_rate
from sbs_agent.control.paper.listed import ListedShares
from sbs_agent.control.paper.resting import resting_levels
from sbs_agent.control.plan import CellState, Feedback, enforce
from sbs_agent.control.unit import Unit, fit_step, unit_at
from sbs_agent.tables import Tables

STEPS_PER_PERIOD = 64  # About as fine as the solver's own steps.
STEPS_WITH_UNIT = 16  # A real catalogue has thousands of contents, and its games fill more slowly.
MAX_STEPS = 128  # Bounds a tick that spans many periods.


class PaperPlanner:
    stationary = False

    def __init__(self, tables: Tables, unit: Unit) -> None:
        self._tables = tables
        self._unit = unit
        header = tables.header
        self._size = np.array([game.size for game in header.games])
        self._storage = np.array([game.storage for game in header.games])
        self._listed_shares = ListedShares(header)

    @property
    def unit(self) -> float | None:
        unit = self._tables.header.unit
        return self._unit.share if isinstance(unit, str) else unit

    @property
    def horizon(self) -> float:
        if self.unit is None:  # The game itself models how x moves.
            return 0.0
        return tuning.AHEAD / (self.unit * float(self._tables.x[0]))

    def plan(self, cell: CellState, feedback: Feedback) -> tuple[Floats, Floats]:
        header = self._tables.header
        share = cell.forecast.x
        in_demand = np.ones(len(share), bool)
        if header.unit:
            share = self._listed_shares.blend(share, cell, feedback)
            in_demand = cell.forecast.evidence >= 1  # Most contents that were asked for once never are again.
            in_demand[cell.listed] = in_demand[cell.announced] = True
        in_demand[cell.unavailable] = False
        if header.unit == "auto":
            self._find_unit(cell, share, in_demand)
        x = cell.in_unit(share, self.unit)
        discard_rate = np.full(len(x), header.discard_rate)
        if header.cold_discard_rate is not None:
            discard_rate[x < self._tables.x[0]] = header.cold_discard_rate
        return self._integrate(cell, games_of(self._tables, cell, self.unit), x * in_demand, discard_rate)

    def _find_unit(self, cell: CellState, share: Floats, in_demand: Flags) -> None:
        """Choose the unit at which the levels where the law comes to rest just fill the disk.

        The levels are those at the nominal rate and backhaul. Otherwise the unit would undo the effect of
        the live R and B on the law.
        """
        tables = self._tables
        levels = resting_levels(tables)
        games = games_of(tables, cell, self.unit)

        def at_rest(step: int) -> Floats:
            x = cell.in_unit(share, unit_at(step))
            staying: Floats = cell.held * (x >= tables.x[0])  # What is held stays, unless it has gone cold.
            return np.maximum(levels.at(games, x) * in_demand, staying)

        self._unit.step, _ = fit_step(at_rest, self._unit.step, cell.capacity, cell.size)

    def _integrate(
        self, cell: CellState, games: Indices, x: Floats, discard_rate: Floats
    ) -> tuple[Floats, Floats]:
        tables = self._tables
        dt = cell.dt
        has_table = games < len(self._size)
        games = games * has_table
        size, storage = (np.where(has_table, sizes[games], 1.0) for sizes in (self._size, self._storage))
        horizon = float(tables.t[-1])
        start = horizon * (cell.time % cell.period) / cell.period
        span = horizon * dt / cell.period
        # The live backhaul, in the game's units. The tables say nothing of more than the nominal one.
        with np.errstate(over="ignore"):
            live = cell.budget / span * size / np.maximum(cell.size, 1e-30)
        backhaul = np.minimum(live, tables.header.backhaul)
        most = np.minimum(storage / size, 1.0)
        pace = STEPS_WITH_UNIT if tables.header.unit else STEPS_PER_PERIOD
        steps = min(math.ceil(pace * dt / cell.period), MAX_STEPS)
        step = span / steps
        held = cell.held
        prefetch = np.zeros_like(x)
        shed = discard_rate * step / size
        for n in range(steps):
            t = (start + (n + 0.5) * step) % horizon
            v_q, overlap = tables.look_up(games, t, x, 1 - held * size / storage)
            price = barrier_price(overlap, cell.rate, x)
            p_star = np.minimum(download_rate(backhaul, price, v_q) / size, 1.0) * has_table
            gained = np.clip(most - held + shed, 0, p_star * step)
            prefetch += gained
            held = np.maximum(held + gained - shed, 0.0)
        if dt > cell.period:  # Most bytes would come and go within the interval, and serve nobody.
            prefetch = np.maximum(held - cell.held, 0)
        # A decision discards first, so it cannot discard what it has yet to fetch.
        discard = np.clip(cell.held + prefetch - held, 0, cell.held)
        prefetch = np.minimum(prefetch, np.maximum(most - cell.held + discard, 0))
        return enforce(cell, discard, prefetch, x * v_q)


def games_of(tables: Tables, cell: CellState, unit: float | None) -> Indices:
    """Each content's own game if it is listed, or else the class nearest to its mean.

    Where there are no classes, an unlisted content gets an index past the last game.
    """
    header = tables.header
    means = np.array([game.mean_popularity for game in header.games[header.listed :]])
    edges = np.sqrt(means[:-1] * means[1:])
    games = header.listed + np.searchsorted(edges, cell.in_unit(cell.forecast.mean, unit))
    games[cell.listed] = np.arange(len(cell.listed))
    return games
