"""The rivals ARC, S3-FIFO, SIEVE and W-TinyLFU, run by libcachesim.

That library is optional, so it is imported on first use.
"""

import math
from itertools import count
from typing import Any

from sbs_agent import InputError
from sbs_agent.errors import require_extra
from sbs_agent.ids import ContentId
from sbs_emulator.policies.rivals.lru import Cache
from sbs_emulator.scenario import Scenario

HASH_POWER = 10  # The hash table grows as needed. The library's default size takes 100 MB for each cache.
MOST_BLOCKS = 2**30
MOST_SKETCHED_BLOCKS = 2**22  # W-TinyLFU's sketch has counters for every block of the cache.
MOST_ENTRY_SHARE = 0.25
LEAST_CONTENTS = 7  # In a smaller cache, one of the queues could hold nothing.
LEAST_SLICED_BYTES = 1000
# The probation queue's share of W-TinyLFU's main part, which admits nothing larger than that.
PROBATION_SHARE = 0.2
SLICES_A_QUEUE = 4


class LibraryCache(Cache):
    """Adapts a libcachesim cache to our `Cache` interface.

    For each content that could fit, `requests` holds the library's request objects: one for the whole
    content, or one for each of its slices.
    """

    def __init__(self, cache: Any, requests: dict[ContentId, list[Any]]) -> None:
        self._find = cache.find
        self._get = cache.get
        self._requests = requests

    def __contains__(self, content: ContentId) -> bool:
        if content not in self._requests:
            return False
        for request in self._requests[content]:  # noqa: SIM110 - a generator would slow the rival down
            if self._find(request, False) is None:
                return False
        return True

    def access(self, content: ContentId, size: float) -> None:
        for request in self._requests.get(content, ()):
            self._get(request)


def arc(scenario: Scenario, capacity: float) -> list[Cache]:
    return _caches("ARC", scenario, capacity, MOST_BLOCKS)


def sieve(scenario: Scenario, capacity: float) -> list[Cache]:
    return _caches("Sieve", scenario, capacity, MOST_BLOCKS)


def s3fifo(scenario: Scenario, capacity: float) -> list[Cache]:
    small = max(0.1, _share_for(2, "S3-FIFO", scenario, capacity))
    return _caches("S3FIFO", scenario, capacity, MOST_BLOCKS, small, small_size_ratio=small)


def wtinylfu(scenario: Scenario, capacity: float) -> list[Cache]:
    window = max(0.01, _share_for(1, "W-TinyLFU", scenario, capacity))
    largest = min(window, PROBATION_SHARE * (1 - window))
    return _caches("WTinyLFU", scenario, capacity, MOST_SKETCHED_BLOCKS, largest, window_size=window)


def stock_s3fifo(scenario: Scenario, capacity: float) -> list[Cache]:
    return _caches("S3FIFO", scenario, capacity, MOST_BLOCKS)


def stock_wtinylfu(scenario: Scenario, capacity: float) -> list[Cache]:
    return _caches("WTinyLFU", scenario, capacity, MOST_SKETCHED_BLOCKS)


def _share_for(contents: int, name: str, scenario: Scenario, capacity: float) -> float:
    """Return the share of the cache that a policy's entry queue needs.

    The queue admits nothing larger than itself. It is sized to hold `contents` contents of average size, or
    the largest content if that is more. The largest content counts for at most `MOST_ENTRY_SHARE`.
    """
    mean_size = max(sum(scenario.sizes.values()) / len(scenario.sizes), 1.0)
    fitting = math.floor(capacity) / mean_size
    if fitting < LEAST_CONTENTS:
        if capacity >= LEAST_SLICED_BYTES:
            return MOST_ENTRY_SHARE
        raise InputError(f"{name} needs a capacity of at least {LEAST_CONTENTS} contents of average size")
    for_largest = min(1.001 * math.ceil(max(scenario.sizes.values())) / capacity, MOST_ENTRY_SHARE)
    return max((contents + 0.001) / fitting, for_largest)


def _caches(
    name: str, scenario: Scenario, capacity: float, most_blocks: int, largest: float = 1.0, **options: float
) -> list[Cache]:
    """Make a cache for each cell.

    The policy would never admit a content larger than the share `largest` of the cache, so such a content is
    stored in slices.
    """
    library = require_extra("libcachesim", "peers", f"the {name} policy")
    if capacity < 1:
        raise InputError(f"{name} needs a capacity of at least 1")
    # The library counts in whole numbers, so sizes are rounded up to blocks. A block is one byte unless the
    # cache is huge.
    block = math.ceil(capacity / most_blocks)
    blocks = int(capacity // block)
    numbers = count(1)
    slice_blocks = max(int(largest * blocks / SLICES_A_QUEUE), 1)

    def slices(size: int) -> list[Any]:
        step = size if size <= largest * blocks else slice_blocks
        return [
            library.Request(obj_id=next(numbers), obj_size=min(step, size - at))
            for at in range(0, size, step)
        ]

    requests = {
        content: slices(max(math.ceil(size / block), 1))
        for content, size in scenario.sizes.items()
        if size <= blocks * block
    }
    make = getattr(library, name)
    return [
        LibraryCache(make(blocks, hashpower=HASH_POWER, **options), requests)
        for _ in range(scenario.layout.cells)
    ]
