"""ARC, S3-FIFO, SIEVE and W-TinyLFU from libcachesim, which is optional and imported on first use."""

import math
from typing import Any

from sbs_agent import InputError
from sbs_agent.control.observations import ContentId
from sbs_agent.errors import require_extra
from sbs_emulator.policies.lru import Cache
from sbs_emulator.scenario import Scenario

HASH_POWER = 10  # The table grows as needed. The default takes 100 MB a cache.
MOST_BLOCKS = 2**30
MOST_SKETCHED_BLOCKS = 2**22  # W-TinyLFU's sketch has counters for every block of the cache.
MOST_ENTRY_SHARE = 0.25
LEAST_CONTENTS = 7  # In a smaller cache, one of the queues could hold nothing.


class Peer(Cache):
    """`requests` has libcachesim's request for each content that could fit."""

    def __init__(self, cache: Any, requests: dict[ContentId, Any]) -> None:
        self._cache, self._requests = cache, requests

    def __contains__(self, content: ContentId) -> bool:
        return content in self._requests and self._cache.find(self._requests[content], False) is not None

    def access(self, content: ContentId, size: float) -> None:
        if content in self._requests:
            self._cache.get(self._requests[content])


def arc(scenario: Scenario, capacity: float) -> list[Cache]:
    return _caches("ARC", scenario, capacity, MOST_BLOCKS)


def sieve(scenario: Scenario, capacity: float) -> list[Cache]:
    return _caches("Sieve", scenario, capacity, MOST_BLOCKS)


def s3fifo(scenario: Scenario, capacity: float) -> list[Cache]:
    small = max(0.1, _share_for(2, "S3-FIFO", scenario, capacity))
    return _caches("S3FIFO", scenario, capacity, MOST_BLOCKS, small_size_ratio=small)


def wtinylfu(scenario: Scenario, capacity: float) -> list[Cache]:
    window = max(0.01, _share_for(1, "W-TinyLFU", scenario, capacity))
    return _caches("WTinyLFU", scenario, capacity, MOST_SKETCHED_BLOCKS, window_size=window)


def _share_for(contents: int, name: str, scenario: Scenario, capacity: float) -> float:
    """An entry queue admits nothing larger than itself: the share for so many contents, or the largest."""
    mean_size = max(sum(scenario.sizes.values()) / len(scenario.sizes), 1.0)
    fitting = math.floor(capacity) / mean_size
    if fitting < LEAST_CONTENTS:
        raise InputError(f"{name} needs a capacity of at least {LEAST_CONTENTS} contents of average size")
    for_largest = min(1.001 * math.ceil(max(scenario.sizes.values())) / capacity, MOST_ENTRY_SHARE)
    return max((contents + 0.001) / fitting, for_largest)


def _caches(
    name: str, scenario: Scenario, capacity: float, most_blocks: int, **options: float
) -> list[Cache]:
    library = require_extra("libcachesim", "peers", f"the {name} policy")
    if capacity < 1:
        raise InputError(f"{name} needs a capacity of at least 1")
    # The library counts in whole numbers, so sizes round up to blocks: bytes, unless the cache is huge.
    block = math.ceil(capacity / most_blocks)
    blocks = int(capacity // block)
    requests = {
        content: library.Request(obj_id=number, obj_size=max(math.ceil(size / block), 1))
        for number, (content, size) in enumerate(scenario.sizes.items(), 1)
        if size <= blocks * block
    }
    make = getattr(library, name)
    return [
        Peer(make(blocks, hashpower=HASH_POWER, **options), requests) for _ in range(scenario.layout.cells)
    ]
