"""Rivals that run an ordinary cache, such as LRU, in each cell, and differ in how the cells cooperate.

They all fill their caches on misses, and prefetch nothing.
"""

from collections.abc import Sequence

from precompute.topology.layout import Cells
from precompute.topology.offsets import plan_offsets
from sbs_agent import InputError
from sbs_agent.ids import ContentId
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut, turn_of
from sbs_emulator.policies.base import Policy, StripedPolicy
from sbs_emulator.policies.rivals.lru import Cache, Caches, lru
from sbs_emulator.scenario import Delivery, Scenario


class _OnCaches(Policy):
    _caches: list[Cache]

    def on_exchange(self) -> float:
        """Update the caches' shared counts. Rivals are not charged for this traffic."""
        for cache in self._caches:
            cache.on_exchange()
        return 0.0


class Nearest(_OnCaches):
    """Each user asks only the nearest cell."""

    def __init__(self, scenario: Scenario, caches: Caches = lru) -> None:
        self._caches = caches(scenario, scenario.capacity)

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return (content in self._caches[cells[0]],)

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        self._caches[cells[0]].access(content, size)


class Lazy(_OnCaches):
    """The nearest cell that holds the content serves it, and only that cell's cache is updated.

    On a miss, the nearest cell is offered the content.
    """

    def __init__(self, scenario: Scenario, caches: Caches = lru) -> None:
        self._caches = caches(scenario, scenario.capacity)

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return [content in self._caches[cell] for cell in cells]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        holders = (cell for cell in cells if content in self._caches[cell])
        updated = next(holders) if served else self._filled_by_miss(content, cells)
        self._caches[updated].access(content, size)

    def _filled_by_miss(self, content: ContentId, cells: Cells) -> int:
        return cells[0]


class Rendezvous(Lazy):
    """Like `Lazy`, but rendezvous hashing picks the cell that a miss fills, so that users agree on it."""

    def _filled_by_miss(self, content: ContentId, cells: Cells) -> int:
        return max(cells, key=lambda cell: turn_of(f"{cell} {content}"))


class Coded(_OnCaches):
    """Every cell in range runs its cache on 1 / k of each content."""

    def __init__(self, scenario: Scenario, k: int, caches: Caches = lru) -> None:
        if scenario.delivery is Delivery.STRIPED:
            raise InputError("a coded cache needs a code, which striped delivery lacks: try striped-CACHE")
        self._part = 1 / k
        # A cache k times larger is equivalent to items k times smaller.
        self._caches = caches(scenario, k * scenario.capacity)

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return [self._part * (content in self._caches[cell]) for cell in cells]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        for cell in cells:
            self._caches[cell].access(content, size)


class FixedStripes(_OnCaches, StripedPolicy):
    """Every cell in range runs its cache on the 1 / k of each content that is nearest its planned offset."""

    def __init__(self, scenario: Scenario, k: int, caches: Caches = lru) -> None:
        # Even a small content is divided into stripes, which favours this rival.
        self._cut = Cut.of(CHUNK_BYTES, turn=0.0)
        count = round(self._cut.count / k)
        self._arcs = [
            self._cut.nearest_stripes(offset, self._cut.full, count)
            for offset in plan_offsets(scenario.layout)
        ]
        self._caches = caches(scenario, scenario.capacity * self._cut.count / count)

    def stripes(self, content: ContentId, cells: Cells) -> list[tuple[Cut, list[int]]]:
        return [(self._cut, [self._arcs[cell] * (content in self._caches[cell]) for cell in cells])]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        for cell in cells:
            self._caches[cell].access(content, size)
