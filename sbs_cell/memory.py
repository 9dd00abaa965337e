"""Accounts for the bytes in flight through a cell or a gateway, against one budget. It does no I/O.

Nothing ever waits for memory. A response that cannot have a large buffer goes on with a small one.
"""

DEFAULT_BUDGET = 160 * 2**20
LEAST_BUDGET = 16 * 2**20
LEAST_BUFFER = 2**16  # What any response may hold, however little memory is left.
# How a cell divides its budget. A gateway has only bytes in flight.
HOT_SHARE, UNWRITTEN_SHARE, IN_FLIGHT_SHARE = 3 / 8, 2 / 8, 3 / 8
# Buffers that only add speed may fill this share. The rest is left for bytes on their way to a disk.
_SPARE_SHARE = 3 / 4


class Memory:
    """Of `total` bytes, `used` are leased."""

    def __init__(self, total: float) -> None:
        self.total = total
        self.used = 0

    @property
    def is_short(self) -> bool:
        return self.used > self.total

    def can_spare(self, size: int) -> bool:
        return self.used + size <= self.total * _SPARE_SHARE


class Lease:
    """The bytes that one buffer holds, or has promised to take. Its owner must set it back to 0."""

    __slots__ = ("_memory", "size")

    def __init__(self, memory: Memory) -> None:
        self._memory = memory
        self.size = 0

    def set(self, size: int) -> None:
        self._memory.used += size - self.size
        self.size = size

    def could_be(self, size: int) -> bool:
        """Whether the buffer may have this size."""
        return size <= LEAST_BUFFER or self._memory.can_spare(size - self.size)
