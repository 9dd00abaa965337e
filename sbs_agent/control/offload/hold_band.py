"""Finds the hold band of `offload` tables: the fractions held at which the control law comes to rest.

A content fills while p* > 0, is discarded while v_Q < 0, and is left alone in between. An interval is long
against the fill rate, so the planner can move a content straight to the band's edge. The edges are computed
once, the lower one for each radio rate. They are stored on a fine logarithmic grid of (mean, x / mean), so
that a tick only has to look them up.
"""

import math
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from sbs_agent.arrays import Flags, Floats, Indices, bracket
from sbs_agent.control.law import barrier_price, download_rate
from sbs_agent.control.unit import STEPS
from sbs_agent.tables import Tables

RATIO_STEPS = 4  # Grid points for each doubling of x / mean. The mean has STEPS of them, like the unit.


class HoldBand:
    """The two edges of the hold band, as grids of fractions held.

    A content is prefetched up to `fill(rate)` and discarded down to `keep`. Read either grid with
    `grid.take(index, mode="clip")`. Its first row holds nothing, and its last stands for all higher means.
    """

    def __init__(self, tables: Tables) -> None:
        self._header = tables.header
        self._ratios = tables.x
        self._overlap = tables.overlap
        self._means = np.array([game.mean_popularity for game in tables.header.games])
        # Storage is reordered to run from the first step above empty up to full.
        self._v_q = np.array([tables.v_q(game)[0, :, -2::-1] for game in range(len(self._means))])
        self._held = 1 - tables.q[::-1]
        self.lowest_ratio = float(tables.x[0])
        self.highest_ratio = float(tables.x[-1])
        self._lowest_mean = float(self._means[0])
        self.keep = self._refine(self._v_q > 0)
        self.width = self.keep.shape[1]
        self.keep[-1] = 1.0  # This way nothing is discarded while the disk has room for everything.
        self.steady_column = int(self.columns(np.clip([1.0], tables.x[0], tables.x[-1]))[0])
        self._fill = lru_cache(maxsize=64)(self._find_fill)

    def fill(self, rate: float) -> Floats:
        return self._fill(round(STEPS * math.log2(max(rate / self._header.rate, 1e-12))))

    def columns(self, ratio: Floats) -> Indices:
        return np.asarray(np.rint(RATIO_STEPS * np.log2(ratio / self.lowest_ratio)), np.intp)

    def index(self, mean: Floats, columns: Indices) -> Indices:
        """Return flat indices into a grid, without clipping them.

        Dividing `mean` by 2 ** (k / STEPS) is then the same as subtracting k * width from the index.
        """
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
        """Return the level at which `going_on` stops being true, interpolated onto the fine grid."""
        levels = self._held[np.logical_and.accumulate(going_on, axis=2).sum(axis=2)]
        for nodes, steps in ((self._means, STEPS), (self._ratios, RATIO_STEPS)):
            axis = steps * np.log2(nodes / nodes[0])
            below, weight = bracket(axis, np.arange(math.ceil(axis[-1]) + 2.0))
            levels = levels[below].T * (1 - weight) + levels[below + 1].T * weight
        levels[0] = 0.0
        # In the game a barely popular content is worth keeping whole, since no neighbour fetched it. But real
        # neighbours fetched it when this cell did, so it gets no more than a more popular content.
        return np.ascontiguousarray(np.minimum.accumulate(levels[::-1])[::-1])


_MADE: WeakKeyDictionary[Tables, HoldBand] = WeakKeyDictionary()


def hold_band_of(tables: Tables) -> HoldBand:
    """Return the hold band of these tables. It is built once, however many controllers use them."""
    if tables not in _MADE:
        _MADE[tables] = HoldBand(tables)
    return _MADE[tables]
