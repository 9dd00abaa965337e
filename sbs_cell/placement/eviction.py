"""Orders the contents for eviction, for when a miss or a prefetch needs space.

The controller protects what it wants to keep. Everything else on the disk waits in one queue, and is served
until its space is needed. The least recently requested content goes first. A real cell counts in stripes, and
an emulated cell with an erasure code counts in fractions, but both evict from this queue.
"""

from collections import OrderedDict
from typing import TypeVar

from sbs_agent.ids import ContentId
from sbs_cell.placement.stripes import Cut

Amount = TypeVar("Amount", int, float)


class EvictionQueue(OrderedDict[ContentId, Amount]):
    """How much of each content may be evicted, starting with the content that was requested longest ago."""

    def touch(self, content: ContentId) -> None:
        """The content was requested, so it goes to the back."""
        if content in self:
            self.move_to_end(content)

    def admit(self, content: ContentId, amount: Amount) -> None:
        """A miss has brought this much more of the content, which goes to the back."""
        self[content] = self.pop(content, 0) + amount

    def shrink(self, content: ContentId, amount: Amount) -> None:
        """This much of the content has gone from the disk."""
        if self.get(content, 0) > amount:
            self[content] -= amount
        else:
            self.pop(content, None)


def stripes_to_evict(
    cut: Cut, held: int, shared: tuple[int, ...], offset: float, most: int, needed: float
) -> tuple[int, int]:
    """Choose the fewest of one content's stripes that free `needed` bytes, and no more than `most` of them.

    `shared` has the stripes that other cells held at the last request, at both of the last two, and so on.
    Returns the stripes and their bytes.
    """
    count = min(int(-(-needed // cut.stripe)), most)
    if count >= held.bit_count():
        return held, cut.bytes_in(held)
    lost = _least_useful(cut, held, shared, offset, count)
    if count < most and cut.bytes_in(lost) < needed:  # The short last stripe is among them.
        lost = _least_useful(cut, held, shared, offset, count + 1)
    return lost, cut.bytes_in(lost)


def _least_useful(cut: Cut, held: int, shared: tuple[int, ...], offset: float, count: int) -> int:
    """The stripes that neighbours have held for longest go first, and of those the farthest from `offset`."""
    chosen = 0
    for elsewhere in (*reversed(shared), held):
        candidates = held & elsewhere & ~chosen
        spared = candidates.bit_count() - (count - chosen.bit_count())
        chosen |= candidates & ~cut.nearest_stripes(offset, candidates, spared)
        if spared >= 0:
            break
    return chosen
