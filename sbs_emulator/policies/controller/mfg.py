"""The `mfg` policy, which gives each emulated cell our controller, in this process or behind a socket."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import chain
from typing import Self

from msgspec.structs import replace

import precompute
from precompute.topology.layout import Cells, Layout
from precompute.topology.offsets import plan_offsets
from sbs_agent import Controller, Decision, Settings, Tables, Tick
from sbs_agent.control.misfits import gist
from sbs_agent.ids import ContentId
from sbs_cell.placement.disk import Disk
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut, assign, turn_of
from sbs_emulator.policies.base import Policy, StripedPolicy
from sbs_emulator.policies.controller.cells import CodedCell, tick_for
from sbs_emulator.policies.controller.deciders import Deciders, InTurn
from sbs_emulator.scenario import Delivery, Interval, Rules


def tables_for(layout: Layout, delivery: Delivery = Delivery.CODED) -> Tables:
    """Solve `offload` tables for this layout's coverage.

    If one cell must serve a request alone, what its neighbours hold is no help. The tables are then solved as
    if cells had no neighbours.
    """
    coverage = [1.0] if delivery is Delivery.ONE_CELL else layout.coverage
    return precompute.solve(precompute.parse_config({"objective": "offload", "coverage": coverage}))


def controlled(rules: Rules, tables: Tables | None = None) -> "Controlled":
    """Build the policy with controllers in this process, on striped or coded cells as the delivery needs."""
    kind = StripedMeanField if rules.delivery is Delivery.STRIPED else MeanField
    return kind.in_process(rules, tables)


class Controlled(Policy):
    """The base of the policies whose cells follow our controller's decisions.

    Radio rates are scaled so that a cell with the layout's mean rate reports `nominal_rate`, the rate for
    which the tables were solved.
    """

    def __init__(self, rules: Rules, deciders: Deciders, nominal_rate: float) -> None:
        self._rules = rules
        self._deciders = deciders
        self._nominal_rate = nominal_rate
        self._probes = rules.probes()

    @classmethod
    def in_process(cls, rules: Rules, tables: Tables | None = None) -> Self:
        tables = tables or tables_for(rules.layout, rules.delivery)
        settings = Settings(keeps_misses=rules.keeps_misses, overwrites=rules.overwrites)
        controllers = [Controller(tables, settings) for _ in range(rules.layout.cells)]
        return cls(rules, InTurn(controllers), tables.header.rate)

    def on_exchange(self) -> float:
        return self._deciders.exchange()

    def warnings(self) -> list[str]:
        """Return the controllers' warnings that their tables do not fit, with similar ones merged."""
        cells = self._deciders.warnings()
        alike = defaultdict(list)
        for warning in chain.from_iterable(cells):
            alike[gist(warning)].append(warning)
        return [f"on {len(found):,} of {len(cells):,} cells, {found[0]}" for found in alike.values()]

    def _decide(self, ticks: list[Tick], interval: Interval) -> Sequence[Decision | None]:
        if self._probes:
            probes = self._probes.at(interval.time)
            ticks = [replace(tick, popularity=probe) for tick, probe in zip(ticks, probes, strict=True)]
        return self._deciders.decide(ticks)

    def _rate(self, cell: int, interval: Interval) -> float | None:
        return self._nominal_rate * interval.rates[cell] if interval.rates else None


class MeanField(Controlled):
    """Cells that hold any fraction of a content."""

    def __init__(self, rules: Rules, deciders: Deciders, nominal_rate: float) -> None:
        super().__init__(rules, deciders, nominal_rate)
        self._cells = [CodedCell(rules) for _ in range(rules.layout.cells)]

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return [self._cells[cell].held.get(content, 0.0) for cell in cells]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        in_range = [self._cells[number] for number in cells]
        missed = 1.0 - served
        for cell in in_range:
            cell.hear(content, missed)
        if missed > 0 and self._rules.keeps_misses:
            if not self._rules.coded:
                in_range = [max(in_range, key=lambda cell: cell.held.get(content, 0.0))]
            for cell in in_range:
                cell.keep(content, missed / len(in_range), size)

    def on_interval(self, interval: Interval) -> float:
        ticks = [
            cell.report(interval, self._rate(number, interval)) for number, cell in enumerate(self._cells)
        ]
        decisions = zip(self._cells, self._decide(ticks, interval), strict=True)
        return sum(cell.obey(decision, interval) for cell, decision in decisions if decision)


class StripedMeanField(Controlled, StripedPolicy):
    """Cells that hold stripes of chunks, and place them with the same code as `sbs-cell`."""

    def __init__(self, rules: Rules, deciders: Deciders, nominal_rate: float) -> None:
        super().__init__(rules, deciders, nominal_rate)
        self._scale = 1 if rules.real_sizes else CHUNK_BYTES  # A content of unit size is one full chunk.
        self._disks = [Disk(rules.capacity * self._scale, offset) for offset in plan_offsets(rules.layout)]
        self._cuts: dict[ContentId, Cut] = {}  # How each chunk is cut into stripes.
        self._chunks: dict[ContentId, list[ContentId]] = {}

    def _chunks_of(self, content: ContentId) -> list[ContentId]:
        if content not in self._chunks:
            length = round(self._rules.sizes[content] * self._scale)
            turn = turn_of(str(content))
            self._chunks[content] = []
            for start in range(0, max(length, 1), CHUNK_BYTES):
                chunk = f"{content!r} from byte {start}" if start else content
                self._cuts[chunk] = Cut.of(min(length - start, CHUNK_BYTES), turn)
                self._chunks[content].append(chunk)
        return self._chunks[content]

    def stripes(self, content: ContentId, cells: Cells) -> list[tuple[Cut, list[int]]]:
        return [
            (self._cuts[chunk], [self._disks[cell].stripes(chunk) for cell in cells])
            for chunk in self._chunks_of(content)
        ]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        disks = [self._disks[cell] for cell in cells]
        for chunk in self._chunks_of(content):
            cut = self._cuts[chunk]
            held = [disk.stripes(chunk) for disk in disks]
            once = twice = 0
            for stripes in held:
                twice |= once & stripes
                once |= stripes
            missing = cut.full & ~once
            missed = cut.share_in(missing)
            for disk, own in zip(disks, held, strict=True):
                disk.hear(chunk, cut, 1.0, missed, once & ~own | twice)
            if missing and self._rules.keeps_misses:
                parts = assign(cut, missing, [disk.offset for disk in disks], held)
                for disk, part in zip(disks, parts, strict=True):
                    if part:
                        disk.keep(chunk, cut, part)

    def on_interval(self, interval: Interval) -> float:
        fetched = 0
        ticks = [
            tick_for(interval, *disk.report(), self._rate(cell, interval), self._scale)
            for cell, disk in enumerate(self._disks)
        ]
        decisions = self._decide(ticks, interval)
        # Any chunk that some user has requested can be fetched, as in a fleet whose hub shares URLs.
        for disk, decision in zip(self._disks, decisions, strict=True):
            for chunk, stripes in disk.obey(decision, self._cuts.get) if decision else ():
                disk.keep(chunk, self._cuts[chunk], stripes, prefetched=True)
                fetched += self._cuts[chunk].bytes_in(stripes)
        return fetched / self._scale
