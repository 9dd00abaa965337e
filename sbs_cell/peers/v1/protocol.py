"""Defines the messages of version 1, whose connections carry one call at a time.

A call is one binary message of msgpack. If the user's request has a body, it follows in binary messages, and
then the note END. The reply is a `PeerReply`, then its body in binary messages, and then END if the length
was not given.

Notes are text messages of JSON. While a cell waits on its disk or the origin, it sends a note twice a second
that says how long it has waited.
"""

from typing import Annotated, Literal

import msgspec

from sbs_cell.http.entry import Entry
from sbs_cell.http.fields import Pairs
from sbs_cell.http.ranges import Span
from sbs_cell.source import FetchedHead

CallName = Literal["look", "ask", "read", "invalidate", "purge"]


class Holding(msgspec.Struct, frozen=True, array_like=True):
    """A cell's entry for a request, and its stripes by chunk."""

    entry: Entry
    stripes: dict[int, int]


class Order(msgspec.Struct, frozen=True, array_like=True):
    """Spans of one chunk to send, and to fetch if need be. The rest is as in `Heard`, unless `count` is 0."""

    entry: Entry
    chunk: int
    spans: list[Span]
    count: float = 0.0
    missed: float = 0.0
    shared: int = 0


class FetchOptions(msgspec.Struct, frozen=True, array_like=True):
    """With `share`, an earlier release fetches only the start of an object.

    This one never sets or heeds it.
    """

    share: bool = False
    insist: bool = False
    validate: str | None = None


class Call(msgspec.Struct, frozen=True, omit_defaults=True):
    """Names a method and carries its arguments. A `read` with no spans gets no reply."""

    name: CallName
    method: str = "GET"
    target: str = "/"
    fields: Pairs = []
    options: FetchOptions | None = msgspec.field(default=None, name="question")
    uploads: bool = False
    order: Order | None = None
    targets: list[str] = []
    token: str = ""


class PeerReply(msgspec.Struct, frozen=True, omit_defaults=True):
    """The result of a call, with the time on the cell's clock and the body's `length`, if that is known."""

    clock: float
    length: int | None = 0
    holding: Holding | None = None
    head: FetchedHead | None = None
    found: bool = False


class Note(msgspec.Struct, frozen=True, omit_defaults=True):
    """Reports time spent waiting, the end of a body, or an error's kind, text and status."""

    waited: Annotated[float, msgspec.Meta(ge=0)] = 0.0
    end: bool = False
    error: tuple[str, str, int] | None = None

    @property
    def text(self) -> str:
        return msgspec.json.encode(self).decode()


END = Note(end=True).text
decode_call = msgspec.msgpack.Decoder(Call).decode
decode_reply = msgspec.msgpack.Decoder(PeerReply).decode
decode_note = msgspec.json.Decoder(Note).decode
