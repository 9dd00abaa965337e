"""The interface of a caching policy. Policies act; `replay` alone scores them."""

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
        """The fraction that each cell would send to a user in range of `cells`. It changes nothing."""

    @abstractmethod
    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        """The cells served this fraction of a request, and the rest crossed the backhaul."""

    def on_interval(self, interval: Interval) -> float:
        """An interval begins. Return the bytes prefetched for it."""
        return 0.0

    def on_exchange(self) -> float:
        """The cells may now exchange their counts, if the scenario shares them.

        Return the bytes that it took.
        """
        return 0.0


class StripedPolicy(Policy):
    """A policy that says which stripes it holds. With no code, only different stripes add up."""

    @abstractmethod
    def stripes(self, content: ContentId, cells: Cells) -> Sequence[tuple[Cut, Sequence[int]]]:
        """Each chunk of the content, with the stripes of it that each cell holds. It changes nothing."""

    def held(self, content: ContentId, cells: Cells) -> Sequence[float]:
        chunks = self.stripes(content, cells)
        size = sum(cut.size for cut, _ in chunks) or 1
        return [sum(cut.bytes_in(held[place]) for cut, held in chunks) / size for place in range(len(cells))]
