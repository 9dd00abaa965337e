"""The emulated cell of the `mfg` policy, which holds coded fractions of contents.

It reports to a controller in ticks, and carries out the decisions that come back.
"""

import math
from collections.abc import Iterable
from functools import lru_cache

from msgspec.structs import replace

from sbs_agent import Amounts, Decision, Requests, Storage, Tick
from sbs_agent.control.observations import SLACK
from sbs_agent.ids import ContentId
from sbs_cell.placement.eviction import EvictionQueue
from sbs_emulator.scenario import Interval, Rules

_DUST = 1e-9  # A fraction this small is only rounding error, and counts as nothing.


def tick_for(
    interval: Interval, storage: Storage, requests: Requests | None, rate: float | None, scale: float = 1.0
) -> Tick:
    """Build a cell's tick. The cell counts `scale` bytes for each byte that the emulator counts."""
    return Tick(
        seq=interval.number,
        time=interval.time,
        dt=interval.dt,
        storage=storage,
        requests=requests,
        rate=rate,
        backhaul=None if interval.backhaul is None else interval.backhaul * scale,
        prefetch_price=interval.prefetch_price,
    )


@lru_cache(maxsize=1)
def _unchanged(capacity: float) -> Storage:
    return Storage(capacity, partial=True)


class CodedCell:
    """A disk that holds fractions of contents, and records the requests and changes since the last tick.

    If the rules set `overwrites`, discarded contents and newly admitted misses wait in an eviction queue.
    They stay on the disk until their space is needed.
    """

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self.held: dict[ContentId, float] = {}
        self._heard: dict[ContentId, int] = {}
        self._missed: dict[ContentId, float] = {}
        self._changed: dict[ContentId, float] = {}
        self._sized: set[ContentId] = set()  # The contents whose sizes the controller has been told.
        self._used = 0.0
        self._window = EvictionQueue[float]()
        self._last_heard: dict[ContentId, int] = {}
        self._requests = 0
        self._decision: Decision | None = None
        self._has_reported = self._is_quiet = False

    def hear(self, content: ContentId, missed: float) -> None:
        """Count a request, of which the fraction `missed` crossed the backhaul."""
        self._heard[content] = self._heard.get(content, 0) + 1
        self._missed[content] = self._missed.get(content, 0.0) + missed
        if self._rules.overwrites:
            self._requests += 1
            self._last_heard[content] = self._requests
            self._window.touch(content)

    def keep(self, content: ContentId, fraction: float, size: float) -> None:
        """Admit this fraction of a missed content, or as much of it as there is room for."""
        self._evict(fraction * size)
        if (kept := self._store(content, fraction, size)) and self._rules.overwrites:
            self._window.admit(content, kept)

    def report(self, interval: Interval, rate: float | None) -> Tick:
        """Return the tick for this interval, and start recording afresh."""
        heard = self._heard
        changed = self._changed
        rules = self._rules
        self._is_quiet = self._has_reported and not heard and not changed
        if self._is_quiet:
            return tick_for(interval, _unchanged(rules.capacity), None, rate)
        sizes = [rules.sizes[content] for content in heard] if rules.real_sizes else None
        held_sizes = None
        if rules.real_sizes:
            self._sized.update(heard)
            if not self._sized.issuperset(changed):
                held_sizes = [rules.sizes[content] for content in changed]
                self._sized.update(changed)
        storage = Storage(rules.capacity, [*changed], [*changed.values()], held_sizes, self._has_reported)
        requests = Requests(list(heard), list(heard.values()), sizes, list(self._missed.values()))
        self._has_reported = True
        for since_last_tick in (heard, self._missed, changed):
            since_last_tick.clear()
        return tick_for(interval, storage, requests, rate)

    def obey(self, decision: Decision, interval: Interval) -> float:
        """Carry out a decision, and return the bytes prefetched."""
        last = self._decision
        self._decision = decision
        if self._is_quiet and last and not decision.prefetch.ids and self._changes_nothing(last, decision):
            return 0.0
        guesses: dict[ContentId, float] = {}
        if self._rules.real_sizes and not self._sized.issuperset(decision.prefetch.ids):
            guesses = dict(zip(decision.prefetch.ids, decision.prefetch.fractions, strict=True))
            sized = {content: guesses.pop(content) for content in [*guesses] if content in self._sized}
            decision = replace(decision, prefetch=Amounts([*sized], [*sized.values()]))
        self._obey(decision)
        self._used = self._bytes(self.held, self.held.values())
        if self._used > self._rules.capacity * (1 + SLACK):
            raise RuntimeError(f"decision {decision.seq} overfills the disk with {self._used} bytes")
        fetched = self._bytes(decision.prefetch.ids, decision.prefetch.fractions)
        budget = math.inf if interval.backhaul is None else interval.backhaul * interval.dt
        return fetched + self._fetch_guesses(guesses, budget - fetched)

    def _fetch_guesses(self, guesses: dict[ContentId, float], budget: float) -> float:
        """Prefetch contents that the controller knows only from its tables, and return the bytes fetched.

        The controller may have their sizes wrong, so they get only the room and budget that are left. A
        content that is not in the log has no size, and is assumed to be gone from the origin.
        """
        fetched = 0.0
        for content, fraction in guesses.items():
            if size := self._rules.sizes.get(content):
                fetched += size * self._store(content, min(fraction, (budget - fetched) / size), size)
        return fetched

    def _changes_nothing(self, last: Decision, decision: Decision) -> bool:
        return decision.discard == last.discard if self._rules.overwrites else not decision.discard.ids

    def _obey(self, decision: Decision) -> None:
        discards = zip(decision.discard.ids, decision.discard.fractions, strict=True)
        if self._rules.overwrites:
            self._window = EvictionQueue(sorted(discards, key=lambda pair: self._last_heard.get(pair[0], 0)))
        else:
            for content, fraction in discards:
                self._change(content, -fraction)
        for content, fraction in zip(decision.prefetch.ids, decision.prefetch.fractions, strict=True):
            if self._window:
                needed = self._bytes([content], [fraction])
                self._evict(needed)
                self._used += needed
            self._change(content, fraction)

    def _store(self, content: ContentId, fraction: float, size: float) -> float:
        """Store as much of this fraction as fits, and return the fraction stored."""
        kept = min(fraction, (self._rules.capacity - self._used) / size) if size else fraction
        if kept <= _DUST:
            return 0.0
        self.held[content] = self._changed[content] = min(1.0, self.held.get(content, 0.0) + kept)
        self._used += kept * size
        return kept

    def _change(self, content: ContentId, fraction: float) -> None:
        level = self.held.pop(content, 0.0) + fraction
        if level > _DUST:
            self.held[content] = min(level, 1.0)
        self._changed[content] = self.held.get(content, 0.0)

    def _bytes(self, ids: Iterable[ContentId], fractions: Iterable[float]) -> float:
        if not self._rules.real_sizes:
            return sum(fractions)
        return sum(fraction * self._rules.sizes[name] for name, fraction in zip(ids, fractions, strict=True))

    def _evict(self, needed: float) -> None:
        """Evict from the front of the queue until `needed` bytes fit, or the queue is empty."""
        while self._window and (lacking := self._used + needed - self._rules.capacity) > 0:
            oldest, fraction = next(iter(self._window.items()))
            size = self._bytes([oldest], [1.0])
            is_enough = lacking < (fraction - _DUST) * size
            evicted = lacking / size if is_enough else fraction
            self._window.shrink(oldest, evicted)
            self._change(oldest, -evicted)
            self._used -= lacking if is_enough else fraction * size
            if is_enough:
                return
