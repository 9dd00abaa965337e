"""Passes request counts between one cell's tracker and the fleet.

A small cell hears too few requests to learn from, so the cells of a fleet share their counts.
"""

import numpy as np

from sbs_agent.arrays import floats
from sbs_agent.control.observations import MAX_AMOUNT, Counts
from sbs_agent.control.popularity.tracker import Tracker


def take_unshared(tracker: Tracker, limit: int) -> Counts:
    """Return the counts that the fleet has not read yet, for the `limit` most requested contents.

    All unread counts are then cleared. Those past the limit appear only in the total.
    """
    catalogue = tracker.catalogue
    slots = catalogue.unshared[: len(catalogue)].nonzero()[0]
    counts = catalogue.unshared[slots].astype(float)
    catalogue.unshared[slots] = 0.0
    top = np.argsort(-counts, kind="stable")[:limit]
    sizes = catalogue.size[slots[top]]
    return Counts(
        [catalogue.ids[slot] for slot in slots[top].tolist()],
        counts[top].tolist(),
        None if (sizes == 1).all() else sizes.tolist(),
        min(float(counts.sum()), MAX_AMOUNT),
    )


def count_in(tracker: Tracker, counts: Counts, cells_in_range: float) -> bool:
    """Give the tracker the fleet's counts, and say whether they change the forecast.

    Every cell in range of a user has counted that user's request, so the counts are divided by
    `cells_in_range`.
    """
    amounts = floats(counts.counts) / cells_in_range
    total = max(float(amounts.sum()), (counts.total or 0.0) / cells_in_range)
    if total:
        catalogue = tracker.catalogue
        known = len(catalogue)
        slots = catalogue.enrol(counts.ids)
        if counts.sizes is not None:
            sizes = np.array(counts.sizes, float)
            # The fleet's size never replaces that of a content already tracked.
            new = ~np.isnan(sizes) & (slots >= known)
            catalogue.size[slots[new]] = sizes[new]
        catalogue.activate(slots)
        tracker.hear_fleet(slots, amounts, total)
    elif tracker.has_fleet:  # The fleet is idle, so its last counts still hold.
        was_fresh = tracker.freshness.is_fresh
        tracker.freshness.renew()
        return not was_fresh
    return bool(total)
