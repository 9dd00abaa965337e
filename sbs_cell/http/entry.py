"""A stored reply without its body, and the chunks and stripes into which the body is cut. No I/O."""

import hashlib
from collections.abc import Iterator
from functools import cached_property, lru_cache

import msgspec
from multidict import CIMultiDict

from sbs_cell.http.fields import Headers, Pairs
from sbs_cell.http.freshness import Freshness
from sbs_cell.http.ranges import Span
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut, turn_of


class Entry(msgspec.Struct, frozen=True, dict=True):
    """One variant of one target.

    Stripes are joined only if they have the same `version`. It follows from the origin's strong validator,
    and without one it is drawn anew for each download. A `divisible` entry has such a validator and an origin
    that takes Range, so any part of it can be fetched again. `variant` digests the request's values for the
    fields in `vary`. `selecting` has those values for a prefetch to send, or is None if they are a user's
    secrets.
    """

    target: str
    status: int
    fields: Pairs
    length: int | None  # None until a body of unknown length has ended.
    version: str
    divisible: bool
    vary: tuple[str, ...]
    variant: str
    selecting: Pairs | None
    public: bool
    freshness: Freshness

    @cached_property
    def headers(self) -> Headers:
        return CIMultiDict(self.fields)

    @cached_property
    def key(self) -> str:
        return key_of(self.target)

    def content(self, chunk: int) -> str:
        """A chunk's id, for the controller and the disk. It outlasts versions, as its popularity does."""
        return f"{self.key}-{self.variant}-{chunk}" if chunk or self.variant else self.key

    def cut(self, chunk: int) -> Cut:
        size = min((self.length or 0) - chunk * CHUNK_BYTES, CHUNK_BYTES)
        return _cut(size, self.key, self.divisible)

    def stripes(self, chunk: int, span: Span) -> int:
        """The stripes of a chunk that hold a span, which lies within it."""
        base = chunk * CHUNK_BYTES
        stripe = self.cut(chunk).stripe
        return (2 << (span[1] - 1 - base) // stripe) - (1 << (span[0] - base) // stripe)

    def spans(self, chunk: int, stripes: int, within: Span | None = None) -> list[Span]:
        """The runs of bytes that these stripes are, in order, and clipped to a span."""
        base = chunk * CHUNK_BYTES
        cut = self.cut(chunk)
        low, high = within or (base, base + cut.size)
        return [
            (max(base + first * cut.stripe, low), min(base + end * cut.stripe, high))
            for first, end in _runs(stripes)
        ]


@lru_cache(maxsize=4096)
def key_of(target: str) -> str:
    """The name under which a target is stored. No URL ever names a file."""
    return digest(target, 12)


def digest(text: str, size: int) -> str:
    return hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=size).hexdigest()


def by_chunk(span: Span) -> Iterator[tuple[int, Span]]:
    """Each chunk that a span touches, with the part that lies in it."""
    start, end = span
    while start < end:
        chunk = start // CHUNK_BYTES
        stop = min((chunk + 1) * CHUNK_BYTES, end)
        yield chunk, (start, stop)
        start = stop


@lru_cache(maxsize=4096)
def _cut(size: int, key: str, divisible: bool) -> Cut:
    # An object's chunks share one turn, so that those which cannot be cut stay in one cell.
    return Cut.of(size, turn_of(key), divisible)


def _runs(mask: int) -> Iterator[tuple[int, int]]:
    """The first bit of each run of ones, and the bit after its last."""
    while mask:
        lowest = mask & -mask
        carried = mask + lowest
        yield lowest.bit_length() - 1, (carried & -carried).bit_length() - 1
        mask &= carried
