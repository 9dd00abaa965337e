"""How a front and a cell talk: a WebSocket at /.sbs/v1, opened with the peer token, one call at a time.

A call is one binary message of msgpack. A user's request body follows it, in binary messages and then the
note END. The reply is a `PeerReply`, then its body in binary messages, and END if the length was not given.

Notes are text messages of JSON. A cell that waits on its disk or origin says for how long, twice a second. So
the front can tell a slow origin, which no other cell would mend, from a slow cell.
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
MAX_MESSAGE_BYTES = 2**23  # Room for a request's and a reply's fields at their limits.
MAX_DATA_BYTES = 2**18
BEAT_SECONDS = 0.5

CallName = Literal["look", "ask", "read", "invalidate", "purge"]
_ERRORS = {kind.__name__: kind for kind in (FetchError, OriginError, UnreachableError, ChangedError)}


class Call(msgspec.Struct, frozen=True, omit_defaults=True):
    """A method of `Source`, and its arguments. A `read` of no spans gets no reply."""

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
    """What a call returns, the time on the cell's clock, and the `length` of the body, if that is known."""

    clock: float
    length: int | None = 0
    holding: Holding | None = None
    head: FetchedHead | None = None
    found: bool = False

    def on_our_clock(self, entry: Entry, now: float) -> Entry:
        # Less than a second is the link's own delay, and would shuffle entries that came a moment apart.
        if abs(ahead := self.clock - now) < 1:
            return entry
        return replace(entry, freshness=replace(entry.freshness, received=entry.freshness.received - ahead))


class Note(msgspec.Struct, frozen=True, omit_defaults=True):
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
