"""What one pass over a log shows of its contents."""

from collections import Counter
from collections.abc import Iterable

import numpy as np

from sbs_agent.feeds import Request
from sbs_agent.ids import ContentId


class LogSummary:
    """The requests for each content, and the sizes. Without `real_sizes`, every content has size 1."""

    def __init__(self, log: Iterable[Request], real_sizes: bool) -> None:
        self.counts: Counter[ContentId] = Counter()
        self.sizes: dict[ContentId, float] = {}
        first = last = None
        for last, content, _, size in log:
            first = last if first is None else first
            self.counts[content] += 1
            if real_sizes and size is not None:
                self.sizes[content] = max(size, self.sizes.get(content, 0))
        self.requests = self.counts.total()
        self.seconds = 0.0 if first is None or last is None else last - first  # 0 if the log has no times.
        self.ranked = self.counts.most_common()
        self._filled = np.cumsum([self.sizes.get(content, 1.0) for content, _ in self.ranked])

    @property
    def total_size(self) -> float:
        return float(self._filled[-1])

    def marginal_requests(self, space: float) -> int | None:
        """The requests for the most popular content that does not fit in `space`, or None if all fit."""
        fitting = int(np.searchsorted(self._filled, space, side="right"))
        return self.ranked[fitting][1] if fitting < len(self.ranked) else None
