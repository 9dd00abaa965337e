"""The steps that an `Exchange` returns. Each says which of its methods the driver calls with the outcome.

A step that involves a cell may instead end in `Exchange.failed`.
"""

from dataclasses import dataclass

from sbs_cell.http.fields import Pairs
from sbs_cell.http.ranges import Span
from sbs_cell.source import FetchError, FetchOptions, Heard, Order, Source


@dataclass(eq=False, slots=True)
class Stream:
    """Stands for one body that a cell is sending, which holds these spans of the object, in order.

    `used` is how many of its bytes have been planned for or passed over.
    """

    cell: Source
    spans: list[Span]
    used: int = 0


@dataclass(frozen=True, slots=True)
class Look:
    """Ask these cells what they hold, and with `early` for their first bytes too. Then call `looked`."""

    cells: list[Source]
    early: bool = False


@dataclass(frozen=True, slots=True)
class Fetch:
    """Have a cell send the user's request to the origin, or with no cell wait for those already asked.

    Call `fetched` with the first response. If `hedged`, call `stalled` should the cell find itself cut off.
    """

    cell: Source | None
    options: FetchOptions
    hedged: bool = False


@dataclass(frozen=True, slots=True)
class Open:
    """Send these orders, and wait for the replies to those in `confirm`. Then call `done`."""

    orders: dict[Stream, Order]
    confirm: list[Stream]


@dataclass(frozen=True, slots=True)
class Respond:
    """Begin the response, and then call `done`. After a failure there may be a second, to resume the first.

    `versioned` says that its validators change whenever a byte does, and `patched` that it is a whole object
    some of whose gaps are still to be fetched. With `refresh`, the stored response is stale, and should be
    revalidated in the background. `invalidated` are the targets that the request changed.
    """

    status: int
    fields: Pairs
    handling: str  # For Cache-Status (RFC 9211).
    versioned: bool = False
    patched: bool = False
    refresh: bool = False
    invalidated: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Send:
    """Tell the cells what they `heard`, and send the user `length` bytes of a stream. Then call `done`.

    The bytes start at `offset` in the stream. A length of None means all that the stream brings.
    """

    stream: Stream
    offset: int
    length: int | None
    heard: list[tuple[Source, Heard]]


@dataclass(frozen=True, slots=True)
class Write:
    """Send the user these bytes, which part the ranges of a multipart response. Then call `done`."""

    text: bytes


@dataclass(frozen=True, slots=True)
class Pause:
    """Wait, and then call `done`."""

    seconds: float


@dataclass(frozen=True, slots=True)
class End:
    """The exchange is over. If there is an `error`, the user gets it, or a response that is cut short."""

    error: FetchError | None = None


Step = Look | Fetch | Open | Respond | Send | Write | Pause | End
