"""Cuts a content into stripes, and decides which cell in range sends each stripe.

Stripes and cells lie on one circle of length 1. A cell's place on it is its *offset*, and the cell prefers
the stripes nearest to that. A set of stripes is an int whose bit i is the i-th stripe in byte order.
"""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, lru_cache, reduce
from itertools import pairwise
from operator import or_
from typing import Self

CHUNK_BYTES = 2**21  # A chunk is a few seconds of video, since parts of a large object differ in popularity.
MAX_STRIPES = 64  # A set of stripes fits one machine word.
SMALL_BYTES = CHUNK_BYTES // MAX_STRIPES  # Below this, gathering parts costs far more than sending the whole.
_ALL = tuple((1 << count) - 1 for count in range(MAX_STRIPES + 1))
_FLOAT_BITS = 53  # With more bits, a turn could round up to 1.


def turn_of(name: str) -> float:
    """Return where a content's first stripe lies, in [0, 1). It is the same in every process and release."""
    digest = hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=8).digest()
    return math.ldexp(int.from_bytes(digest) >> (64 - _FLOAT_BITS), -_FLOAT_BITS)


@dataclass(frozen=True, slots=True)
class Cut:
    """How a content of `size` bytes is cut into `count` stripes of `stripe` bytes.

    The last stripe may be shorter. Stripe i lies at `turn + i / count` on the circle.
    """

    size: int
    turn: float
    stripe: int
    count: int

    @classmethod
    def of(cls, size: int, turn: float, divisible: bool = True) -> Self:
        """Cut a content. A small or indivisible one stays whole, as a single stripe.

        Other stripes are a power of two long, so that none crosses a multiple of SMALL_BYTES.
        """
        if not divisible or size <= SMALL_BYTES:
            return cls(size, turn, max(size, 1), 1)
        stripe = 1 << ((size - 1) // MAX_STRIPES).bit_length()
        return cls(size, turn, stripe, -(-size // stripe))

    @property
    def full(self) -> int:
        """The set of all the stripes."""
        return _ALL[self.count]

    def bytes_in(self, mask: int) -> int:
        count = self.count
        mask &= _ALL[count]
        if mask >> (count - 1):  # The last stripe may be short.
            return self.size - (count - mask.bit_count()) * self.stripe
        return mask.bit_count() * self.stripe

    def share_in(self, mask: int) -> float:
        """Return the fraction of the content that these stripes make up."""
        return self.bytes_in(mask) / self.size if self.size else float(mask & 1)

    def nearest_stripes(self, offset: float, among: int, most: int) -> int:
        """The `most` stripes of `among` that lie nearest to the offset, or all if there are fewer."""
        among &= _ALL[self.count]
        if most >= among.bit_count():
            return among
        half_step = int((offset - self.turn) % 1 * 2 * self.count)
        arcs = _growing_arcs(self.count, half_step)
        length = max(most, 0)
        while (lacking := most - (among & arcs[length]).bit_count()) > 0:
            length += lacking
        return among & arcs[length]


@cache
def _growing_arcs(count: int, half_step: int) -> tuple[int, ...]:
    """Return the sets of the 0, 1, ... `count` stripes that are nearest to a point.

    The circle is divided into `2 * count` half-steps, and the point is in the middle of number `half_step`.
    """
    point = (half_step + 0.5) / (2 * count)
    arcs = [0]
    for stripe in nearest(point, [stripe / count for stripe in range(count)]):
        arcs.append(arcs[-1] | 1 << stripe)
    return tuple(arcs)


def distance(one: float, other: float) -> float:
    """Return the distance the shorter way round the circle, from 0 to 1/2."""
    return abs((one - other + 0.5) % 1 - 0.5)


def nearest(position: float, offsets: Sequence[float]) -> list[int]:
    """The indices of the offsets, nearest to the position first."""
    return sorted(range(len(offsets)), key=lambda index: distance(position, offsets[index]))


def assign(cut: Cut, wanted: int, offsets: Sequence[float], held: Sequence[int]) -> list[int]:
    """Divide the `wanted` stripes among the cells in range, and return the set that each cell sends.

    Stripes that are held go to their holders, starting with the cell that holds most, so that few cells are
    asked. Any other stripe goes to the cell whose offset is nearest, which fetches and keeps it. There must
    be at least one cell.
    """
    parts = [0] * len(offsets)
    absent = wanted & ~reduce(or_, held)
    wanted ^= absent
    while wanted:
        offers = [(stripes & wanted).bit_count() for stripes in held]
        holder = offers.index(max(offers))
        parts[holder] = held[holder] & wanted
        wanted &= ~held[holder]
    if absent:
        count = cut.count
        turn = cut.turn
        cells, borders = _territories(tuple(offsets))
        first = start = math.ceil((borders[-1] - 1 - turn) * count)
        for cell, border in zip(cells, borders, strict=True):
            end = (
                first + count if cell == cells[-1] else min(math.ceil((border - turn) * count), first + count)
            )
            arc = _ALL[end - start] << (start % count)
            parts[cell] |= (arc | arc >> count) & absent
            start = end
    return parts


@lru_cache(maxsize=4096)
def _territories(offsets: tuple[float, ...]) -> tuple[list[int], list[float]]:
    """Return the cells in order round the circle, and where each one's arc ends, half way to the next."""
    cells = sorted(range(len(offsets)), key=lambda cell: offsets[cell] % 1)
    places = [offsets[cell] % 1 for cell in cells]
    return cells, [(one + other) / 2 for one, other in pairwise([*places, places[0] + 1])]
