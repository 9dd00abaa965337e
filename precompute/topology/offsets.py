"""Plans each cell's offset, so that cells which share users keep different stripes of a content.

Picture a content's stripes on a circle of length 1. Each cell keeps an arc centred on its offset. If two
cells keep arcs of length y, and their offsets are d apart, they duplicate max(y - d, 0). Averaged over
lengths up to 1/2, that is a multiple of (1/2 - d)^2. For any number of cells, the sum over pairs is least
when the cells are evenly spaced. The plan minimises that sum by simulated annealing, with each pair weighted
by the users that it shares.
"""

from itertools import chain, pairwise

import numpy as np
from scipy import sparse

from precompute.topology.layout import Layout
from sbs_agent.arrays import Floats, Indices

PLACES = 120  # Offsets are multiples of 1/120, so that up to six cells can be spaced exactly.
# A sweep moves every cell once. Within these bounds, the annealing makes as many sweeps as MOVES allows,
# which takes a few seconds.
MOVES, LEAST_SWEEPS, MOST_SWEEPS = 100_000, 10, 300
# The first and last temperatures, on the scale of a cell's weighted mean of (1/2 - d)^2. Cells move freely at
# HOT, and are frozen at COLD.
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
        # Subtracting Gumbel noise from the costs and taking the least samples the Boltzmann distribution.
        noises = temperature * rng.gumbel(size=(len(linked), PLACES))
        for (cell, others, weights), noise in zip(linked, noises, strict=True):
            places[cell] = (weights @ overlap[places[others]] - noise).argmin()
    return [place / PLACES for place in places.tolist()]


def neighbours_of(layout: Layout) -> list[list[int]]:
    """For each cell, list the cells that share users with it, starting with the one that shares most."""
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
