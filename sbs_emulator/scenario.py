"""A request stream on a layout, under the rules by which it is scored."""

import zlib
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import StrEnum

from precompute.capacity import CAPACITY_SHARE, cell_capacity, check_capacity
from precompute.layout import Cells, Layout
from sbs_agent import InputError
from sbs_agent.control.observations import ContentId
from sbs_agent.feeds import Request
from sbs_emulator.daily import ByHour, Daily

WARM_UP_PARTS = 5  # The first of this many parts is not scored.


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

    def cells_of(self, client: int | str | None, row: int) -> Cells:
        """The cells in range of a client. The request's row stands in for a missing one."""
        if isinstance(client, str):
            client = zlib.crc32(client.encode(errors="replace"))
        return self.layout.spots[(row if client is None else client) % len(self.layout.spots)]


class Scenario(Rules):
    """Reads `source` once to survey it, and again for each policy, holding only one size per content.

    `capacity` is bytes for each cell; by default it is `share` of all the distinct contents. Without
    `real_sizes` every content is 1 byte. With them it is the largest size that the source gives it.
    `delivery` is "coded" (the default), "striped" or "one-cell", which `coded=False` also spells.
    With `overwrites` our cells keep discards until they need the space, as striped ones always do.
    Every `share_every` intervals, the cells exchange their counts of requests.
    `backhaul` and `prefetch_price` are numbers, or map hours of the day (UTC) to the value from then on.
    """

    def __init__(
        self,
        source: Iterable[Request],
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
    ) -> None:
        if iter(source) is source:
            raise InputError("the requests are read more than once: give a list or a Trace, not an iterator")
        check_capacity(capacity, share)
        if intervals < 1:
            raise InputError("`intervals` must be 1 or more")
        if share_every is not None and share_every < 1:
            raise InputError("`share_every` must be 1 or more")
        self.share_every = share_every
        self._backhaul = None if backhaul is None else Daily("backhaul", backhaul)
        self._price = Daily("prefetch price", prefetch_price)
        super().__init__(
            layout,
            real_sizes=real_sizes,
            keeps_misses=keeps_misses,
            delivery=_delivery(delivery, coded),
            overwrites=overwrites,
        )
        self._source = source
        self.intervals = intervals
        sizes: dict[ContentId, float | None] = {}
        self.requests, first, last = 0, None, None
        counts: Counter[ContentId] = Counter()
        clients = set()
        for last, content, client, size in source:
            counts[content] += 1
            clients.add(client)
            first = last if first is None else first
            self.requests += 1
            known = sizes.setdefault(content, None)
            if real_sizes and size is not None and (known is None or size > known):
                sizes[content] = size
        if not self.requests:
            raise InputError("there are no requests to replay")
        self.unsized = sum(size is None for size in sizes.values()) if real_sizes else 0
        self.sizes = {content: 1.0 if size is None else size for content, size in sizes.items()}
        self.bytes = sum(count * self.sizes[content] for content, count in counts.items())
        self.clients = len(clients - {None})
        self.timed = first is not None and last is not None and last - first >= 1e-6 * intervals
        if not self.timed and (self._price.varies or (self._backhaul and self._backhaul.varies)):
            raise InputError("the trace has no times, so nothing can vary with the time of day")
        self.start, end = (first or 0.0, last or 0.0) if self.timed else (0.0, max(self.requests - 1, 1))
        self.dt = (end - self.start) / intervals
        self.warm_up = self.requests // WARM_UP_PARTS
        self.capacity = cell_capacity(capacity, share, sum(self.sizes.values()))

    def __iter__(self) -> Iterator[tuple[float, ContentId, Cells]]:
        """Each request's time, content and cells in range. Its row stands in for a missing time or client."""
        timed, cells_of = self.timed, self.cells_of
        for row, (time, content, client, _) in zip(range(self.requests), self._source, strict=False):
            yield time if timed and time is not None else row, content, cells_of(client, row)

    def interval(self, number: int) -> Interval:
        time, geometry = self.start + number * self.dt, self.layout.geometry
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
