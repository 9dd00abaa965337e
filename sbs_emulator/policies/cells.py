"""Cells that hold coded fractions of contents, and carry out a controller's decisions."""

from collections import OrderedDict
from collections.abc import Iterable
from functools import lru_cache
from typing import Protocol

from sbs_agent import Counts, Decision, Requests, Storage, Tick
from sbs_agent.control.observations import SLACK, ContentId
from sbs_emulator.scenario import Interval, Scenario

_DUST = 1e-9  # What is left of a fraction after rounding errors.


class Decider(Protocol):
    """A `Controller` or a `Client`."""

    def tick(self, tick: Tick) -> Decision: ...

    def share(self, limit: int) -> Counts: ...

    def observe_fleet(self, counts: Counts) -> None: ...


def tick_for(
    interval: Interval, storage: Storage, requests: Requests | None, rate: float | None, scale: float = 1.0
) -> Tick:
    """The tick of a cell that counts `scale` bytes for each of the scenario's."""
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


def quiet_tick(interval: Interval, capacity: float, rate: float | None) -> Tick:
    return tick_for(interval, _unchanged(capacity), None, rate)


@lru_cache(maxsize=1)
def _unchanged(capacity: float) -> Storage:
    return Storage(capacity, partial=True)


class Cell:
    """A disk of fractions, and what was heard and stored since the last tick."""

    def __init__(self, decider: Decider, scenario: Scenario) -> None:
        self._decider = decider
        self._scenario = scenario
        self.held: dict[ContentId, float] = {}
        self._heard: dict[ContentId, int] = {}
        self._missed: dict[ContentId, float] = {}
        self._changed: dict[ContentId, float] = {}
        self._used = 0.0
        self._decision: Decision | None = None

    def hear(self, content: ContentId, missed: float) -> None:
        self._heard[content] = self._heard.get(content, 0) + 1
        self._missed[content] = self._missed.get(content, 0.0) + missed

    def keep(self, content: ContentId, fraction: float, size: float) -> None:
        """Store this much of a miss, as far as there is room."""
        self._store(content, fraction, size)

    def tick(self, interval: Interval, rate: float | None) -> float:
        """Report, carry out the decision, and return the bytes prefetched."""
        heard, changed, scenario = self._heard, self._changed, self._scenario
        quiet = self._decision is not None and not heard and not changed
        if quiet:
            tick = quiet_tick(interval, scenario.capacity, rate)
        else:
            sizes = [scenario.sizes[content] for content in heard] if scenario.real_sizes else None
            storage = Storage(
                scenario.capacity, [*changed], [*changed.values()], partial=self._decision is not None
            )
            requests = Requests(list(heard), list(heard.values()), sizes, list(self._missed.values()))
            tick = tick_for(interval, storage, requests, rate)
        last, decision = self._decision, self._decider.tick(tick)
        self._decision = decision
        if quiet and last and not decision.prefetch.ids and self._changes_nothing(last, decision):
            return 0.0
        for since_last_tick in (heard, self._missed, changed):
            since_last_tick.clear()
        self._obey(decision)
        self._used = self._bytes(self.held, self.held.values())
        if self._used > scenario.capacity * (1 + SLACK):
            raise RuntimeError(f"decision {decision.seq} overfills the disk with {self._used} bytes")
        return self._bytes(decision.prefetch.ids, decision.prefetch.fractions)

    def _changes_nothing(self, last: Decision, decision: Decision) -> bool:
        return not decision.discard.ids

    def _obey(self, decision: Decision) -> None:
        for amounts, sign in ((decision.discard, -1), (decision.prefetch, 1)):
            for content, fraction in zip(amounts.ids, amounts.fractions, strict=True):
                self._change(content, sign * fraction)

    def _store(self, content: ContentId, fraction: float, size: float) -> float:
        """Return the fraction that fitted."""
        kept = min(fraction, (self._scenario.capacity - self._used) / size) if size else fraction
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
        if not self._scenario.real_sizes:
            return sum(fractions)
        return sum(
            fraction * self._scenario.sizes[name] for name, fraction in zip(ids, fractions, strict=True)
        )


class OverwritingCell(Cell):
    """Discards and fresh misses form a window, which serves until it is overwritten in LRU order."""

    def __init__(self, decider: Decider, scenario: Scenario) -> None:
        super().__init__(decider, scenario)
        self._window: OrderedDict[ContentId, float] = OrderedDict()
        self._last_heard: dict[ContentId, int] = {}
        self._requests = 0

    def hear(self, content: ContentId, missed: float) -> None:
        super().hear(content, missed)
        self._requests += 1
        self._last_heard[content] = self._requests
        if content in self._window:
            self._window.move_to_end(content)

    def keep(self, content: ContentId, fraction: float, size: float) -> None:
        self._overwrite(fraction * size)
        if kept := self._store(content, fraction, size):
            self._window[content] = self._window.pop(content, 0.0) + kept

    def _changes_nothing(self, last: Decision, decision: Decision) -> bool:
        return decision.discard == last.discard

    def _obey(self, decision: Decision) -> None:
        discards = dict(zip(decision.discard.ids, decision.discard.fractions, strict=True))
        by_age = sorted(discards, key=lambda content: self._last_heard.get(content, 0))
        self._window = OrderedDict((content, discards[content]) for content in by_age)
        for content, fraction in zip(decision.prefetch.ids, decision.prefetch.fractions, strict=True):
            needed = self._bytes([content], [fraction])
            self._overwrite(needed)
            self._change(content, fraction)
            self._used += needed

    def _overwrite(self, needed: float) -> None:
        """Free the oldest of the window until so many bytes fit."""
        while self._window:
            lacking = self._used + needed - self._scenario.capacity
            oldest, fraction = next(iter(self._window.items()))
            size = self._bytes([oldest], [1.0])
            if lacking <= 0:
                return
            if lacking < (fraction - _DUST) * size:
                self._window[oldest] -= lacking / size
                self._change(oldest, -lacking / size)
                self._used -= lacking
                return
            del self._window[oldest]
            self._change(oldest, -fraction)
            self._used -= fraction * size
