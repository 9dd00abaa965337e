"""Emulates probes of popularity: the true shares of made-up demand at each cell, with measurement error."""

from collections.abc import Callable

import numpy as np

from precompute.topology.layout import Layout
from sbs_agent import Popularity
from sbs_agent.arrays import Floats, Indices

# A probe names this many times the contents that fit in the cells in range. The rest are never cached.
REACH = 8
MOST_PROBED = 10_000

Truth = Callable[[float], tuple[Indices, Floats]]
"""For a time that never falls, the contents and their shares of the requests, over (cell, content)."""


class Probes:
    """Makes each cell's probe from the true shares.

    Each share is multiplied by 1 + `error` * z, where z is a standard normal drawn afresh for each content,
    cell and tick.
    """

    def __init__(self, truth: Truth, error: float, fitting: float, seed: int) -> None:
        self._truth = truth
        self._error = error
        self._length = min(int(REACH * fitting) + 1, MOST_PROBED)
        self._random = np.random.default_rng([seed, 1])

    def at(self, time: float) -> list[Popularity]:
        """One probe for each cell."""
        contents, shares = self._truth(time)
        probes = []
        for row in shares:
            top = np.argsort(-row, kind="stable")[: min(self._length, np.count_nonzero(row))]
            seen = row[top] * (1 + self._error * self._random.standard_normal(len(top)))
            probes.append(Popularity(contents[top].tolist(), shares=seen.clip(0, 1).tolist()))
        return probes


def nearest_cells(layout: Layout) -> Floats:
    """Return a matrix over (cell, other): the share of the cell's users whose nearest cell is `other`."""
    counts = np.zeros((layout.cells, layout.cells))
    for spot in layout.spots:
        counts[list(spot), spot[0]] += 1
    return np.asarray(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))
