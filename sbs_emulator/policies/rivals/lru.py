"""The interface of one cell's cache of whole items, on which rivals are built, and LRU as the simplest."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol

from sbs_agent.ids import ContentId
from sbs_emulator.scenario import Scenario


class Cache(Protocol):
    """One cell's cache, which makes its own choices of admission and eviction."""

    def __contains__(self, content: ContentId) -> bool:
        """Say whether the content is held, without counting this as an access."""

    def access(self, content: ContentId, size: float) -> None:
        """Record a hit, or decide whether to admit a miss."""

    def on_exchange(self) -> None:
        """Bring the fleet's counts up to date, if this cache uses them."""
        return


# A function that makes a cache of the given capacity for each cell of a scenario.
Caches = Callable[[Scenario, float], list[Cache]]


class Lru(Cache):
    """Admits every content that can fit, and evicts the least recently used."""

    def __init__(self, capacity: float) -> None:
        self._free = self._capacity = capacity
        self._sizes: OrderedDict[ContentId, float] = OrderedDict()

    def __contains__(self, content: ContentId) -> bool:
        return content in self._sizes

    def access(self, content: ContentId, size: float) -> None:
        if content in self._sizes:
            self._sizes.move_to_end(content)
        elif size <= self._capacity:
            while self._sizes and size > self._free:
                self._free += self._sizes.popitem(last=False)[1]
            self._sizes[content] = size
            self._free -= size


def lru(scenario: Scenario, capacity: float) -> list[Cache]:
    return [Lru(capacity) for _ in range(scenario.layout.cells)]
