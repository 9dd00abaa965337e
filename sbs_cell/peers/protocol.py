"""Defines the messages that a handler and a remote cell exchange over a peer connection.

A peer connection is a WebSocket at /.sbs/v1. It is opened with the peer token, and carries one call at a
time.

A call is one binary message of msgpack. If the user's request has a body, it follows in binary messages, and
then the note END. The reply is a `PeerReply`, then its body in binary messages, and then END if the length
was not given.

Notes are text messages of JSON. While a cell waits on its disk or the origin, it sends a note twice a second
that says how long it has waited. The handler can thus tell a slow cell from a slow origin, where changing
cells would not help.
"""

from typing import Annotated, Literal

import msgspec
from msgspec.structs import replace
from multidict import CIMultiDict

from sbs_cell.http.entry import Entry
from sbs_cell.http.fields import Pairs
from sbs_cell.http.messages import Request
from sbs_cell.source import (
    ChangedError,
    FetchedHead,
    FetchError,
    FetchOptions,
    Holding,
    Order,
    OriginError,
    UnreachableError,
)

RESERVED = "/.sbs/"
ROUTE = f"{RESERVED}v1"
TOKEN_FIELD = "SBS-Token"
MAX_MESSAGE_BYTES = 2**23  # This leaves room for the largest allowed fields of a request and a response.
MAX_DATA_BYTES = 2**18
BEAT_SECONDS = 0.5

CallName = Literal["look", "ask", "read", "invalidate", "purge"]
_ERRORS = {kind.__name__: kind for kind in (FetchError, OriginError, UnreachableError, ChangedError)}


class Call(msgspec.Struct, frozen=True, omit_defaults=True):
    """Names a method of `Source` and carries its arguments. A `read` with no spans gets no reply."""

    name: CallName
    method: str = "GET"
    target: str = "/"
    fields: Pairs = []
    options: FetchOptions | None = None
    uploads: bool = False
    order: Order | None = None
    targets: list[str] = []
    token: str = ""

    @property
    def request(self) -> Request:
        return Request(self.method, self.target, CIMultiDict(self.fields))


class PeerReply(msgspec.Struct, frozen=True, omit_defaults=True):
    """The result of a call, with the time on the cell's clock and the body's `length`, if that is known."""

    clock: float
    length: int | None = 0
    holding: Holding | None = None
    head: FetchedHead | None = None
    found: bool = False

    def on_our_clock(self, entry: Entry, now: float) -> Entry:
        """Correct an entry's time of receipt for the difference between the cell's clock and ours."""
        # A difference under a second is network delay. Correcting for it would reorder entries that arrived a
        # moment apart.
        if abs(ahead := self.clock - now) < 1:
            return entry
        return replace(entry, freshness=replace(entry.freshness, received=entry.freshness.received - ahead))


class Note(msgspec.Struct, frozen=True, omit_defaults=True):
    """A text message that reports time spent waiting, the end of a body, or an error."""

    waited: Annotated[float, msgspec.Meta(ge=0)] = 0.0
    end: bool = False
    error: tuple[str, str, int] | None = None

    @classmethod
    def of(cls, error: FetchError) -> "Note":
        return cls(error=(type(error).__name__, str(error), error.status))

    def raise_error(self) -> None:
        if self.error:
            kind, message, status = self.error
            raise _ERRORS.get(kind, FetchError)(message, status)

    @property
    def text(self) -> str:
        return msgspec.json.encode(self).decode()


END = Note(end=True).text
encode = msgspec.msgpack.Encoder().encode
decode_call = msgspec.msgpack.Decoder(Call).decode
decode_reply = msgspec.msgpack.Decoder(PeerReply).decode
decode_note = msgspec.json.Decoder(Note).decode
