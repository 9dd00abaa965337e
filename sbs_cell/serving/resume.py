"""Resumes a response whose body failed part of the way through.

The handler makes a new response to the same request, and the bytes that the user already has are skipped.
"""

import hashlib
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from sbs_cell.http import fields
from sbs_cell.http.fields import Pairs
from sbs_cell.source import Body, Chain, ChangedError, FetchError, Piece

MOST_RESUMES = 2
# These fields must be the same in the new response. Cookies and nonces are tied to the page they came with.
_IDENTIFYING = frozenset(
    {"content-encoding", "content-range", "content-security-policy", "etag", "last-modified", "set-cookie"}
)


@dataclass(slots=True)
class Response:
    """A response for a user. `versioned` says that its validators change whenever a byte of it does."""

    status: int
    fields: Pairs
    body: Body
    versioned: bool = False

    @property
    def length(self) -> int | None:
        stated = (value for name, value in reversed(self.fields) if name.lower() == "content-length")
        return fields.count(next(stated, None))

    @property
    def identity(self) -> tuple[int, Pairs]:
        named = ((name.lower(), value) for name, value in self.fields)
        return self.status, sorted(pair for pair in named if pair[0] in _IDENTIFYING)


class ResumingBody:
    """A `Body` that continues from a new response after a failure.

    The new response must start with the bytes already sent, so a user never gets a mix of two versions. If
    the object has changed, the response is cut short, which the user can detect.
    """

    def __init__(self, response: Response, again: Callable[[], Awaitable[Response]]) -> None:
        self._first = response
        self._body = response.body
        self._again = again
        self._sent = 0
        self._resumes = 0
        self._digest = None if response.versioned else hashlib.sha256()
        self._undigested: Piece = b""  # Hashing lags by a piece, so a response of one piece is never hashed.

    async def read(self) -> Piece:
        while True:
            try:
                piece = await self._body.read()
                break
            except FetchError:
                self._body.close()
                self._resumes += 1
                if self._resumes > MOST_RESUMES:
                    raise
                await self._resume()
        if piece and self._digest:
            self._digest.update(self._undigested)
            self._undigested = piece
        self._sent += len(piece)
        length = self._first.length if self._resumes and piece else None
        if length is not None and self._sent >= length and (self._sent > length or await self._body.read()):
            raise ChangedError("the object grew while it was being sent")
        return piece

    def close(self) -> None:
        self._body.close()

    async def _resume(self) -> None:
        response = await self._again()
        self._body = response.body
        lengths = {response.length, self._first.length} - {None}
        if response.identity != self._first.identity or len(lengths) > 1:
            raise ChangedError("the object changed while it was being sent")
        digest = hashlib.sha256()
        skipped = 0
        piece = memoryview(b"")
        while skipped < self._sent and (piece := memoryview(await response.body.read())):
            known = piece[: self._sent - skipped]
            piece = piece[self._sent - skipped :]
            digest.update(known)
            skipped += len(known)
        if self._digest:
            self._digest.update(self._undigested)
            self._undigested = b""
        if skipped < self._sent or (self._digest and self._digest.digest() != digest.digest()):
            raise ChangedError("the object changed while it was being sent")
        self._body = Chain([piece, response.body] if piece else [response.body])
