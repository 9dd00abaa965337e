"""Least recently used, with each user asking the nearest cell alone."""

from collections import OrderedDict
from collections.abc import Sequence

from precompute.layout import Cells
from sbs_agent.control.observations import ContentId
from sbs_emulator.policies.base import Policy
from sbs_emulator.scenario import Scenario


class NearestLru(Policy):
    def __init__(self, scenario: Scenario) -> None:
        self._capacity = scenario.capacity
        self._caches: list[OrderedDict[ContentId, float]] = [
            OrderedDict() for _ in range(scenario.layout.cells)
        ]
        self._used = [0.0] * scenario.layout.cells

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return (content in self._caches[cells[0]],)

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        cell = cells[0]
        cache = self._caches[cell]
        if content in cache:
            cache.move_to_end(content)
        elif size <= self._capacity:
            cache[content] = size
            self._used[cell] += size
            while self._used[cell] > self._capacity:
                self._used[cell] -= cache.popitem(last=False)[1]
