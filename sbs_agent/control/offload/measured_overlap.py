"""Measures how often one more byte would have helped this cell's users, to correct the hold band.

The tables assume the overlap of an average cell. A cell at the edge of a cluster has fewer neighbours than
that, and one in the middle has more. The `missed` field of requests shows the real chance that a byte helps,
and it is measured for each band of the fraction held. That chance multiplies a byte's popularity, so each
band is shifted along the tables' axis of popularity by the ratio of the measured chance to the tables'.
"""

from itertools import pairwise

import numpy as np

from sbs_agent.arrays import Floats
from sbs_agent.control import tuning
from sbs_agent.control.plan import Feedback
from sbs_agent.control.unit import STEPS

# The edges of the bands. With k cells in range, one more byte stops helping when each holds 1 / k.
EDGES = np.array([0, 1 / 8, 1 / 6, 1 / 5, 1 / 4, 1 / 3, 1 / 2, 1])
BANDS = len(EDGES) - 1
# A level at an edge counts for the band above. The slack is less than one step of the tables' grid.
EDGE_SLACK = 0.01


class MeasuredOverlap:
    """Fading counts for each band of the fraction held.

    `heard` counts how often a content in the band was requested in an interval, and `missing` estimates how
    many of those times a given request missed.
    """

    def __init__(self) -> None:
        self.heard: Floats = np.zeros(BANDS)
        self.missing: Floats = np.zeros(BANDS)

    def learn(self, feedback: Feedback, missed: Floats) -> None:
        held = feedback.began_with
        telling = ((feedback.heard >= 1) & (held > 0) & (held < 1 - EDGE_SLACK)).nonzero()[0]
        bands = EDGES.searchsorted(held[telling] + EDGE_SLACK) - 1
        # `missed` is a sum, so it shows only whether any request missed. Estimate the share that did.
        chance = ((self.missing + 1) / (self.heard + 2))[bands]
        missing = (
            (missed[telling] > tuning.LEAST_MISS) * chance / (1 - (1 - chance) ** feedback.heard[telling])
        )
        observations = np.bincount(bands, minlength=BANDS)
        fade = 0.5 ** (BANDS * observations / tuning.MEMORY)
        self.heard = fade * self.heard + observations
        self.missing = fade * self.missing + np.bincount(bands, missing, BANDS)

    def correct(self, grid: Floats, steady_column: int) -> Floats:
        """Return a `HoldBand` grid with each band shifted to where the measured chance puts it."""
        worth_holding = grid[:, steady_column].searchsorted((EDGES[:-1] + EDGES[1:]) / 2)
        implied = 2 ** ((worth_holding[0] - worth_holding) / STEPS)
        chances = (self.missing + tuning.TRUST_AFTER * implied) / (self.heard + tuning.TRUST_AFTER)
        shifts = np.rint(STEPS * np.log2(chances / implied)).astype(np.intp)
        if not shifts.any():
            return grid
        levels = np.zeros_like(grid)
        rows = np.arange(len(grid))
        for shift, (low, high) in zip(shifts, pairwise(EDGES), strict=True):
            levels += grid[:-1].take(rows + shift, axis=0, mode="clip").clip(low, high) - low
        levels[0] = grid[0]
        levels[-1] = grid[-1]
        return levels
