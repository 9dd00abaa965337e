"""The messages that an agent takes. Those about the cell are the controller's own observations."""

from typing import Annotated

from msgspec import Meta, Struct

from sbs_agent.control.observations import Counts, Query, Report, Requests, Share, Tick

VERSION = 1
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5570"


class Envelope(Struct, frozen=True):
    """The keys of every message. One that repeats its sender's `number` is answered but not applied."""

    v: int
    type: str
    reply: bool = True
    sender: Annotated[str, Meta(max_length=64)] | None = None
    number: Annotated[int, Meta(ge=0)] | None = None


class Swap(Struct, frozen=True):
    tables: bytes


class Check(Struct, frozen=True):
    """A swap that is verified and not made."""

    tables: bytes


class Rollback(Struct, frozen=True):
    """With `away_from`, only an agent on the tables of that digest goes back."""

    away_from: str | None = None


class Status(Struct, frozen=True):
    pass


Message = Requests | Tick | Report | Query | Swap | Check | Rollback | Status | Share | Counts
TYPES: dict[str, type[Message]] = {
    "requests": Requests,
    "tick": Tick,
    "report": Report,
    "query": Query,
    "swap": Swap,
    "check": Check,
    "rollback": Rollback,
    "status": Status,
    "share": Share,
    "fleet": Counts,
}
