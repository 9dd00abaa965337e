"""Where each cell sits on the circle of stripes, so that cells which share users keep different ones.

Two cells that each keep an arc of length y round their offsets, d apart, both hold max(y - d, 0). Over the
lengths up to 1/2 that averages to a multiple of (1/2 - d)^2, which for any number of cells is least when
they are evenly spaced. The plan anneals its sum over the pairs of cells, weighted by the users they share.
"""

from itertools import chain, pairwise

import numpy as np
from scipy import sparse

from precompute.topology.layout import Layout
from sbs_agent.arrays import Floats, Indices

PLACES = 120  # Offsets are multiples of 1/120, so that up to six cells can be spaced exactly.
# Sweeps over all the cells: as many as MOVES allows, which takes a few seconds, within these bounds.
MOVES, LEAST_SWEEPS, MOST_SWEEPS = 100_000, 10, 300
# Temperatures, against a cell's weighted mean of (1/2 - d)^2: from moving freely down to frozen.
HOT, COLD = 1e-2, 1e-4


def plan_offsets(layout: Layout) -> list[float]:
    """Each cell's offset in [0, 1). The same layout always gives the same plan."""
    steps = np.arange(PLACES) / PLACES
    overlap = (np.abs(steps[:, None] - steps) - 1 / 2) ** 2
    sharing = _sharing(layout)
    linked = [
        (cell, others, spots / spots.sum()) for cell, (others, spots) in enumerate(sharing) if len(others)
    ]
    places = np.zeros(layout.cells, np.intp)
    rng = np.random.default_rng(0)
    sweeps = min(max(MOVES // layout.cells, LEAST_SWEEPS), MOST_SWEEPS)
    for temperature in [*np.geomspace(HOT, COLD, sweeps), 0.0, 0.0]:
        # The least of cost less Gumbel noise is a draw from the Boltzmann distribution.
        noises = temperature * rng.gumbel(size=(len(linked), PLACES))
        for (cell, others, weights), noise in zip(linked, noises, strict=True):
            places[cell] = (weights @ overlap[places[others]] - noise).argmin()
    return [place / PLACES for place in places.tolist()]


def neighbours_of(layout: Layout) -> list[list[int]]:
    """For each cell, those that share users with it, most shared first."""
    return [others[np.lexsort((others, -spots))].tolist() for others, spots in _sharing(layout)]


def _sharing(layout: Layout) -> list[tuple[Indices, Floats]]:
    """For each cell, the others that share spots with it, and how many each shares."""
    cells = np.fromiter(chain.from_iterable(layout.spots), np.intp)
    starts = np.cumsum([0, *map(len, layout.spots)])
    in_range = sparse.csr_array((np.ones(len(cells)), cells, starts), (len(layout.spots), layout.cells))
    shared = sparse.csr_array(in_range.T @ in_range)
    sharing = []
    for cell, (start, end) in enumerate(pairwise(shared.indptr)):
        others = shared.indices[start:end].astype(np.intp)
        sharing.append((others[others != cell], shared.data[start:end][others != cell]))
    return sharing
