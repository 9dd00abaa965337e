"""What tables that were fitted to a log know of the contents that they list: their shares and sizes."""

import numpy as np

from sbs_agent.arrays import Floats, Indices
from sbs_agent.control import tuning
from sbs_agent.control.plan import CellState, Feedback
from sbs_agent.tables import Header


class ListedShares:
    """Pulls each listed content's forecast toward its share in the log, by a `trust` from 0 to 1.

    The log covers all cells, so at first it knows more than one cell has heard. Later it may be out of date.
    The trust is therefore learned, by least squares on how well the two predicted each interval's requests.
    """

    def __init__(self, header: Header) -> None:
        shares = np.array([game.share or 0.0 for game in header.games[: header.listed]])
        self._known = shares.nonzero()[0]
        self._shares = shares[self._known]
        self._tracked: Floats | None = None  # The tracker's last forecast for the same contents.
        self._gain = self._spread = 0.0

    @property
    def trust(self) -> float:
        """It starts at one half."""
        return min(max((self._gain + 1) / (self._spread + 2), 0.0), 1.0)

    def blend(self, share: Floats, cell: CellState, feedback: Feedback) -> Floats:
        """Learn from the interval that has ended, and return `share` with the listed contents' moved."""
        places = cell.listed[self._known]
        if self._tracked is not None:
            self._learn(self._tracked, feedback.heard[places], float(feedback.heard.sum()))
        self._tracked = share[places]
        blended = share.copy()
        pull = self.trust * (self._shares - self._tracked)
        if (cell.size != 1).any():  # A content of unknown size could overfill a disk that counts bytes.
            pull[cell.size[places] == 1] = 0.0
        blended[places] += pull
        for told in (cell.probed, cell.announced):
            blended[told] = share[told]
        return blended

    def _learn(self, tracked: Floats, counts: Floats, requests: float) -> None:
        # Counts are close to Poisson, so each content's error is divided by its prediction.
        gap = self._shares - tracked
        weighted = gap / (tracked + self.trust * gap + tuning.NOISE_FLOOR * self._shares)
        fade = 0.5 ** (
            10 * requests / tuning.MEMORY
        )  # One weight is learned from far fewer than the blend's.
        self._gain = fade * self._gain + float(weighted @ (counts - requests * tracked))
        self._spread = fade * self._spread + requests * float(weighted @ gap)


def with_listed_sizes(size: Floats, listed: Indices, header: Header, has_heard: bool) -> Floats:
    """Fill in the sizes that the cell has not given, for listed contents that it may prefetch unasked.

    A cell that has reported requests and never a size counts in contents, so its sizes all stay 1.
    """
    if len(listed) and header.games[0].bytes and (not has_heard or (size != 1).any()):
        unsized = (size[listed] == 1).nonzero()[0]
        size[listed[unsized]] = [header.games[game].bytes or 1.0 for game in unsized]
    return size
