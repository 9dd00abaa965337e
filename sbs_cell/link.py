"""How a front and a cell talk: POST to /.sbs/v1/CALL with the peer token, and frames in the reply.

A call is its length in four bytes, its msgpack, and any request body of the user's. A reply is a run of
frames: a kind, the seconds for which the cell waited on its disk or origin, a length, and so many bytes.
While it waits, the cell sends empty frames. So the front can tell a slow origin, which no other cell would
mend, from a slow cell.
"""

import struct
from enum import IntEnum

import msgspec
from msgspec.structs import replace
from multidict import CIMultiDict

from sbs_cell.entry import Entry
from sbs_cell.fields import Pairs
from sbs_cell.messages import ChangedError, FetchError, Order, OriginError, Question, UnreachableError
from sbs_cell.rules import Request

ROUTES = "/.sbs/"
PREFIX = f"{ROUTES}v1/"
TOKEN_FIELD = "SBS-Token"
MAX_CALL_BYTES = 2**23  # Room for a request's and a reply's fields at their limits.
MAX_DATA_BYTES = 2**18
BEAT_SECONDS = 0.5

LENGTH = struct.Struct(">I")
FRAME = struct.Struct(">BfI")
_ERRORS = (FetchError, OriginError, UnreachableError, ChangedError)


class Kind(IntEnum):
    BEAT = 0
    RESULT = 1  # msgpack: the cell's clock, and what the call returns.
    DATA = 2
    ERROR = 3
    END = 4


class Call(msgspec.Struct, frozen=True, omit_defaults=True):
    """The arguments of any method of `Source`."""

    method: str = "GET"
    target: str = "/"
    fields: Pairs = []
    question: Question = Question()
    uploads: bool = False
    order: Order | None = None
    targets: list[str] = []
    token: str = ""

    @property
    def request(self) -> Request:
        return Request(self.method, self.target, CIMultiDict(self.fields))


def pack_error(error: FetchError) -> bytes:
    kind = _ERRORS.index(type(error)) if type(error) in _ERRORS else 0
    return msgspec.msgpack.encode((kind, str(error), error.status))


def unpack_error(data: bytes) -> FetchError:
    kind, message, status = msgspec.msgpack.decode(data, type=tuple[int, str, int])
    return _ERRORS[kind if 0 <= kind < len(_ERRORS) else 0](message, status)


def on_our_clock(entry: Entry, ahead: float) -> Entry:
    """An entry from a host whose clock is so many seconds ahead of ours."""
    # Less than this is the link's own delay, and would shuffle entries that came a moment apart.
    if abs(ahead) < 1:
        return entry
    return replace(entry, freshness=replace(entry.freshness, received=entry.freshness.received - ahead))
