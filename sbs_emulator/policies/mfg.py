"""Our policy: one controller for each cell, in this process or behind a socket."""

from collections.abc import Iterable, Sequence
from typing import Protocol, Self

import precompute
from precompute.layout import Cells, Layout
from sbs_agent import Controller, Decision, Requests, Settings, Storage, Tables, Tick
from sbs_agent.control.observations import SLACK, ContentId
from sbs_emulator.policies.base import Policy
from sbs_emulator.scenario import Interval, Scenario

_DUST = 1e-9


class Decider(Protocol):
    """A `Controller` or a `Client`."""

    def tick(self, tick: Tick) -> Decision: ...


def tables_for(layout: Layout, coded: bool = True) -> Tables:
    """Where fractions do not add up, a neighbour's part is no help, and each cell plans as if alone."""
    coverage = layout.coverage if coded else [1.0]
    return precompute.solve(precompute.parse_config({"objective": "offload", "coverage": coverage}))


class Cell:
    """A disk of fractions, and what was heard and stored since the last tick."""

    def __init__(self, decider: Decider, scenario: Scenario) -> None:
        self._decider, self._scenario = decider, scenario
        self.held: dict[ContentId, float] = {}
        self.heard: dict[ContentId, int] = {}
        self.missed: dict[ContentId, float] = {}
        self._changed: dict[ContentId, float] = {}
        self._used, self._has_reported = 0.0, False

    def keep(self, content: ContentId, fraction: float, size: float) -> None:
        """Store this much of a miss, as far as there is room."""
        kept = min(fraction, (self._scenario.capacity - self._used) / size) if size else fraction
        if kept > _DUST:
            self.held[content] = self._changed[content] = min(1.0, self.held.get(content, 0.0) + kept)
            self._used += kept * size

    def tick(self, interval: Interval, rate: float | None) -> float:
        """Report, carry out the decision, and return the bytes prefetched."""
        held, heard, changed, scenario = self.held, self.heard, self._changed, self._scenario
        sizes = [scenario.sizes[content] for content in heard] if scenario.real_sizes else None
        storage = Storage(scenario.capacity, [*changed], [*changed.values()], partial=self._has_reported)
        decision = self._decider.tick(
            Tick(
                seq=interval.number,
                time=interval.time,
                dt=interval.dt,
                storage=storage,
                requests=Requests(list(heard), list(heard.values()), sizes, list(self.missed.values())),
                rate=rate,
                backhaul=interval.backhaul,
                prefetch_price=interval.prefetch_price,
            )
        )
        self._has_reported = True
        for since_last_tick in (heard, self.missed, changed):
            since_last_tick.clear()
        for amounts, sign in ((decision.discard, -1), (decision.prefetch, 1)):
            for content, fraction in zip(amounts.ids, amounts.fractions, strict=True):
                level = held.pop(content, 0.0) + sign * fraction
                if level > _DUST:
                    held[content] = min(level, 1.0)
                changed[content] = held.get(content, 0.0)
        self._used = self._bytes(held, held.values())
        if self._used > scenario.capacity * (1 + SLACK):
            raise RuntimeError(f"decision {decision.seq} overfills the disk with {self._used} bytes")
        return self._bytes(decision.prefetch.ids, decision.prefetch.fractions)

    def _bytes(self, ids: Iterable[ContentId], fractions: Iterable[float]) -> float:
        if not self._scenario.real_sizes:
            return sum(fractions)
        return sum(
            fraction * self._scenario.sizes[name] for name, fraction in zip(ids, fractions, strict=True)
        )


class MeanField(Policy):
    """A cell with the layout's mean radio rate reports `nominal_rate`, which is that of the tables."""

    def __init__(self, scenario: Scenario, deciders: Sequence[Decider], nominal_rate: float) -> None:
        self._cells = [Cell(decider, scenario) for decider in deciders]
        self._scenario, self._nominal_rate = scenario, nominal_rate

    @classmethod
    def in_process(cls, scenario: Scenario, tables: Tables | None = None) -> Self:
        tables = tables or tables_for(scenario.layout, scenario.coded)
        settings = Settings(keeps_misses=scenario.keeps_misses)
        controllers = [Controller(tables, settings) for _ in range(scenario.layout.cells)]
        return cls(scenario, controllers, tables.header.rate)

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return [self._cells[cell].held.get(content, 0.0) for cell in cells]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        in_range, missed = [self._cells[number] for number in cells], 1.0 - served
        for cell in in_range:
            cell.heard[content] = cell.heard.get(content, 0) + 1
            cell.missed[content] = cell.missed.get(content, 0.0) + missed
        if missed and self._scenario.keeps_misses:
            if not self._scenario.coded:
                in_range = [max(in_range, key=lambda cell: cell.held.get(content, 0.0))]
            for cell in in_range:
                cell.keep(content, missed / len(in_range), size)

    def on_interval(self, interval: Interval) -> float:
        return sum(
            cell.tick(interval, self._nominal_rate * interval.rates[number] if interval.rates else None)
            for number, cell in enumerate(self._cells)
        )
