"""Lets a second response continue a first that broke off, if the two are certain to be the same."""

import hashlib

from sbs_cell.exchange.steps import Respond
from sbs_cell.http import fields
from sbs_cell.source import ChangedError, Piece

# These fields must be the same in both. Cookies and nonces are tied to the page that they came with.
_IDENTIFYING = frozenset(
    {
        "content-encoding",
        "content-range",
        "content-security-policy",
        "content-type",
        "set-cookie",
    }
)
_VALIDATORS = frozenset({"etag", "last-modified"})
_CHANGED = "the object changed while it was being sent"


class Resumption:
    """Follows the bytes that a user is sent under the head `first`.

    After `resume`, the new body must start with the bytes already sent, so a user never gets a mix of two
    versions. Each method raises `ChangedError` if it does not.
    """

    def __init__(self, first: Respond) -> None:
        self.length = fields.content_length(first.fields)
        self._first = first
        self._sent = self._skipped = 0
        self._resumed = False
        self._digest = None if first.versioned and not first.patched else hashlib.sha256()
        self._repeat = self._digest
        self._undigested: Piece = b""  # Hashing lags by a piece, so a response of one piece is never hashed.
        self._last: Piece = b""

    def resume(self, head: Respond) -> None:
        lengths = {self.length, fields.content_length(head.fields)} - {None}
        # The servers behind a balancer may each have their own validators, so then the bytes alone decide.
        names = _IDENTIFYING if self._first.patched else _IDENTIFYING | _VALIDATORS
        if _identity(head, names) != _identity(self._first, names) or len(lengths) > 1:
            raise ChangedError(_CHANGED)
        self._note(b"")
        self._resumed = True
        self._skipped = 0
        self._last = b""
        self._repeat = self._digest and hashlib.sha256()

    def admit(self, piece: Piece) -> Piece:
        """Return what the user should be sent of the next piece, which may be nothing."""
        if self._skipped < self._sent:
            known = memoryview(piece)[: self._sent - self._skipped]
            piece = memoryview(piece)[len(known) :]
            self._skipped += len(known)
            if self._digest and self._repeat:
                self._repeat.update(known)
                if self._skipped == self._sent and self._repeat.digest() != self._digest.digest():
                    raise ChangedError(_CHANGED)
        if self._resumed and piece and self.length is not None and self._sent + len(piece) >= self.length:
            if self._last or self._sent + len(piece) > self.length:
                raise ChangedError(_CHANGED)
            self._last = piece  # It is held back until it is certain that the object has not grown.
            return b""
        if piece and self._last:
            raise ChangedError(_CHANGED)
        self._note(piece)
        return piece

    def finish(self) -> Piece:
        """Return what was held back, now that the body has ended."""
        if self._skipped < self._sent:
            raise ChangedError(_CHANGED)
        last, self._last = self._last, b""
        return last

    def _note(self, piece: Piece) -> None:
        if self._digest:
            self._digest.update(self._undigested)
            self._undigested = piece
        if piece:
            self._skipped = self._sent = self._sent + len(piece)


def _identity(head: Respond, names: frozenset[str]) -> tuple[int, fields.Pairs]:
    named = ((name.lower(), value) for name, value in head.fields)
    return head.status, sorted(pair for pair in named if pair[0] in names)
