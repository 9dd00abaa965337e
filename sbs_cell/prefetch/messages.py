"""Defines the JSON with which `sbs-cell prefetch` announces objects to a cell, and follows their progress.

A `Notice` is posted to ROUTE with the purge token. The response is a list with the `Progress` of each object.
"""

from typing import Annotated, Literal

import msgspec
from msgspec import Meta

from sbs_agent.control.observations import Seconds

ROUTE = "/.sbs/prefetch"
MAX_OBJECTS = 1000  # In one notice.
MAX_NOTICE_BYTES = 2**24
MAX_ANNOUNCED = 50_000  # Objects that a cell remembers.

State = Literal["unknown", "unchecked", "waiting", "held", "failed"]


class Wanted(msgspec.Struct, frozen=True, omit_defaults=True):
    """An object's path and query, and the Accept-Encoding to send for it, if any.

    `host` says which origin it is at, for a cell that has several.
    """

    path: str
    coding: str | None = None
    host: str | None = None


class Notice(msgspec.Struct, frozen=True, omit_defaults=True):
    """Announces objects, or with `ask_only` just asks about them.

    Notices with the same `group` belong to one announcement, which must fit on the disk as a whole.
    """

    objects: Annotated[list[Wanted], Meta(max_length=MAX_OBJECTS)]
    start: Seconds | None = msgspec.field(default=None, name="from")
    until: Seconds | None = None
    group: Annotated[str, Meta(max_length=64)] = ""
    ask_only: bool = False


class Progress(msgspec.Struct, frozen=True, omit_defaults=True):
    """How far a cell is with one object. It is `unchecked` until the origin has described it."""

    state: State
    reason: str = ""
