"""Our policy: one controller for each cell, in this process or behind a socket."""

from collections.abc import Sequence
from typing import Protocol, Self

import precompute
from sbs_agent import Controller, Decision, Requests, Settings, Storage, Tables, Tick
from sbs_agent.control.observations import SLACK, ContentId
from sbs_emulator.layout import Cells, Layout
from sbs_emulator.policies.base import Policy
from sbs_emulator.scenario import Interval, Scenario

_DUST = 1e-9


class Decider(Protocol):
    """A `Controller` or a `Client`."""

    def tick(self, tick: Tick) -> Decision: ...


def tables_for(layout: Layout) -> Tables:
    return precompute.solve(precompute.parse_config({"objective": "offload", "coverage": layout.coverage}))


class Cell:
    """A disk of fractions, and the requests heard since the last tick."""

    def __init__(self, decider: Decider, scenario: Scenario) -> None:
        self._decider, self._scenario = decider, scenario
        self.held: dict[ContentId, float] = {}
        self.heard: dict[ContentId, int] = {}
        self.free = scenario.capacity

    def tick(self, interval: Interval) -> float:
        """Report, carry out the decision, and return the bytes prefetched."""
        held, heard, scenario = self.held, self.heard, self._scenario
        size_of = scenario.sizes.__getitem__
        ids = list(heard)
        requests = Requests(
            ids, list(heard.values()), list(map(size_of, ids)) if scenario.real_sizes else None
        )
        storage = Storage(scenario.capacity, list(held), list(held.values()))
        decision = self._decider.tick(
            Tick(seq=interval.number, time=interval.time, dt=interval.dt, storage=storage, requests=requests)
        )
        heard.clear()
        for amounts, sign in ((decision.discard, -1), (decision.prefetch, 1)):
            for content, fraction in zip(amounts.ids, amounts.fractions, strict=True):
                level = held.pop(content, 0.0) + sign * fraction
                if level > _DUST:
                    held[content] = min(level, 1.0)
        self.free = scenario.capacity - self._bytes(list(held), list(held.values()))
        if self.free < -SLACK * scenario.capacity:
            raise RuntimeError(f"decision {decision.seq} overfills the disk by {-self.free} bytes")
        return self._bytes(decision.prefetch.ids, decision.prefetch.fractions)

    def _bytes(self, ids: list[ContentId], fractions: list[float]) -> float:
        if not self._scenario.real_sizes:
            return sum(fractions)
        return sum(
            fraction * self._scenario.sizes[name] for name, fraction in zip(ids, fractions, strict=True)
        )


class MeanField(Policy):
    def __init__(self, scenario: Scenario, deciders: Sequence[Decider]) -> None:
        self._cells = [Cell(decider, scenario) for decider in deciders]
        self._keeps_misses = scenario.keeps_misses

    @classmethod
    def in_process(cls, scenario: Scenario, tables: Tables | None = None) -> Self:
        tables, settings = tables or tables_for(scenario.layout), Settings(keeps_misses=scenario.keeps_misses)
        return cls(scenario, [Controller(tables, settings) for _ in range(scenario.layout.cells)])

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return [self._cells[cell].held.get(content, 0.0) for cell in cells]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        share = (1 - served) / len(cells) if self._keeps_misses else 0.0
        for number in cells:
            cell = self._cells[number]
            cell.heard[content] = cell.heard.get(content, 0) + 1
            if (
                share
                and (kept := share if share * size <= cell.free else cell.free / size if size else share)
                > _DUST
            ):
                cell.held[content] = min(1.0, cell.held.get(content, 0.0) + kept)
                cell.free -= kept * size

    def on_interval(self, interval: Interval) -> float:
        return sum(cell.tick(interval) for cell in self._cells)
