"""Demand that an operator has announced, and that no request has shown yet.

An announcement raises the forecast of its contents, so that either planner prefetches them. It ends at its
`until`. From its start on it also fades as the cell serves requests, because by then a content that really is
popular has requests of its own, and one that is not must give its space back.
"""

from dataclasses import dataclass, field

import numpy as np

from sbs_agent.arrays import Flags, Floats, Indices
from sbs_agent.control.observations import MAX_ANNOUNCED, Announcement
from sbs_agent.control.popularity.tracker import Forecast
from sbs_agent.errors import InputError
from sbs_agent.ids import ContentId

# An announcement halves each time that the cell's users have requested as many bytes as its disk holds. It
# takes at least this many intervals, so that a busy cell with a small disk has time to act on it.
LEAST_HALF_LIFE = 16
LAST_HALVING = 30  # By then an announced content is less popular than one in a billion requests.
COLUMNS = 5
_SIZE, _COUNT, _START, _UNTIL, _HALVINGS = range(COLUMNS)


@dataclass
class Announcements:
    """The announced contents, with one row of `table` for each. NaN stands for what was not given."""

    ids: list[ContentId] = field(default_factory=list)
    table: Floats = field(default_factory=lambda: np.empty((0, COLUMNS)))

    def add(self, announcement: Announcement) -> None:
        """A content's newest announcement replaces any before. Raises `InputError` if there are too many."""
        ids = [*self.ids, *announcement.ids]
        rows = dict(zip(ids, range(len(ids)), strict=True))
        if len(rows) > MAX_ANNOUNCED:
            raise InputError(f"more than {MAX_ANNOUNCED:,} contents would be announced at once", "too_large")
        new = np.zeros((len(announcement.ids), COLUMNS))
        given = announcement.sizes, announcement.counts, announcement.start, announcement.until
        for column, values in zip((_SIZE, _COUNT, _START, _UNTIL), given, strict=True):
            new[:, column] = np.array(values, float)
        self.table = np.vstack([self.table, new])[list(rows.values())]
        self.ids = list(rows)

    def expire(self, time: float) -> None:
        table = self.table
        ended = (table[:, _UNTIL] <= time) | (table[:, _HALVINGS] > LAST_HALVING) | (table[:, _COUNT] == 0)
        if ended.any():
            self.ids = [self.ids[row] for row in np.flatnonzero(~ended)]
            self.table = table[~ended]

    def fade(self, time: float, disks_requested: float) -> None:
        """Let the interval before `time` pass, in which users requested so many times the disk's bytes."""
        has_started = ~(self.table[:, _START] >= time)
        self.table[has_started, _HALVINGS] += min(disks_requested, 1 / LEAST_HALF_LIFE)

    def fill_sizes(self, size: Floats, slots: Indices) -> None:
        """Give the announced sizes to the contents in these slots, unless the cell has given its own."""
        unsized = (size[slots] == 1) & ~np.isnan(self.table[:, _SIZE])
        size[slots[unsized]] = self.table[unsized, _SIZE]

    def raise_forecast(self, forecast: Forecast, places: Indices, other_requests: float) -> None:
        """Raise each content to its share of the requests. With no count, it outranks all that has one."""
        counts = self.table[:, _COUNT]
        shares = np.nan_to_num(counts / (counts + other_requests), nan=1.0) * 0.5 ** self.table[:, _HALVINGS]
        for estimate in (forecast.mean, forecast.x):
            estimate[places] = np.maximum(estimate[places], shares)

    def can_wait(self, cheaper_from: float) -> Flags:
        """Flag the contents whose demand starts only after the time at which prefetching gets cheaper."""
        return self.table[:, _START] > cheaper_from
