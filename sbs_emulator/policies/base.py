"""The interface that our controller and every rival implement in the emulator.

A policy only acts on its caches. The `scoring` module scores it, so no policy scores itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from precompute.topology.layout import Cells
from sbs_agent.ids import ContentId
from sbs_cell.placement.stripes import Cut
from sbs_emulator.scenario import Interval


class Policy(ABC):
    """Runs the caches of all the cells in one scenario."""

    @abstractmethod
    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        """Return the fraction that each cell would send to a user in range of `cells`, changing nothing."""

    @abstractmethod
    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        """Handle a request. The cells served the fraction `served`, and the rest crossed the backhaul."""

    def on_interval(self, interval: Interval) -> float:
        """Begin an interval, and return the bytes prefetched for it."""
        return 0.0

    def on_exchange(self) -> float:
        """Let the cells exchange their counts, and return the bytes that this took.

        It is called only if the scenario shares counts.
        """
        return 0.0


class StripedPolicy(Policy):
    """A policy that says which stripes it holds. Without an erasure code, only different stripes add up."""

    @abstractmethod
    def stripes(self, content: ContentId, cells: Cells) -> Sequence[tuple[Cut, Sequence[int]]]:
        """Return each chunk of the content with the stripes of it that each cell holds, changing nothing."""

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        chunks = self.stripes(content, cells)
        size = sum(cut.size for cut, _ in chunks) or 1
        return [sum(cut.bytes_in(held[place]) for cut, held in chunks) / size for place in range(len(cells))]
