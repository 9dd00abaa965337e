"""Bounds the work of a tick and the memory of the tracker, by dropping the least popular contents.

Held contents are never dropped, nor are the `listed` ones, which have tables of their own.
"""

from collections.abc import Sequence

import numpy as np

from sbs_agent.arrays import Flags, Floats
from sbs_agent.control.popularity.catalogue import Catalogue
from sbs_agent.control.popularity.tracker import Tracker
from sbs_agent.ids import ContentId

LEAST_ACTIVE = 64  # Shorter arrays than this would not make a tick any faster.
ID_CHARACTERS = 256  # The limit on tracked contents allows for ids of this mean length.


def deactivate_cold(
    tracker: Tracker, listed: Sequence[ContentId], x: Floats, held: Floats, size: Floats, capacity: float
) -> None:
    """Leave the contents that are far from being cached out of ticks, until their next request."""
    fitting = capacity * len(x) / max(float(size.sum()), 1e-30)
    length = LEAST_ACTIVE + int(min(2 * max(int(np.count_nonzero(held)), fitting), len(x)))
    if len(x) > 1.25 * length:
        staying = _pinned(tracker.catalogue, listed)
        staying[np.argpartition(-x, length)[:length]] = True
        tracker.narrow(staying)


def forget_excess(tracker: Tracker, listed: Sequence[ContentId], limit: int) -> None:
    """Forget the least popular contents if more than `limit` are tracked, or their ids are too long.

    A sweep goes an eighth below the limit, so that sweeps are rare.
    """
    catalogue = tracker.catalogue
    if catalogue.id_characters > ID_CHARACTERS * max(limit, 2**14):
        limit = min(limit, len(catalogue) * 3 // 4)
    if len(catalogue) <= limit:
        return
    kept = np.zeros(len(catalogue), bool)
    kept[catalogue.active] = _pinned(catalogue, listed)
    # Even if pinned contents nearly fill the limit, the others get an eighth, or nothing could be learned.
    others = max(limit - limit // 8 - int(kept.sum()), limit // 8)
    if len(catalogue) - kept.sum() > others + limit // 8:
        # Ties go to the newest content, or a full catalogue would never admit anything.
        ranking = np.argsort(np.where(kept, -1, tracker.forecast_all().x), kind="stable")[::-1]
        kept[ranking[:others]] = True
        tracker.retain(kept)


def _pinned(catalogue: Catalogue, listed: Sequence[ContentId]) -> Flags:
    """Flag the active contents that must stay: those held, about to be held, ghosts, or listed."""
    pinned = catalogue.held + catalogue.expected + catalogue.ghosts > 0
    pinned[catalogue.places[catalogue.find(listed)]] = True
    return pinned
