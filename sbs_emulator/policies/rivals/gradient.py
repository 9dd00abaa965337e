"""Online gradient ascent for bipartite caching (Paschos, Destounis, Vigneri and Iosifidis, arXiv:1904.09849).

A request earns min(1, sum of the fractions in range), so its supergradient is 1 at each of those cells
until they serve it in full. Once an interval, each cell adds `step` times its summed supergradients and
projects back onto its disk. Every rise in a fraction is a prefetch.
"""

import numpy as np
from scipy.optimize import brentq

from precompute.topology.layout import Cells
from sbs_agent.arrays import Floats
from sbs_agent.ids import ContentId
from sbs_emulator.policies.rivals.fractions import Placement
from sbs_emulator.scenario import Interval, Scenario


class GradientAscent(Placement):
    """The rival that learns each cell's fractions by projected gradient steps of size `step`."""

    def __init__(self, scenario: Scenario, step: float) -> None:
        super().__init__(scenario)
        self._step = step
        self._misses: list[list[int]] = [[] for _ in self.fractions]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        if served < 1:
            for cell in cells:
                self._misses[cell].append(self.columns[content])

    def on_interval(self, interval: Interval) -> float:
        fetched = 0.0
        for cell, misses in enumerate(self._misses):
            if misses:
                raised = self.fractions[cell].copy()
                np.add.at(raised, misses, self._step)
                misses.clear()
                columns = np.flatnonzero(raised > 0)
                target = project(raised[columns], self.sizes[columns], self.capacity)
                fetched += self.move(cell, columns, target, interval)
        return fetched


def project(point: Floats, sizes: Floats, capacity: float) -> Floats:
    """Return the nearest fractions that fit `capacity`, in the norm weighted by size.

    They are found by lowering every fraction by the same amount, and clipping to [0, 1].
    """

    def lowered(drop: float) -> Floats:
        return np.minimum(np.maximum(point - drop, 0.0), 1.0)

    def excess(drop: float) -> float:
        return float(lowered(drop) @ sizes) - capacity

    return lowered(brentq(excess, 0.0, float(point.max()), xtol=1e-14) if excess(0.0) > 0 else 0.0)
