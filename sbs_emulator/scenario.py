"""A request stream on a layout, under the rules by which it is scored."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from precompute.capacity import CAPACITY_SHARE, cell_capacity, check_capacity
from precompute.topology.layout import Cells, Layout
from sbs_agent import InputError
from sbs_agent.control.schedule import ByHour, Daily
from sbs_agent.ids import ContentId
from sbs_emulator.workload.demand import Stream
from sbs_emulator.workload.parts import Pieces, Positions
from sbs_emulator.workload.probes import Probes
from sbs_emulator.workload.seating import Seating
from sbs_emulator.workload.survey import Source, Survey, records

WARM_UP_PARTS = 5  # The first of this many parts is not scored.
MOST_PROBE_ERROR = 5.0


class Delivery(StrEnum):
    """How the parts that the cells in range hold combine to serve a request."""

    CODED = "coded"  # Any fractions add up, as under an ideal erasure code.
    STRIPED = "striped"  # Different stripes add up, as in `sbs-cell`.
    ONE_CELL = "one-cell"  # The cell that holds most serves alone.


@dataclass(frozen=True)
class Interval:
    """The `dt` seconds from `time`, which is the start of interval `number`, counting from 0.

    `backhaul` is each cell's budget for prefetching in bytes per second, or None for no limit.
    `prefetch_price` is what a prefetched byte costs against a missed one. `rates` is each cell's radio
    rate over the layout's mean, or None if the layout has no geometry.
    """

    number: int
    time: float
    dt: float
    backhaul: float | None
    prefetch_price: float
    rates: tuple[float, ...] | None


class Rules:
    """All that a policy is told: the cells, how they work, and the size of each content so far."""

    def __init__(
        self,
        layout: Layout,
        *,
        real_sizes: bool,
        keeps_misses: bool,
        delivery: Delivery,
        overwrites: bool,
        capacity: float = 0.0,
    ) -> None:
        if overwrites and not keeps_misses:
            raise InputError("a cell that overwrites keeps its misses, so it cannot be prefetch-only")
        self.layout = layout
        self.capacity = capacity
        self.real_sizes = real_sizes
        self.keeps_misses = keeps_misses
        self.delivery = delivery
        self.coded = delivery is Delivery.CODED
        self.overwrites = overwrites or (keeps_misses and delivery is Delivery.STRIPED)
        self.sizes: dict[ContentId, float] = {}

    def probes(self) -> Probes | None:
        """A new source of probed popularity for one run, or None if the cells have no probes."""
        return None


class Scenario(Rules):
    """Reads `source` to survey it, and again for each policy. Its memory follows the distinct contents.

    `capacity` is bytes for each cell; by default it is `share` of all the distinct bytes. Without
    `real_sizes` every request moves one content of 1 byte. With them it is charged the bytes that it moved,
    and `sliced` makes every policy cache large contents in chunks, as `sbs-cell` does. `delivery` is "coded"
    (the default), "striped" or "one-cell", which `coded=False` also spells. With `overwrites` our cells keep
    discards until they need the space, as striped ones always do. Every `share_every` intervals, the cells
    exchange their counts of requests. `backhaul` and `prefetch_price` are numbers, or map hours of the day
    (UTC) to the value from then on. With `probe`, our cells are told the true popularity of a `Demand`,
    off by that relative error.
    """

    def __init__(
        self,
        source: Source,
        layout: Layout,
        *,
        capacity: float | None = None,
        share: float = CAPACITY_SHARE,
        real_sizes: bool = False,
        keeps_misses: bool = True,
        coded: bool = True,
        intervals: int = 1000,
        backhaul: ByHour | None = None,
        prefetch_price: ByHour = 1.0,
        delivery: str | None = None,
        overwrites: bool = False,
        share_every: int | None = None,
        sliced: bool = False,
        probe: float | None = None,
    ) -> None:
        if probe is not None and not isinstance(source, Stream):
            raise InputError("a probe needs made-up demand: a log does not say what its true popularity was")
        if probe is not None and not 0 <= probe <= MOST_PROBE_ERROR:
            raise InputError(f"a probe's error must be from 0 to {MOST_PROBE_ERROR:g}, where 0.2 is 20%")
        self._probe = probe
        check_capacity(capacity, share)
        if intervals < 1:
            raise InputError("`intervals` must be 1 or more")
        if share_every is not None and share_every < 1:
            raise InputError("`share_every` must be 1 or more")
        self.share_every = share_every
        self._backhaul = None if backhaul is None else Daily("backhaul", backhaul)
        self._price = Daily("prefetch price", prefetch_price)
        chosen = _delivery(delivery, coded)
        self.survey = survey = Survey(source, real_sizes, sliced)
        self.seating = Seating(layout, survey.cells)
        super().__init__(
            self.seating.layout,
            real_sizes=real_sizes,
            keeps_misses=keeps_misses,
            delivery=chosen,
            overwrites=overwrites,
        )
        self._source = source
        self.intervals = intervals
        self.requests = survey.requests
        first = survey.first
        last = survey.last
        self.unsized = survey.unsized if real_sizes else 0
        self.timed = first is not None and last is not None and last - first >= 1e-6 * intervals
        if not self.timed and (self._price.varies or (self._backhaul and self._backhaul.varies)):
            raise InputError("the trace has no times, so nothing can vary with the time of day")
        self.start, end = (first or 0.0, last or 0.0) if self.timed else (0.0, max(self.requests - 1, 1))
        self.dt = (end - self.start) / intervals
        self.warm_up = self.requests // WARM_UP_PARTS
        self.sizes = self._sizes_of_pieces()
        self.capacity = cell_capacity(capacity, share, sum(self.sizes.values()))

    def __iter__(self) -> Iterator[tuple[float, ContentId, Cells]]:
        """The time, content and cells in range of each piece that is read."""
        return ((time, piece[0], cells) for time, cells, pieces in self.reads() for piece in pieces)

    def reads(self) -> Iterator[tuple[float, Cells, Pieces]]:
        """Each request's time, cells in range and pieces. Its row stands in for a missing time."""
        timed = self.timed
        cells_of = self.seating.cells_of
        cuts = self.survey.cuts
        positions = Positions()
        if not self.real_sizes and not self.survey.cells:  # The usual study, and the one to be fast.
            source: Iterable[Any] = self._source
            for row, each in zip(range(self.requests), source, strict=False):
                yield each[0] if timed else row, cells_of(each[2], row), ((each[1], 1.0, 1.0),)
            return
        for row, record in zip(range(self.requests), records(self._source), strict=False):
            time, content, client, _, sent, _, _, cell, _, _ = record
            pieces: Pieces = ()
            if not self.real_sizes:
                pieces = ((content, 1.0, 1.0),)
            elif sent is None:
                pieces = cuts.pieces(content, 0, self.survey.sizes[content])
            elif sent:
                start = positions.start_of(record, sent) if cuts.is_cut(content) else 0
                pieces = cuts.pieces(content, start, start + sent)
            yield time if timed and time is not None else row, cells_of(client, row, cell), pieces

    def probes(self) -> Probes | None:
        if self._probe is None or not isinstance(self._source, Stream):
            return None
        return self._source.probes(self._probe, self.capacity * self.layout.mean_in_range)

    def _sizes_of_pieces(self) -> dict[ContentId, float]:
        if not self.real_sizes:
            return dict.fromkeys(self.survey.sizes, 1.0)
        if not self.survey.cuts.any:
            return self.survey.cuts.extents or {"": 1.0}  # Policies divide by the count of contents.
        return {name: size for _, _, pieces in self.reads() for name, size, _ in pieces}

    def interval(self, number: int) -> Interval:
        """The times, budget, price and rates of the interval with this number, counting from 0."""
        time = self.start + number * self.dt
        geometry = self.layout.geometry
        backhaul = self._backhaul.mean(time, self.dt) if self._backhaul else None
        rates = geometry.relative_rates(seed=number) if geometry else None
        return Interval(number, time, self.dt, backhaul, self._price.mean(time, self.dt), rates)


def _delivery(name: str | None, coded: bool) -> Delivery:
    if name is None:
        return Delivery.CODED if coded else Delivery.ONE_CELL
    if name not in list(Delivery):
        raise InputError(f"unknown delivery {name!r}: choose from {', '.join(Delivery)}")
    if not coded and name != Delivery.ONE_CELL:
        raise InputError(f"the delivery cannot be both one-cell and {name}")
    return Delivery(name)
