"""The interface through which a handler uses a cell, with its messages and errors.

`Cell` implements `Source` in this process, and `PeerClient` implements it across the network. The handler
gathers from both in the same way.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol, Self

import msgspec

from sbs_cell.http.entry import Entry
from sbs_cell.http.fields import Pairs
from sbs_cell.http.messages import Request
from sbs_cell.http.ranges import Span

Piece = bytes | memoryview
Ring = tuple[str, ...]  # The names of the cells in range, among which fetched stripes are shared out.


class FetchError(Exception):
    """A fetch failed. `status` is the HTTP status that the user gets if no retry succeeds.

    `cause` is the label under which the metrics count it.
    """

    cause = "refused"

    def __init__(self, message: str, status: int = 502) -> None:
        super().__init__(message)
        self.status = status

    def again(self) -> Self:
        """Return a copy to raise in another task, which must not share this error's traceback."""
        return type(self)(str(self), self.status)


class OriginError(FetchError):
    """The origin cannot be reached, or its response broke off."""

    cause = "origin_failed"


class UnreachableError(OriginError):
    """No connection to the origin was made, so another cell may safely try."""

    cause = "origin_unreachable"


class ChangedError(FetchError):
    """The origin does not send the parts of the version that was asked for."""

    cause = "object_changed"


class GoneError(FetchError):
    """A cell no longer holds what it said it did."""

    cause = "evicted"


class CellLostError(FetchError):
    """A cell is dead, silent or shutting down."""

    cause = "cell_lost"


class Body(Protocol):
    """A stream of bytes. Whoever receives one must close it."""

    async def read(self) -> Piece:
        """Return the next piece, which is empty at the end. Raises `FetchError`."""

    def close(self) -> None: ...


class Chain:
    """A `Body` that reads a sequence of pieces and other bodies, one after another."""

    def __init__(self, parts: Iterable[Piece | Body] = ()) -> None:
        self.parts = deque(parts)

    async def read(self) -> Piece:
        while self.parts:
            part = self.parts[0]
            if isinstance(part, bytes | memoryview):
                self.parts.popleft()
                return part
            if piece := await part.read():
                return piece
            self.parts.popleft()
            part.close()
        return b""

    def close(self) -> None:
        while self.parts:
            if not isinstance(part := self.parts.pop(), bytes | memoryview):
                part.close()


class Arriving(NamedTuple):
    """A span that a cell is fetching. A reader who starts past `horizon` would do better to fetch anew."""

    start: int
    horizon: int
    end: int


class Holding(msgspec.Struct, frozen=True, array_like=True):
    """What a cell has for a request, which it stores under the name `target`.

    `stripes` are those that it holds of the entry, by chunk. `early` are the spans that it is sending
    unasked. `purged` is when the target was last purged. A `wary` cell has found that the origin's ranges of
    this object cannot be trusted, and one that is `cut_off` cannot reach the origin at present.
    """

    target: str
    entry: Entry | None = None
    stripes: dict[int, int] = {}
    arriving: list[Arriving] = []
    early: list[Span] = []
    purged: float = 0.0
    wary: bool = False
    cut_off: bool = False


class Early(msgspec.Struct, frozen=True, array_like=True):
    """Asks a cell to send its stripes with its `Holding`, so that a hit takes one round trip.

    The cells in range have these `offsets`, and this one has the `place` among them. It sends only the
    stripes that lie nearest to it, so that none comes twice, and only from the first `most` bytes that are
    wanted.
    """

    offsets: tuple[float, ...]
    place: int
    most: int


class Order(msgspec.Struct, frozen=True, array_like=True):
    """Tells a cell which spans of an entry to send. With `fetches`, it gets what it lacks from the origin."""

    entry: Entry
    spans: list[Span]
    fetches: bool = False
    ring: Ring = ()


