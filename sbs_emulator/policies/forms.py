"""Three ways to run a one-cell cache where cells overlap. All fill on misses and prefetch nothing."""

from collections.abc import Sequence

from precompute.layout import Cells
from sbs_agent.control.observations import ContentId
from sbs_emulator.policies.base import Policy
from sbs_emulator.policies.lru import Caches, lru
from sbs_emulator.scenario import Scenario


class Nearest(Policy):
    """Each user asks the nearest cell alone."""

    def __init__(self, scenario: Scenario, caches: Caches = lru) -> None:
        self._caches = caches(scenario, scenario.capacity)

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return (content in self._caches[cells[0]],)

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        self._caches[cells[0]].access(content, size)


class Lazy(Policy):
    """The nearest cell that holds the content serves it, and alone is updated. A miss fills the nearest."""

    def __init__(self, scenario: Scenario, caches: Caches = lru) -> None:
        self._caches = caches(scenario, scenario.capacity)

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return [content in self._caches[cell] for cell in cells]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        updated = next(cell for cell in cells if content in self._caches[cell]) if served else cells[0]
        self._caches[updated].access(content, size)


class Coded(Policy):
    """Every cell in range runs its cache on 1 / k of each content."""

    def __init__(self, scenario: Scenario, k: int, caches: Caches = lru) -> None:
        self._part = 1 / k
        self._caches = caches(scenario, k * scenario.capacity)  # As good as items k times smaller.

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return [self._part * (content in self._caches[cell]) for cell in cells]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        for cell in cells:
            self._caches[cell].access(content, size)
