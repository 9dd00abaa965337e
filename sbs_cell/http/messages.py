"""Defines the two inputs of the caching rules: a user's request, and the head of the origin's response."""

from dataclasses import dataclass

from sbs_cell.http import fields
from sbs_cell.http.fields import Directives, Headers


@dataclass(frozen=True, slots=True)
class Request:
    """A user's request without its body. `target` is the path and query, as the user spelt them."""

    method: str
    target: str
    headers: Headers

    @property
    def directives(self) -> Directives:
        if "Cache-Control" not in self.headers:
            return {}
        return fields.directives(fields.joined(self.headers, "Cache-Control"))


@dataclass(frozen=True, slots=True)
class OriginHead:
    """The head of the origin's response, with the times at which it was requested and received."""

    status: int
    headers: Headers
    requested: float
    received: float
