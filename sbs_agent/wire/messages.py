"""The messages that an agent accepts, which `codec` converts to and from bytes.

Messages about the cell are the controller's own observation types. Those that manage the agent are defined
here.
"""

from typing import Annotated

from msgspec import Meta, Struct

from sbs_agent.control.observations import Announcement, Counts, Query, Report, Requests, Share, Tick

VERSION = 1
DEFAULT_ENDPOINT = "tcp://127.0.0.1:5570"


class Envelope(Struct, frozen=True):
    """The keys that every message shares.

    A message that repeats its sender's `number` gets a reply, but is not applied again.
    """

    v: int
    type: str
    reply: bool = True
    sender: Annotated[str, Meta(max_length=64)] | None = None
    number: Annotated[int, Meta(ge=0)] | None = None


class Swap(Struct, frozen=True):
    """Asks the agent to change to these tables."""

    tables: bytes


class Check(Struct, frozen=True):
    """Asks the agent to verify these tables as it would for a swap, without changing to them."""

    tables: bytes


class Rollback(Struct, frozen=True):
    """Asks the agent to go back to its previous tables.

    With `away_from`, it goes back only if its current tables have that digest.
    """

    away_from: str | None = None


# Asks the agent to describe its current state.
class Status(Struct, frozen=True):
    pass


Message = Requests | Tick | Report | Query | Swap | Check | Rollback | Status | Share | Counts | Announcement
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
    "expect": Announcement,
}
