"""Describes a stored response, and maps the bytes of its body to chunks and stripes. It does no I/O.

`rules` makes entries from the origin's responses, the store keeps them, and peers exchange them.
"""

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
    """A stored response without its body. There is one entry for each variant of a target.

    Stripes are joined only if they have the same `version`. An entry is `divisible` if it has a strong
    validator and its origin accepts Range, so that any part of it can be fetched again. The version of such
    an entry is derived from the validator. Any other entry gets a random version for each download.

    `variant` is a digest of the request's values for the fields in `vary`. `selecting` holds those values so
    that a prefetch can send them, or is None if the request held a user's secrets.

    A `personal` entry may have depended on who asked, so only its ETag can show that it suits another user.
    `cors_checked` is False if the origin might have added CORS fields for a request with Origin.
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
    personal: bool = False
    cors_checked: bool = True

    @cached_property
    def headers(self) -> Headers:
        return CIMultiDict(self.fields)

    @cached_property
    def key(self) -> str:
        return key_of(self.target)

    @property
    def takes_ranges(self) -> bool:
        """Whether the origin is known to accept Range for this object."""
        return self.divisible or "bytes" in self.headers.get("Accept-Ranges", "").lower()

    def content(self, chunk: int) -> str:
        """Return a chunk's id for the controller and the disk.

        The id is the same in every version, because a chunk's popularity outlasts a change.
        """
        return f"{self.key}-{self.variant}-{chunk}" if chunk or self.variant else self.key

    def cut(self, chunk: int) -> Cut:
        size = min((self.length or 0) - chunk * CHUNK_BYTES, CHUNK_BYTES)
        return _cut(size, self.key, self.divisible)

    def stripes(self, chunk: int, span: Span) -> int:
        """Return the stripes of a chunk that a span touches. The span must lie within the chunk."""
        base = chunk * CHUNK_BYTES
        stripe = self.cut(chunk).stripe
        return (2 << (span[1] - 1 - base) // stripe) - (1 << (span[0] - base) // stripe)

    def whole_stripes(self, chunk: int, span: Span) -> int:
        """Return the stripes of a chunk that lie wholly within a span of the object."""
        cut = self.cut(chunk)
        start, end = (min(max(edge - chunk * CHUNK_BYTES, 0), cut.size) for edge in span)
        first, last = -(-start // cut.stripe), cut.count if end == cut.size else end // cut.stripe
        return (1 << last) - (1 << first) if first < last and start < end else 0

    def spans(self, chunk: int, stripes: int, within: Span | None = None) -> list[Span]:
        """Return the runs of bytes that these stripes cover, in order, clipped to `within` if it is given."""
        base = chunk * CHUNK_BYTES
        cut = self.cut(chunk)
        low, high = within or (base, base + cut.size)
        clipped = (
            (max(base + first * cut.stripe, low), min(base + end * cut.stripe, high))
            for first, end in _runs(stripes)
        )
        return [(start, end) for start, end in clipped if start < end]

    def run_end(self, stripes: int, position: int) -> int:
        """Return where these stripes of its chunk first leave a gap, from a position on."""
        chunk, inside = divmod(position, CHUNK_BYTES)
        cut = self.cut(chunk)
        first = inside // cut.stripe
        onward = stripes >> first
        count = (~onward & (onward + 1)).bit_length() - 1
        return chunk * CHUNK_BYTES + min((first + count) * cut.stripe, cut.size) if count else position

    def widened(self, span: Span) -> Span:
        """Return the span of the whole stripes that a span touches."""
        start, end = span
        first, last = self.cut(start // CHUNK_BYTES).stripe, self.cut((end - 1) // CHUNK_BYTES).stripe
        return start // first * first, min(-(-end // last) * last, self.length or 0)


@lru_cache(maxsize=4096)
def key_of(target: str) -> str:
    """Return the hash under which a target is stored, so that no URL is ever used as a file name."""
    return digest(target, 12)


def digest(text: str, size: int) -> str:
    return hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=size).hexdigest()


def by_chunk(span: Span) -> Iterator[tuple[int, Span]]:
    """Yield each chunk that a span touches, with the part of the span that lies in it."""
    start, end = span
    while start < end:
        chunk = start // CHUNK_BYTES
        stop = min((chunk + 1) * CHUNK_BYTES, end)
        yield chunk, (start, stop)
        start = stop


@lru_cache(maxsize=4096)
def _cut(size: int, key: str, divisible: bool) -> Cut:
    # All chunks of an object have the same turn, so that an indivisible object stays in one cell.
    return Cut.of(size, turn_of(key), divisible)


def _runs(mask: int) -> Iterator[tuple[int, int]]:
    """Yield, for each run of ones in the mask, its first bit and the bit after its last."""
    while mask:
        lowest = mask & -mask
        carried = mask + lowest
        yield lowest.bit_length() - 1, (carried & -carried).bit_length() - 1
        mask &= carried
