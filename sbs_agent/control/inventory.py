"""What the cell holds, as it last reported, and whether that is what the last plan asked for."""

import numpy as np

from sbs_agent.arrays import Floats, Indices, floats
from sbs_agent.control.observations import MAX_LIST_LENGTH, SLACK, Amounts, Requests, Storage
from sbs_agent.control.plan import Terms
from sbs_agent.control.popularity.catalogue import Catalogue
from sbs_agent.errors import InputError


class Inventory:
    """Keeps the catalogue's sizes and fractions held. `used` and `capacity` are bytes."""

    def __init__(self, catalogue: Catalogue, overwrites: bool) -> None:
        self._catalogue = catalogue
        self._overwrites = overwrites
        self.used = self.capacity = 0.0
        self._standing: Terms | None = None  # The terms of a complete plan, while nothing has happened since.
        self._as_planned = False  # Whether the disk was found to be as that plan left it.

    def enrol(self, contents: Requests | Storage) -> Indices:
        """Make these contents active, note their sizes, and return their places in the catalogue."""
        catalogue = self._catalogue
        slots = catalogue.enrol(contents.ids)
        if contents.sizes is not None:
            sizes = np.array(contents.sizes, float)
            if isinstance(contents, Requests) and contents.sizes_at_least:
                sizes = np.maximum(sizes, catalogue.size[slots])
            given = ~np.isnan(sizes)
            if self._standing and (catalogue.size[slots[given]] != sizes[given]).any():
                self.unsettle()
            catalogue.size[slots[given]] = sizes[given]
        return catalogue.activate(slots)

    def take(self, storage: Storage) -> None:
        """Take in a report of the storage. Raises `InputError` if it would list too many contents."""
        catalogue = self._catalogue
        most = 2 * MAX_LIST_LENGTH - len(storage.ids)
        if storage.partial and len(catalogue.held) > most and np.count_nonzero(catalogue.held) > most:
            raise InputError(f"`storage` would hold more than {2 * MAX_LIST_LENGTH:,} contents", "too_large")
        self.capacity = storage.capacity
        if storage.ids or not storage.partial:
            places = self.enrol(storage)
            if not storage.partial:
                catalogue.held.fill(0.0)
            catalogue.held[places] = np.minimum(np.maximum(floats(storage.held), 0), 1)
            self._as_planned = False

    def add_up(self) -> None:
        """Bring `used` up to date, once a report and the sizes in its requests have been taken in."""
        if not (self._standing and self._as_planned):
            catalogue = self._catalogue
            self.used = float(catalogue.held @ catalogue.size.take(catalogue.active))

    def follow_prefetches(self, heard: Floats, size: Floats) -> tuple[float, float]:
        """After a report, return the prefetched bytes that were first requested, and those dropped unused."""
        catalogue = self._catalogue
        unused = catalogue.unused
        ordered = catalogue.ordered
        if not (np.count_nonzero(ordered) or np.count_nonzero(unused)):
            return 0.0, 0.0
        # Only what the report shows has arrived counts, since a cell may fail to carry a prefetch out.
        shortfall = np.maximum(catalogue.expected + catalogue.window - catalogue.held, 0)
        unused += np.maximum(ordered - shortfall, 0)
        ordered.fill(0.0)
        used = unused * (heard > 0)
        unused -= used
        dropped = np.maximum(unused - catalogue.held, 0)
        unused -= dropped
        return float(used @ size), float(dropped @ size)

    def note_plan(
        self, held: Floats, discard: Floats, prefetch: Floats, stands: Terms | None
    ) -> tuple[Amounts, Amounts]:
        """Note what a new plan leaves on the disk, and return its prefetches and discards by name.

        `stands` has the plan's terms if it stays right for as long as nothing happens.
        """
        self._catalogue.expected[:] = np.maximum(held - discard, 0) + prefetch
        self._catalogue.window[:] = discard * self._overwrites
        self._catalogue.ordered += prefetch
        self._standing = stands
        self._as_planned = False
        return self._by_name(prefetch), self._by_name(discard)

    def unsettle(self) -> None:
        """Something has happened that calls for a new plan."""
        self._standing = None

    def plan_stands(self, terms: Terms) -> bool:
        """Whether the cell has done as it was told, and a new plan under these terms would add nothing."""
        if not self._standing or not terms.add_nothing_to(self._standing):
            return False
        if not self._as_planned:
            catalogue = self._catalogue
            planned = catalogue.expected + catalogue.window
            self._as_planned = bool(np.abs(catalogue.held - planned).max(initial=0.0) <= SLACK)
        return self._as_planned

    def _by_name(self, fractions: Floats) -> Amounts:
        chosen = fractions.nonzero()[0]
        return Amounts(self._catalogue.names(chosen), fractions[chosen].tolist())
