"""One cell's cache of whole items, and its least-recently-used form."""

from collections import OrderedDict
from collections.abc import Callable
from typing import Protocol

from sbs_agent.ids import ContentId
from sbs_emulator.scenario import Scenario


class Cache(Protocol):
    def __contains__(self, content: ContentId) -> bool:
        """Look without updating."""

    def access(self, content: ContentId, size: float) -> None:
        """Note a hit, or consider storing a miss."""

    def on_exchange(self) -> None:
        """The fleet's counts are brought up to date."""
        return


# Makes a cache of so many bytes for each cell.
Caches = Callable[[Scenario, float], list[Cache]]


class Lru(Cache):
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
