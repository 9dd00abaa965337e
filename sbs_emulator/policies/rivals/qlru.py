"""The rival qLRU-Delta (Neglia, Leonardi, Ricardo and Spyropoulos), in the form that maximises hit ratio.

A cell acts only when its own copy makes the difference: it refreshes a content that no other cell in range
holds. If no cell in range holds the content, each admits it with probability q.
"""

import random
from collections.abc import Sequence

from precompute.topology.layout import Cells
from sbs_agent.ids import ContentId
from sbs_emulator.policies.base import Policy
from sbs_emulator.policies.rivals.lru import lru
from sbs_emulator.scenario import Scenario


class QlruDelta(Policy):
    """An LRU cache in each cell, with admission probability `q`."""

    def __init__(self, scenario: Scenario, q: float) -> None:
        self._caches = lru(scenario, scenario.capacity)
        self._q = q
        self._random = random.Random(0)

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return [content in self._caches[cell] for cell in cells]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        if not served:
            for cell in cells:
                if self._random.random() < self._q:
                    self._caches[cell].access(content, size)
        elif len(holders := [cell for cell in cells if content in self._caches[cell]]) == 1:
            self._caches[holders[0]].access(content, size)
