"""Where the control law comes to rest in `offload` tables.

An interval is long against the fill rate, so Algorithm 1 ends at an edge of the hold band: a content
fills while p* > 0, and is discarded while v_Q < 0. Both edges are found once for each radio rate, and
laid on a fine logarithmic grid of (mean, x / mean), which a tick only has to index.
"""

import math
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from sbs_agent.arrays import Flags, Floats, Indices, bracket
from sbs_agent.control.law import barrier_price, download_rate
from sbs_agent.control.unit import STEPS
from sbs_agent.tables import Tables

RATIO_STEPS = 4  # Grid points for each doubling of x / mean. The mean has the STEPS of the unit.


class HoldBand:
    """`keep` and `fill(rate)` are grids of fractions held.

    Read them by `grid.take(index, mode="clip")`: the first row is empty, and the last stands for all above.
    """

    def __init__(self, tables: Tables) -> None:
        self._header = tables.header
        self._ratios = tables.x
        self._overlap = tables.overlap
        self._means = np.array([game.mean_popularity for game in tables.header.games])
        # From the first step above empty, up to full.
        self._v_q = np.array([tables.v_q(game)[0, :, -2::-1] for game in range(len(self._means))])
        self._held = 1 - tables.q[::-1]
        self.lowest_ratio = float(tables.x[0])
        self.highest_ratio = float(tables.x[-1])
        self._lowest_mean = float(self._means[0])
        self.keep = self._refine(self._v_q > 0)
        self.width = self.keep.shape[1]
        self.keep[-1] = 1.0  # Storage that nobody else wants is never given up.
        self.steady_column = int(self.columns(np.clip([1.0], tables.x[0], tables.x[-1]))[0])
        self._fill = lru_cache(maxsize=64)(self._find_fill)

    def fill(self, rate: float) -> Floats:
        return self._fill(round(STEPS * math.log2(max(rate / self._header.rate, 1e-12))))

    def columns(self, ratio: Floats) -> Indices:
        return np.asarray(np.rint(RATIO_STEPS * np.log2(ratio / self.lowest_ratio)), np.intp)

    def index(self, mean: Floats, columns: Indices) -> Indices:
        """Flat and unclipped, so that dividing `mean` by 2 ** (k / STEPS) is subtracting k * width."""
        index: Indices = np.rint(STEPS * np.log2(mean / self._lowest_mean)).astype(np.intp)
        index *= self.width
        index += columns
        return index

    def _find_fill(self, rate_step: int) -> Floats:
        header = self._header
        x = self._means[:, None, None] * self._ratios[:, None]
        weight = header.barrier_weight * header.backhaul
        price = barrier_price(self._overlap[..., None], 2 ** (rate_step / STEPS), x, weight)
        return self._refine(download_rate(header.backhaul, price, self._v_q) > 0)

    def _refine(self, going_on: Flags) -> Floats:
        """The last level up to which `going_on` holds, interpolated over (mean, ratio)."""
        levels = self._held[np.logical_and.accumulate(going_on, axis=2).sum(axis=2)]
        for nodes, steps in ((self._means, STEPS), (self._ratios, RATIO_STEPS)):
            axis = steps * np.log2(nodes / nodes[0])
            below, weight = bracket(axis, np.arange(math.ceil(axis[-1]) + 2.0))
            levels = levels[below].T * (1 - weight) + levels[below + 1].T * weight
        levels[0] = 0.0
        # In the game a barely popular content is worth keeping whole, since no neighbour fetched it. Real
        # neighbours fetched it when we did, so it gets no more than a more popular content.
        return np.ascontiguousarray(np.minimum.accumulate(levels[::-1])[::-1])


_MADE: WeakKeyDictionary[Tables, HoldBand] = WeakKeyDictionary()


def hold_band_of(tables: Tables) -> HoldBand:
    """Made once for each `Tables`, however many controllers use them."""
    if tables not in _MADE:
        _MADE[tables] = HoldBand(tables)
    return _MADE[tables]