class Heard(msgspec.Struct, frozen=True, array_like=True):
    """Describes a user's request for one chunk, for a cell's agent.

    `count` is the share of the chunk that the user asked for. `missed` is the share that was asked for and
    that no cell in range held. `shared` is the stripes that the other cells held.
    """

    entry: Entry
    chunk: int
    count: float
    missed: float
    shared: int


class FetchOptions(msgspec.Struct, frozen=True, array_like=True):
    """How a cell should send a request to the origin.

    With `insist`, an entry that was stored before the call is not good enough. `validate` is the version to
    revalidate. With `whole`, the response is kept in one piece, because its ranges cannot be trusted.
    """

    insist: bool = False
    validate: str | None = None
    ring: Ring = ()
    whole: bool = False


class Parcel(msgspec.Struct, frozen=True, array_like=True):
    """Names the stripes of one chunk that the cell `giver` has fetched for another to keep.

    One with no stripes only says that the origin keeps connections open, and that a miss may be coming.
    """

    giver: str
    target: str
    version: str
    chunk: int
    stripes: int


class Purge(msgspec.Struct, frozen=True, array_like=True):
    """A record that a target was purged. Every cell that takes part in one purge records the same `id`."""

    id: str
    target: str
    when: float


class FetchedHead(msgspec.Struct, frozen=True, array_like=True):
    """The head of the origin's response, as a cell reports it to a handler.

    If there is an `entry`, the body holds that entry's bytes from `start` to `end`. An `end` of None means
    that the length is not known yet. If there is no entry, the response bypasses the cache, and `fields` and
    the body are passed on unchanged.

    `stored` says whether the entry was kept, and `invalidated` lists the targets that the request changed.
    """

    status: int
    fields: Pairs = []
    entry: Entry | None = None
    start: int = 0
    end: int | None = 0
    stored: bool = False
    invalidated: list[str] = []

    @property
    def length(self) -> int | None:
        """The number of bytes in the body, if the entry says."""
        return self.end - self.start if self.entry and self.end is not None else None


@dataclass(slots=True)
class Fetched:
    """The result of `Source.ask`: a head, and a body that the caller must close."""

    head: FetchedHead
    body: Body = field(default_factory=Chain)


class Source(Protocol):
    """A cell, as a handler sees it. Any call may raise `FetchError`."""

    name: str
    offset: float

    @property
    def reachable(self) -> bool:
        """Whether the cell is thought to be up. After a failure it is False until the cell replies again."""

    async def look(self, request: Request, early: Early | None = None) -> tuple[Holding, Body]:
        """Return what is stored for a request, and the bytes of its `early` spans.

        The origin is not asked.
        """

    async def ask(self, request: Request, options: FetchOptions, upload: Body | None = None) -> Fetched:
        """Send the user's own request to the origin, and store as much of the response as may be stored."""

    async def read(self, request: Request, order: Order) -> Body:
        """Return the order's spans as one body. The call returns once the version of its gaps is certain."""

    def hear(self, heard: Heard) -> None:
        """Count a request. If the message is lost, the cell only misses a count."""

    async def answers(self) -> bool:
        """Ask whether the cell takes work."""

    async def invalidate(self, targets: list[str]) -> None:
        """Stop serving these targets until they have been revalidated or fetched again."""

    async def purge(self, target: str, host: str | None, token: str, purge_id: str) -> bool:
        """Remove every variant and stripe of a target, and say whether there was any."""


class Peer(Protocol):
    """Another cell, as a cell sees it. Any call may raise `FetchError`."""

    offset: float

    async def take(self, parcel: Parcel) -> None:
        """Have the cell collect a parcel from its giver. The call returns when it has."""

    async def give(self, parcel: Parcel) -> tuple[Entry, Body]:
        """Return the entry and the bytes of a parcel."""

    async def purges(self, cursor: str) -> tuple[list[Purge], str]:
        """Return the purges that the cell has recorded since it gave this cursor, and the next cursor."""
