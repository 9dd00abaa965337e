"""Remembers where each content can be fetched, and exchanges that with the fleet.

A content's id is a hash, so the controller's orders mean nothing without it.
"""

import math
import re
import time
from typing import NamedTuple

from msgspec.structs import replace
from multidict import CIMultiDict

from sbs_agent.control.observations import Counts
from sbs_agent.ids import ContentId
from sbs_cell.http import privacy
from sbs_cell.http.entry import Entry, key_of
from sbs_cell.http.messages import Request
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut, turn_of
from sbs_cell.recent import Recent

MOST_KNOWN = 50_000  # Contents.
MOST_UNAVAILABLE = 10_000  # Contents. Each tick lists them all.
_CONTENT = re.compile(r"([0-9a-f]{24})(?:-[0-9a-f]*-(\d{1,12}))?")


class Locator(NamedTuple):
    """A target, and the request's fields that select one of its variants."""

    target: str
    fields: tuple[tuple[str, str], ...] = ()

    @classmethod
    def of(cls, target: str, coding: str | None) -> "Locator":
        return cls(target, () if coding is None else (("Accept-Encoding", coding),))

    @property
    def request(self) -> Request:
        return Request("GET", self.target, CIMultiDict(self.fields))


class Known(NamedTuple):
    """Where a content is, and how it is cut. `length` is the whole object's, or 0 if that is not known."""

    locator: Locator
    chunk: int
    cut: Cut
    length: int = 0
    divisible: bool = True

    @classmethod
    def of(cls, locator: Locator, entry: Entry, chunk: int) -> "Known":
        return cls(locator, chunk, entry.cut(chunk), entry.length or 0, entry.divisible)


class Directory:
    """Holds the contents that users here or in the fleet have asked for, and those it cannot fetch."""

    def __init__(self) -> None:
        self._known: Recent[ContentId, Known] = Recent(MOST_KNOWN)
        self._anonymous: Recent[str, None] = Recent(MOST_KNOWN)  # Targets requested without credentials.
        self._unavailable: Recent[ContentId, float] = Recent(MOST_UNAVAILABLE)  # Until when each is.
        self._failed: Recent[str, float] = Recent(MOST_KNOWN)  # Until when each target is left alone.

    def saw(self, request: Request) -> None:
        if request.target in self._anonymous:
            self._anonymous.move_to_end(request.target)
        elif privacy.is_anonymous(request) and privacy.looks_public(request.target):
            self._anonymous.put(request.target, None)

    def heard(self, content: str, entry: Entry, chunk: int) -> None:
        if entry.selecting is not None and entry.status == 200:
            self.put(content, Known.of(Locator(entry.target, tuple(entry.selecting)), entry, chunk))

    def put(self, content: ContentId, known: Known) -> None:
        self._known.put(content, known)
        if content in self._unavailable and not self.pause_of(known.locator.target):
            del self._unavailable[content]

    def find(self, content: ContentId) -> Known | None:
        return self._known.get(content)

    def pause(self, target: str, seconds: float) -> None:
        """Leave a target alone, because fetching it has failed."""
        self._failed.put(target, time.monotonic() + seconds)

    def pause_of(self, target: str) -> float:
        """Return for how many more seconds a target is left alone."""
        return max(self._failed.get(target, -math.inf) - time.monotonic(), 0.0)

    def withhold(self, content: ContentId, seconds: float) -> None:
        """Tell the controller for a while that a content cannot be fetched."""
        self._unavailable.put(content, time.monotonic() + seconds)

    def unavailable(self) -> list[ContentId]:
        now = time.monotonic()
        for content in [content for content, until in self._unavailable.items() if until <= now]:
            del self._unavailable[content]
        return list(self._unavailable)

    def with_paths(self, counts: Counts) -> Counts:
        """Add the paths that were served from the cache to a user who gave no credentials."""
        locators = [self._shareable(content) for content in counts.ids]
        codings = [locator.fields[0][1] if locator and locator.fields else None for locator in locators]
        return replace(
            counts,
            paths=[locator.target if locator else None for locator in locators] if any(locators) else None,
            codings=codings if any(coding is not None for coding in codings) else None,
        )

    def learn_paths(self, counts: Counts) -> None:
        """Take each path that could have been shared, and whose hash is the id that it came with."""
        codings = counts.codings or [None] * len(counts.ids)
        rows = zip(counts.ids, counts.sizes or (), counts.paths or (), codings, strict=False)
        for content, size, path, coding in rows:
            if content in self._known:
                self._known.move_to_end(content)
            elif path and size and 1 <= size <= CHUNK_BYTES and (named := _CONTENT.fullmatch(str(content))):
                key, chunk = named.groups("0")
                if key_of(path) == key and privacy.looks_public(path) and privacy.is_coding(coding or ""):
                    cut = Cut.of(int(size), turn_of(key))
                    self.put(content, Known(Locator.of(path, coding), int(chunk), cut))

    def _shareable(self, content: ContentId) -> Locator | None:
        known = self._known.get(content)
        if not known or known.locator.target not in self._anonymous or self.pause_of(known.locator.target):
            return None
        # Any other field that selects a variant could describe the user.
        match known.locator.fields:
            case ():
                return known.locator
            case ((name, value),) if name.lower() == "accept-encoding" and privacy.is_coding(value):
                return known.locator
        return None
