"""The interface through which a handler uses a cell, with its messages and errors.

`Cell` implements `Source` in this process, and `PeerClient` implements it across the network. The handler
gathers from both in the same way.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Protocol, Self

import msgspec

from sbs_cell.http.entry import Entry
from sbs_cell.http.fields import Pairs
from sbs_cell.http.messages import Request
from sbs_cell.http.ranges import Span

Piece = bytes | memoryview


class FetchError(Exception):
    """A fetch failed. `status` is the HTTP status that the user gets if no retry succeeds."""

    def __init__(self, message: str, status: int = 502) -> None:
        super().__init__(message)
        self.status = status

    def again(self) -> Self:
        """Return a copy to raise in another task, which must not share this error's traceback."""
        return type(self)(str(self), self.status)


class OriginError(FetchError):
    """The origin cannot be reached, or its response broke off."""


class UnreachableError(OriginError):
    """No connection to the origin was made, so another cell may safely try."""


class ChangedError(FetchError):
    """The version that was asked for is no longer available."""


class CellLostError(FetchError):
    """A cell is dead or too slow."""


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


class Holding(msgspec.Struct, frozen=True, array_like=True):
    """What a cell has for a request: its entry and, by chunk, the stripes that it holds or is fetching."""

    entry: Entry
    stripes: dict[int, int]


class Order(msgspec.Struct, frozen=True, array_like=True):
    """Tells a cell which spans of one chunk to send, and describes the user's request for its agent.

    `count` is the share of the chunk that the user asked for, or 0 if the cell has been told already.
    `missed` is the share that was asked for and that no cell in range held. `shared` is the stripes that the
    other cells held.
    """

    entry: Entry
    chunk: int
    spans: list[Span]
    count: float
    missed: float
    shared: int


class FetchOptions(msgspec.Struct, frozen=True, array_like=True):
    """How a cell should send a request to the origin.

    With `share`, other cells will fetch the rest of a large object, so this one fetches only its start. With
    `insist`, an entry that was stored before the call is not good enough. `validate` is the version to
    revalidate.
    """

    share: bool = False
    insist: bool = False
    validate: str | None = None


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

    async def look(self, request: Request) -> Holding | None:
        """Return what is stored for a request, without contacting the origin."""

    async def ask(self, request: Request, options: FetchOptions, upload: Body | None = None) -> Fetched:
        """Send a request to the origin, and store as much of the response as may be stored."""

    async def read(self, request: Request, order: Order) -> Body:
        """Return the order's spans as one body, fetching whatever the cell does not hold.

        The call returns once the version of those bytes is certain.
        """

    async def invalidate(self, targets: list[str]) -> None:
        """Stop serving these targets until they have been revalidated or fetched again."""

    async def purge(self, target: str, token: str) -> bool:
        """Remove every variant and stripe of a target, and say whether there was any."""
