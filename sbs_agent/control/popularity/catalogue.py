"""Stores what is known of each tracked content, in NumPy columns that the tracker and controller share.

Every tracked content has a *slot*, which indexes its size and counts. The *active* contents, which are those
that a tick looks at, also have a *place*, which indexes the columns that only they need.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sbs_agent.arrays import Array, Flags, Floats, Indices
from sbs_agent.ids import ContentId

_DEFAULTS = {"size": 1.0, "counts": 0.0, "unshared": 0.0, "first": 0.0, "last": 0.0, "places": -1}
_WORKING_COLUMNS = 13  # The number of columns of `Catalogue` that are indexed by place.
_NO_SLOTS = np.empty(0, np.intp)


class Catalogue:
    """The ids of the tracked contents, and their columns.

    A tick reads only the active contents, so its cost does not grow with the long tail. `active` lists their
    slots, and `places` gives each slot's place in that list, or -1. Only an active content can be held or
    have requests in the open interval, so those columns are indexed by place.
    """

    active: Indices
    held: Floats  # The fraction held, as last reported.
    expected: Floats  # The fraction held once the decisions since that report are carried out.
    heard: Floats  # Requests since the last decision.
    missed: Floats
    window: Floats  # The fraction discarded, which an overwriting cell keeps until it needs the space.
    ghosts: Floats  # The fraction that was recently overwritten.
    wished: Floats  # The fraction that would have been prefetched, had the prefetch budget allowed it.
    ordered: Floats  # The fraction that decisions since the last report said to prefetch.
    unused: Floats  # The fraction that was prefetched and is held, and has not been requested since.
    past_classes: Floats  # Two rows: the class of age at the last decision, and at the one before.
    past_forecasts: Floats  # The share of requests that was forecast at each of those.

    def __init__(self, timescales: int) -> None:
        self.ids: list[ContentId] = []
        self.id_characters = 0
        self.size: Floats = np.empty(0)
        self.counts: Floats = np.empty((0, timescales))
        self.unshared: Array = np.empty(0, np.float32)  # Requests since the fleet last read them.
        # The intervals of the first and the last request, or 0 before there is one.
        self.first: Array = np.empty(0, np.float32)
        self.last: Array = np.empty(0, np.float32)
        self.places: Array = np.empty(0, np.int32)
        self._slots: defaultdict[ContentId, int] = defaultdict(itertools.count().__next__)
        self._set_active(np.empty(0, np.intp), np.empty((_WORKING_COLUMNS, 0)))

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, ids: Sequence[ContentId]) -> Indices:
        """Return the slot of each id, or -1 for one that is not tracked."""
        if not ids:
            return _NO_SLOTS
        return np.fromiter(map(self._slots.get, ids, itertools.repeat(-1)), np.intp, len(ids))

    def enrol(self, ids: Sequence[ContentId]) -> Indices:
        """Return the slot of each id, and start tracking those that are new."""
        slots = np.fromiter(map(self._slots.__getitem__, ids), np.intp, len(ids))
        if added := len(self._slots) - len(self.ids):
            new = list(itertools.islice(reversed(self._slots), added))
            self.ids += reversed(new)
            self.id_characters += sum(len(name) for name in new if isinstance(name, str))
            if len(self.ids) > len(self.size):
                self._grow(len(self.ids) * 17 // 16 + 64)
        return slots

    def activate(self, slots: Indices) -> Indices:
        """Make these slots active if they are not yet, and return the place of each."""
        places = self.places.take(slots)
        new = slots[places < 0]
        if len(new):
            self.places[new] = trial = np.arange(len(new))
            # This drops duplicates: of a repeated slot, only one entry reads back its own number.
            new = new[self.places[new] == trial]
            count = len(self.active) + len(new)
            working = self._working
            self.places[new] = np.arange(len(self.active), count)
            if count > working.shape[1]:
                working = np.zeros((_WORKING_COLUMNS, count * 3 // 2))
                working[:, : self._working.shape[1]] = self._working
            self._set_active(np.concatenate([self.active, new]), working)
            places = self.places.take(slots)
        return places.astype(np.intp)

    def narrow(self, staying: Flags) -> None:
        """Keep only the flagged places active. Places are renumbered."""
        self.places[self.active] = -1
        self._set_active(self.active[staying], self._working[:, : len(staying)].compress(staying, axis=1))
        self.places[self.active] = np.arange(len(self.active))

    def retain(self, kept: Flags) -> None:
        """Keep the flagged slots and forget all other contents. Slots and places are renumbered."""
        ids = list(itertools.compress(self.ids, kept.tolist()))
        slots = np.flatnonzero(kept)
        self.narrow(kept[self.active])
        self.active = slots.searchsorted(self.active)
        for name, default in _DEFAULTS.items():
            column = getattr(self, name)
            column[: len(slots)] = column[slots]
            column[len(slots) :] = default
        self.ids = []
        self.id_characters = 0
        self._slots = defaultdict(itertools.count().__next__)
        self.enrol(ids)

    def add_timescales(self, count: int) -> None:
        self.counts = np.hstack([self.counts, np.zeros((len(self.counts), count))])

    def names(self, places: Indices) -> list[ContentId]:
        return list(map(self.ids.__getitem__, self.active[places].tolist()))

    def _set_active(self, active: Indices, working: Floats) -> None:
        self.active = active
        self._working = working
        columns = working[:, : len(active)]
        self.held, self.expected, self.heard, self.missed, self.window = columns[:5]
        self.ghosts, self.wished, self.ordered, self.unused = columns[5:9]
        self.past_classes, self.past_forecasts = columns[9:11], columns[11:]

    def _grow(self, length: int) -> None:
        for name, default in _DEFAULTS.items():
            column = getattr(self, name)
            filled = len(column)
            # Resize in place, since a copy would double peak memory. So nothing may keep a view of a column.
            column.resize((length, *column.shape[1:]), refcheck=False)
            column[filled:] = default
