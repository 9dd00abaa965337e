"""Defines the two inputs of the caching rules: a user's request, and the head of the origin's response."""

from dataclasses import dataclass

from sbs_cell.http import fields
from sbs_cell.http.fields import Directives, Headers


@dataclass(frozen=True, slots=True)
class Request:
    """A user's request without its body.

    `target` is at first the path and query as the user spelt them. In a cell, `Routes.locate` makes it the
    name under which the response is stored, and sets the fields after `headers`.
    """

    method: str
    target: str
    headers: Headers
    spelt: str | None = None  # The target with the parameters that were set aside, if there were any.
    signed: bool = False  # One of those parameters is a token, which the origin must judge.
    never_cached: bool = False
    lifetime: float | None = None  # The operator's, for a response that states none.

    @property
    def directives(self) -> Directives:
        if "Cache-Control" not in self.headers:
            return {}
        return fields.directives(fields.joined(self.headers, "Cache-Control"))


@dataclass(frozen=True, slots=True)
class OriginHead:
    """The head of the origin's response, with the times at which it was requested and received.

    It is `framed` unless only the closing of the connection marks the end of its body.
    """

    status: int
    headers: Headers
    requested: float
    received: float
    framed: bool = True
