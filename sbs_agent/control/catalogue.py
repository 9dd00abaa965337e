"""What is known of each tracked content, in columns indexed by slot."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from sbs_agent.arrays import Flags, Floats, Indices
from sbs_agent.control.observations import ContentId

_DEFAULTS = {
    "size": 1.0,
    "held": 0.0,
    "expected": 0.0,
    "heard": 0.0,
    "missed": 0.0,
    "counts": 0.0,
    "_is_active": False,
}


class Catalogue:
    """Ids and their columns. A tick reads only the `active` slots, so its cost ignores the long tail.

    Every slot with a nonzero `held`, `expected` or `heard` is active.
    """

    def __init__(self, memories: int) -> None:
        self.ids: list[ContentId] = []
        self.id_characters = 0
        self.active: Indices = np.empty(0, np.intp)
        self.size: Floats = np.empty(0)
        self.held: Floats = np.empty(0)  # As last reported.
        self.expected: Floats = np.empty(0)  # Once the decisions since that report are carried out.
        self.heard: Floats = np.empty(0)  # Requests since the last decision.
        self.missed: Floats = np.empty(0)
        self.counts: Floats = np.empty((0, memories))
        self._is_active: Flags = np.empty(0, bool)
        self._slots: defaultdict[ContentId, int] = defaultdict(itertools.count().__next__)

    def __len__(self) -> int:
        return len(self.ids)

    def find(self, ids: Sequence[ContentId]) -> Indices:
        """The slot of each id, or -1."""
        return np.fromiter(map(self._slots.get, ids, itertools.repeat(-1)), np.intp, len(ids))

    def enrol(self, ids: Sequence[ContentId]) -> Indices:
        """The slot of each id, adding those that are new."""
        slots = np.fromiter(map(self._slots.__getitem__, ids), np.intp, len(ids))
        if added := len(self._slots) - len(self.ids):
            new = list(itertools.islice(reversed(self._slots), added))
            self.ids += reversed(new)
            self.id_characters += sum(len(name) for name in new if isinstance(name, str))
            if len(self.ids) > len(self.size):
                self._grow(len(self.ids) * 5 // 4 + 64)
        return slots

    def activate(self, slots: Indices) -> None:
        """Append to `active`; those already there keep their places."""
        new = slots[~self._is_active[slots]]
        if len(new):
            new.sort()
            self._is_active[new] = True
            self.active = np.concatenate([self.active, new[:1], new[1:][new[1:] != new[:-1]]])

    def narrow(self, staying: Flags) -> None:
        """Keep these of the active slots active."""
        self._is_active[self.active] = staying
        self.active = self.active[staying]

    def retain(self, kept: Flags) -> None:
        """Forget every other content. Slots are renumbered."""
        ids, slots = list(itertools.compress(self.ids, kept.tolist())), np.flatnonzero(kept)
        for name, default in _DEFAULTS.items():
            column = getattr(self, name)
            column[: len(slots)] = column[slots]
            column[len(slots) :] = default
        self.active = np.flatnonzero(self._is_active)
        self.ids, self.id_characters = [], 0
        self._slots = defaultdict(itertools.count().__next__)
        self.enrol(ids)

    def names(self, slots: Indices) -> list[ContentId]:
        return list(map(self.ids.__getitem__, slots.tolist()))

    def _grow(self, length: int) -> None:
        for name, default in _DEFAULTS.items():
            old = getattr(self, name)
            column = np.zeros((length, *old.shape[1:]), old.dtype)  # Untouched pages cost no memory.
            column[: len(old)] = old
            if default:
                column[len(old) :] = default
            setattr(self, name, column)
