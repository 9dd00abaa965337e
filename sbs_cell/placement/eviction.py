"""Orders the contents for eviction, for when a miss or a prefetch needs space.

The controller protects what it wants to keep. Everything else on the disk waits in one queue, and is served
until its space is needed. The least recently requested content goes first. A real cell counts in stripes, and
an emulated cell with an erasure code counts in fractions, but both evict from this queue.
"""

from collections import OrderedDict
from typing import TypeVar

from sbs_agent.ids import ContentId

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
