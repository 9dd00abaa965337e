"""The rival that fills idle backhaul with 1 / k of the fleet's top contents, and keeps misses beside them."""

from collections import OrderedDict
from collections.abc import Sequence

import numpy as np

from precompute.topology.layout import Cells
from precompute.topology.offsets import plan_offsets
from sbs_agent import InputError
from sbs_agent.ids import ContentId
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut, assign
from sbs_emulator.policies.base import Policy, StripedPolicy
from sbs_emulator.scenario import Delivery, Interval, Scenario

# This pair was the best on average over the real traces, of the few that were tried.
HALF_LIFE = 40  # Of the counts, in requests for each content that a disk could hold whole.
TOP_SHARE = 0.7  # The most of a disk that the top contents take. Misses cover the gaps between arcs.
CUT = Cut.of(CHUNK_BYTES, turn=0.0)  # Even a small content is divided into stripes, which favours this rival.


def fleet_fill(scenario: Scenario, k: int) -> Policy:
    if not scenario.share_every:
        raise InputError("fleetfill ranks by the fleet's counts, so it needs --share-every")
    return (StripedFill if scenario.delivery is Delivery.STRIPED else FleetFill)(scenario, k)


class FleetFill(Policy):
    """Each cell prefetches its *arc* of the top contents: the 1 / k of the stripes nearest its offset.

    Any other stripe that it holds is spare, and stays until its space is needed. Under a code, only the
    number of a cell's stripes matters.
    """

    def __init__(self, scenario: Scenario, k: int) -> None:
        cells = scenario.layout.cells
        self._rules = scenario
        self._columns = {content: column for column, content in enumerate(scenario.sizes)}
        self._stripe_bytes = np.array(list(scenario.sizes.values()), float) / CUT.count
        self._arc_length = round(CUT.count / k)
        self._offsets = plan_offsets(scenario.layout)
        self._arcs = [CUT.nearest_stripes(offset, CUT.full, self._arc_length) for offset in self._offsets]
        self._held = np.zeros((cells, len(self._columns)), np.uint64)
        self._used = [0.0] * cells
        # Each cell's queue has every content with spare stripes, least recently requested first.
        self._queues: list[OrderedDict[int, None]] = [OrderedDict() for _ in range(cells)]
        self._counts, self._pending = np.zeros((2, len(self._columns)))
        self._top = np.zeros(0, np.intp)  # Best first.
        self._is_top = np.zeros(len(self._columns), bool)
        mean_size = CUT.count * float(self._stripe_bytes.mean()) or 1.0
        self._half_life = max(HALF_LIFE * scenario.capacity / mean_size, 1.0)

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        return [stripes.bit_count() / CUT.count for stripes in self._in_range(content, cells)]

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        column = self._columns[content]
        self._pending[column] += 1
        held = self._in_range(content, cells)
        keeps = served < 1 and self._rules.keeps_misses
        parts = self._parts_of_miss(cells, held) if keeps else [0] * len(cells)
        for cell, own, part in zip(cells, held, parts, strict=True):
            if own or part:
                self._queues[cell][column] = None
                self._queues[cell].move_to_end(column)
            if part and size * CUT.share_in(own | part) <= self._rules.capacity:
                self._set(cell, column, own | part)
                self._evict(cell)

    def on_exchange(self) -> float:
        """Rank the contents anew. Rivals are not charged for this traffic."""
        self._counts = self._counts * 0.5 ** (self._pending.sum() / self._half_life) + self._pending
        self._pending[:] = 0
        room = TOP_SHARE * self._rules.capacity
        costs = self._arc_length * self._stripe_bytes
        known = np.flatnonzero((self._counts > 0) & (costs > 0) & (costs <= room))
        ranking = known[np.argsort(-self._counts[known], kind="stable")]
        top = ranking[costs[ranking].cumsum() <= room]
        self._is_top[:] = False
        self._is_top[top] = True
        dropped = self._top[~self._is_top[self._top]]
        self._top = top
        for queue, held in zip(self._queues, self._held, strict=True):
            for column in dropped[held[dropped] > 0].tolist():
                if column not in queue:  # All that is in the queue was requested here more recently.
                    queue[column] = None
                    queue.move_to_end(column, last=False)
        return 0.0

    def on_interval(self, interval: Interval) -> float:
        if interval.prefetch_price >= 1:
            return 0.0
        budget = self._rules.capacity if interval.backhaul is None else interval.backhaul * interval.dt
        return sum(self._prefetch(cell, budget) for cell in range(len(self._arcs)))

    def _in_range(self, content: ContentId, cells: Cells) -> list[int]:
        column = self._columns[content]
        return [self._held.item(cell, column) for cell in cells]

    def _parts_of_miss(self, cells: Cells, held: list[int]) -> list[int]:
        """The stripes that each cell gains: equal parts under a code, or else all in the fullest cell."""
        counts = [stripes.bit_count() for stripes in held]
        if not self._rules.coded:
            fullest = counts.index(max(counts))
            return [CUT.full * (place == fullest) for place in range(len(cells))]
        each, over = divmod(CUT.count - sum(counts), len(cells))
        return [
            CUT.nearest_stripes(self._offsets[cell], ~own, each + (place < over))
            for place, (cell, own) in enumerate(zip(cells, held, strict=True))
        ]

    def _prefetch(self, cell: int, budget: float) -> float:
        """Fetch what the cell lacks of its arcs, best first and within `budget`. Return the bytes."""
        held = self._held[cell]
        arc = np.uint64(self._arcs[cell])
        lacking = arc & ~held[self._top]
        places = np.flatnonzero(lacking)
        places = places[self._stripe_bytes[self._top[places]] <= budget]
        columns, lacking = self._top[places], lacking[places]
        spent = (np.bitwise_count(lacking) * self._stripe_bytes[columns]).cumsum()
        whole = int(spent.searchsorted(budget, "right"))
        fetched = float(spent[whole - 1]) if whole else 0.0
        held[columns[:whole]] |= arc
        self._used[cell] += fetched
        if whole < len(columns):
            column = int(columns[whole])
            affordable = int((budget - fetched) / self._stripe_bytes[column])
            part = CUT.nearest_stripes(self._offsets[cell], int(lacking[whole]), affordable)
            fetched += self._set(cell, column, held.item(column) | part)
        self._evict(cell)
        return fetched

    def _set(self, cell: int, column: int, stripes: int) -> float:
        """Let the cell hold just these stripes of a content, and return the bytes that this adds."""
        gained = stripes.bit_count() - self._held.item(cell, column).bit_count()
        added = float(gained * self._stripe_bytes.item(column))
        self._held[cell, column] = stripes
        self._used[cell] += added
        return added

    def _evict(self, cell: int) -> None:
        """Drop spare stripes until the rest fit. That always suffices, since the arcs alone fit."""
        queue = self._queues[cell]
        while queue and self._used[cell] > self._rules.capacity:
            column, _ = queue.popitem(last=False)
            kept = self._arcs[cell] if self._is_top[column] else 0
            self._set(cell, column, self._held.item(cell, column) & kept)


class StripedFill(FleetFill, StripedPolicy):
    """The same with no code. Each missed stripe goes to the cell in range whose offset is nearest."""

    def stripes(self, content: ContentId, cells: Cells) -> list[tuple[Cut, list[int]]]:
        return [(CUT, self._in_range(content, cells))]

    def _parts_of_miss(self, cells: Cells, held: list[int]) -> list[int]:
        missing = CUT.full
        for stripes in held:
            missing &= ~stripes
        return assign(CUT, missing, [self._offsets[cell] for cell in cells], held)
