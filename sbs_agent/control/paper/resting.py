"""The fraction of a content at which the law of `paper` tables comes to rest.

A content fills while L p* is above the discard rate e, so it rests where the two are equal. No decision is
read from these levels. They serve to choose the unit of popularity, and to tell when tables cache nothing.
"""

from weakref import WeakKeyDictionary

import numpy as np

from sbs_agent.arrays import Floats, Indices
from sbs_agent.control.law import barrier_price, download_rate
from sbs_agent.tables import Tables

POINTS = 97  # Of x. They run from a quarter of the tables' lowest x up to 1, evenly on a logarithmic scale.


class RestingLevels:
    """The levels of every game halfway to the horizon, at the nominal rate and backhaul."""

    def __init__(self, tables: Tables) -> None:
        header = tables.header
        self._lowest = min(float(tables.x[0]), 1.0) / 4
        x = np.geomspace(self._lowest, 1, POINTS)[:, None]
        # The last row stays empty. It stands for contents that have no game.
        self._levels = np.zeros((len(header.games) + 1, POINTS))
        for number, game in enumerate(header.games):
            v_q, overlap = tables.look_up(np.array([number]), float(tables.t[-1]) / 2, x, tables.q)
            download = download_rate(header.backhaul, barrier_price(overlap, header.rate, x), v_q)
            filling = np.trapezoid(1.0 * (download > header.discard_rate), tables.q)
            self._levels[number] = np.minimum(filling * game.storage / game.size, 1.0)
        self._levels[:, 0] = 0.0

    def at(self, games: Indices, x: Floats) -> Floats:
        position = 1 - np.log(np.clip(x, self._lowest, 1.0)) / np.log(self._lowest)
        nodes: Indices = games * POINTS + np.rint(position * (POINTS - 1)).astype(np.intp)
        return self._levels.take(nodes)


_MADE: WeakKeyDictionary[Tables, RestingLevels] = WeakKeyDictionary()


def resting_levels(tables: Tables) -> RestingLevels:
    """The levels are worked out once for each `Tables`, however many controllers use them."""
    if tables not in _MADE:
        _MADE[tables] = RestingLevels(tables)
    return _MADE[tables]
