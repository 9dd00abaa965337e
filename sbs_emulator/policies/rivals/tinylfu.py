"""A rival that uses TinyLFU admission (Einziger, Friedman and Manes) on the counts of the whole fleet."""

from collections import Counter, OrderedDict
from itertools import islice

from sbs_agent import InputError
from sbs_agent.ids import ContentId
from sbs_emulator.policies.rivals.lru import Cache
from sbs_emulator.scenario import Scenario

# The share of a cache that is an LRU window in front of the main part. The window is enlarged to hold one
# average content, up to half of the cache.
WINDOW_SHARE = 0.05
# Counts are halved after this many accesses for each content that a cache holds, times the mean number of
# cells in range.
SAMPLE = 40
# Eviction picks the least requested of this many oldest contents, so that one popular content cannot block
# all admission.
VICTIMS = 5


class FleetCounts:
    """Exact counts of all cells' accesses, as of the last exchange."""

    def __init__(self, sample: float) -> None:
        self.known: dict[ContentId, float] = {}
        self.pending: Counter[ContentId] = Counter()
        self._sample = sample
        self._since_halving = 0

    def exchange(self) -> None:
        for content, count in self.pending.items():
            self.known[content] = self.known.get(content, 0.0) + count
        self._since_halving += self.pending.total()
        self.pending.clear()
        if self._since_halving >= self._sample:
            self._since_halving = 0
            self.known = {content: count / 2 for content, count in self.known.items() if count >= 1}


class FleetTinyLfu(Cache):
    """One cell's cache, made of an LRU window and a main part.

    A content that leaves the window evicts one from the main part only if the fleet requests it more often.
    """

    def __init__(self, counts: FleetCounts, capacity: float, window: float) -> None:
        self._counts = counts
        self._window: OrderedDict[ContentId, float] = OrderedDict()
        self._main: OrderedDict[ContentId, float] = OrderedDict()
        self._window_free = window
        self._main_free = capacity - window
        self._main_bytes = capacity - window

    def __contains__(self, content: ContentId) -> bool:
        return content in self._main or content in self._window

    def on_exchange(self) -> None:
        self._counts.exchange()

    def access(self, content: ContentId, size: float) -> None:
        self._counts.pending[content] += 1
        for part in (self._main, self._window):
            if content in part:
                return part.move_to_end(content)
        self._window[content] = size
        self._window_free -= size
        while self._window_free < 0 and self._window:
            candidate, size = self._window.popitem(last=False)
            self._window_free += size
            self._admit(candidate, size)
        return None

    def _admit(self, candidate: ContentId, size: float) -> None:
        known = self._counts.known
        while size > self._main_free:
            victim = min(
                islice(self._main, VICTIMS), key=lambda content: known.get(content, 0.0), default=None
            )
            if (
                victim is None
                or size > self._main_bytes
                or known.get(victim, 0.0) >= known.get(candidate, 0.0)
            ):
                return
            self._main_free += self._main.pop(victim)
        self._main[candidate] = size
        self._main_free -= size


def fleet_tinylfu(scenario: Scenario, capacity: float) -> list[Cache]:
    if not scenario.share_every:
        raise InputError("fleetlfu admits by the fleet's counts, so it needs --share-every")
    mean_size = max(sum(scenario.sizes.values()) / len(scenario.sizes), 1.0)
    counts = FleetCounts(SAMPLE * capacity / mean_size * scenario.layout.mean_in_range)
    window = min(max(WINDOW_SHARE * capacity, mean_size), capacity / 2)
    return [FleetTinyLfu(counts, capacity, window) for _ in range(scenario.layout.cells)]
