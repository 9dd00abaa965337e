"""Defines the messages between a cell and its callers, which are gateways and other cells.

A peer connection is a WebSocket at /.sbs/v1, opened with the peer token. If both ends name version 2 in the
handshake, it carries many calls at once, and each message is one of the structs below in msgpack. Otherwise
it speaks `v1`.

A call is answered by a `Reply` and the `Data` of its body, and may end at any point in `Failed`. A body's
receiver says how many bytes it has room for, so one slow viewer holds up no other.
"""

import time

import msgspec
from msgspec.structs import replace
from multidict import CIMultiDict

from sbs_cell.http.entry import Entry
from sbs_cell.http.fields import Pairs
from sbs_cell.http.messages import Request
from sbs_cell.http.targets import RESERVED, is_target
from sbs_cell.source import (
    CellLostError,
    ChangedError,
    Early,
    FetchedHead,
    FetchError,
    FetchOptions,
    GoneError,
    Heard,
    Holding,
    Order,
    OriginError,
    Parcel,
    Purge,
    UnreachableError,
)

ROUTE = f"{RESERVED}v1"
TOKEN_FIELD = "SBS-Token"
VERSION_FIELD, VERSION = "SBS-Protocol", "2"
MAX_MESSAGE_BYTES = 2**23  # This leaves room for the largest allowed fields of a request and a response.
MAX_DATA_BYTES = 2**18
BEAT_SECONDS = 0.5  # A cell with a call open is never silent for longer.

_ERRORS = {
    kind.__name__: kind for kind in (OriginError, UnreachableError, ChangedError, GoneError, CellLostError)
}


class Forwarded(msgspec.Struct, frozen=True, array_like=True):
    """A user's request without its body."""

    method: str
    target: str
    fields: Pairs

    def request(self) -> Request:
        return request_of(self.method, self.target, self.fields)


class Message(msgspec.Struct, frozen=True, omit_defaults=True, tag=True):
    """`call` is the number that the caller gave to the call which the message belongs to."""

    call: int


class Call(Message, frozen=True):
    """Each kind of call stands for a method of `Source` or `Peer`.

    `credit` is the room for its reply's body.
    """

    credit: int


class Look(Call, frozen=True):
    request: Forwarded
    early: Early | None = None


class Ask(Call, frozen=True):
    """With `uploads`, the request's body follows as `Data`, once the cell has given credit."""

    request: Forwarded
    options: FetchOptions
    uploads: bool = False


class Read(Call, frozen=True):
    request: Forwarded
    order: Order


class Invalidate(Call, frozen=True):
    targets: list[str]


class PurgeTarget(Call, frozen=True):
    target: str
    host: str | None
    token: str
    purge_id: str


class ListPurges(Call, frozen=True):
    cursor: str


class Take(Call, frozen=True):
    parcel: Parcel


class Give(Call, frozen=True):
    parcel: Parcel


class Ping(Call, frozen=True):
    """Asks whether the cell takes work."""


class Hear(Message, frozen=True):
    """Requests to count. It belongs to no call, and gets no reply."""

    heard: list[Heard]


class Reply(Message, frozen=True):
    """The result of a call, with the time on the cell's clock. `length` is None if the body's is not known.

    `data` is the start of the body, so that a small one takes no further message.
    """

    clock: float
    length: int | None = 0
    data: bytes = b""
    holding: Holding | None = None
    head: FetchedHead | None = None
    entry: Entry | None = None
    found: bool = False
    purges: list[Purge] = []
    cursor: str = ""


class Data(Message, frozen=True):
    """The next bytes of a body. If its length was not given, an empty one ends it."""

    data: memoryview


class Credit(Message, frozen=True):
    """Lets the sender of a body go on until it has sent `total` bytes in all."""

    total: int


class Failed(Message, frozen=True):
    kind: str
    reason: str
    status: int


class Cancel(Message, frozen=True):
    """The caller wants no more of this call."""


class Beat(Message, frozen=True):
    """Shows that the cell is alive, while its calls wait for the origin or for credit."""


AnyCall = Look | Ask | Read | Invalidate | PurgeTarget | ListPurges | Take | Give | Ping
encode = msgspec.msgpack.Encoder().encode
decode_for_cell = msgspec.msgpack.Decoder(AnyCall | Hear | Data | Credit | Cancel).decode
decode_for_caller = msgspec.msgpack.Decoder(Reply | Data | Credit | Failed | Beat).decode


def request_of(method: str, target: str, fields: Pairs) -> Request:
    if not is_target(target):
        raise FetchError("the call's target is not a path", 400)
    return Request(method, target, CIMultiDict(fields))


def error_of(kind: str, reason: str, status: int) -> FetchError:
    return _ERRORS.get(kind, FetchError)(reason, status)


def lead_of(clock: float) -> float:
    """Return how far another cell's clock is ahead of ours.

    A difference under a second is network delay. Correcting for it would reorder entries that arrived a
    moment apart.
    """
    ahead = clock - time.time()
    return ahead if abs(ahead) >= 1 else 0.0


def on_our_clock(entry: Entry, lead: float) -> Entry:
    if not lead:
        return entry
    return replace(entry, freshness=replace(entry.freshness, received=entry.freshness.received - lead))
