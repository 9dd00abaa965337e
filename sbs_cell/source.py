"""What a front asks of a cell, whether that is in the same process or across the network."""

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
    """Bytes could not be had. `status` is what a user is told, if nothing else helps."""

    def __init__(self, message: str, status: int = 502) -> None:
        super().__init__(message)
        self.status = status

    def again(self) -> Self:
        """A copy to raise in another task, which must not share this one's traceback."""
        return type(self)(str(self), self.status)


class OriginError(FetchError):
    """The origin is out of reach, or its reply broke off."""


class UnreachableError(OriginError):
    """No connection to the origin was made, so another cell may safely try."""


class ChangedError(FetchError):
    """The version that was asked for can no longer be had."""


class CellLostError(FetchError):
    """A cell is dead or too slow."""


class Body(Protocol):
    """A stream of bytes. Whoever is handed one closes it."""

    async def read(self) -> Piece:
        """The next piece, which is empty at the end. Raises `FetchError`."""

    def close(self) -> None: ...


class Chain:
    """Pieces and bodies, one after another."""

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
    """A cell's entry for a request and, by chunk, the stripes that it holds or is fetching."""

    entry: Entry
    stripes: dict[int, int]


class Order(msgspec.Struct, frozen=True, array_like=True):
    """The spans of one chunk that a cell is to send, with word of the request that they serve.

    `count` is the share of the chunk that was asked for, or 0 if the cell has been told already. `missed` is
    the share that no cell in range held, and `shared` the stripes that the others held.
    """

    entry: Entry
    chunk: int
    spans: list[Span]
    count: float
    missed: float
    shared: int


class FetchOptions(msgspec.Struct, frozen=True, array_like=True):
    """How to put a request to the origin.

    With `share`, other cells will fetch the rest of a large object, so this one fetches only its start.
    With `insist`, an entry that is stored already will not do. `validate` is the version to ask about.
    """

    share: bool = False
    insist: bool = False
    validate: str | None = None


class FetchedHead(msgspec.Struct, frozen=True, array_like=True):
    """What the origin said.

    With an `entry`, the body is its bytes from `start` to `end`, or to wherever they end.

    Without one the reply is not the cache's to handle, and `fields` and the body are passed on as they are.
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
    head: FetchedHead
    body: Body = field(default_factory=Chain)


class Source(Protocol):
    """A cell, as a front sees it. Any call may raise `FetchError`."""

    name: str
    offset: float

    @property
    def reachable(self) -> bool:
        """False from a failure until the cell is seen to answer again."""

    async def look(self, request: Request) -> Holding | None:
        """What is stored for a request. It fetches nothing."""

    async def ask(self, request: Request, options: FetchOptions, upload: Body | None = None) -> Fetched:
        """Put a request to the origin, and keep what may be kept of the reply."""

    async def read(self, request: Request, order: Order) -> Body:
        """The spans end to end, fetching what is not held. It returns once their version is certain."""

    async def invalidate(self, targets: list[str]) -> None:
        """Serve these targets no more until the origin has confirmed them."""

    async def purge(self, target: str, token: str) -> bool:
        """Remove every variant and stripe of a target, and say whether there was any."""
