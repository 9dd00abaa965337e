"""Applies the operator's choices to a request: its origin, the name it is stored under, and any rule.

It does no I/O. With one origin, the stored name is the path and query. With a list, it also starts with
`/.sbs/origins/NAME`, which no user can ask for. So the fleet can pass it around like any other path.
"""

import posixpath
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from urllib.parse import unquote, unquote_plus

from yarl import URL

from sbs_cell.http.entry import digest
from sbs_cell.http.messages import Request
from sbs_cell.http.targets import RESERVED

_NAMED = re.compile(rf"{re.escape(RESERVED)}origins/[0-9a-f]{{12}}(?=/)")
_PORT = re.compile(r":\d*$")


@dataclass(frozen=True)
class Upstream:
    """One origin. Users reach it by any of its `hosts`, or by any Host at all if it has none."""

    url: URL
    hosts: tuple[str, ...] = ()
    send_host: str | None = None

    @cached_property
    def identity(self) -> str:
        """All that decides what the origin sends. What was stored under another identity is not served."""
        return f"{self.url} {self.send_host}" if self.send_host else str(self.url)

    @cached_property
    def prefix(self) -> str:
        """What the stored names of its objects start with."""
        return f"{RESERVED}origins/{digest(self.identity, 6)}" if self.hosts else ""

    @cached_property
    def folder(self) -> str:
        """The path that is put before each request's."""
        return self.url.raw_path.rstrip("/")

    def as_users_ask(self, location: str) -> str:
        """Rewrite a Location inside this origin as the same place on the cache. Any other is left alone."""
        url = self.url
        path = location
        if absolute := re.match(r"(?:(https?):)?//([^/?#]*)", location, re.IGNORECASE):
            own = {url.raw_authority.lower(), (self.send_host or url.raw_authority).lower()}
            own |= {f"{host}:{url.port}" for host in own} | {f"{url.raw_host}" * url.is_default_port()}
            if (absolute[1] or url.scheme).lower() != url.scheme or absolute[2].lower() not in own - {""}:
                return location
            path = "/" + location[absolute.end() :].removeprefix("/")
        if not path.startswith(f"{self.folder}/"):
            return location
        path = path.removeprefix(self.folder)
        return f"/.{path}" if path[1:2] in ("/", "\\") else path  # Two slashes would name a host.


@dataclass(frozen=True)
class PathRule:
    """Paths that match `pattern` get this `lifetime` if the origin gives none, or are never cached.

    The rule holds for the origin with this `prefix`, or for all.
    """

    pattern: str
    lifetime: float | None
    prefix: str | None = None


class Routes:
    """The origins, the rules, and the query parameters that are left out of stored names.

    `tokens` are the parameters that the origin must judge for every user, and `trackers` the others.
    """

    def __init__(
        self,
        upstreams: Sequence[Upstream],
        rules: Sequence[PathRule] = (),
        tokens: frozenset[str] = frozenset(),
        trackers: frozenset[str] = frozenset(),
    ) -> None:
        self._by_host = {host: upstream for upstream in upstreams for host in upstream.hosts}
        self._by_prefix = {upstream.prefix: upstream for upstream in upstreams}
        self._only = self._by_prefix.get("")
        self._rules = rules
        self._tokens = tokens
        self._set_aside = tokens | trackers

    @property
    def identity(self) -> str:
        """What the store saves with each entry. The names of listed origins already say which they are."""
        return self._only.identity if self._only else "listed"

    def locate(self, request: Request) -> Request | None:
        """Return a user's request as the cell handles it, or None if its Host is not listed."""
        upstream = self._upstream_for(request.headers.get("Host"))
        if upstream is None or request.target.startswith(RESERVED):
            return None
        if not (upstream.prefix or self._rules or self._set_aside):
            return request
        spelt = upstream.prefix + request.target
        target, names = self._stripped(spelt)
        located = replace(request, target=target, spelt=spelt if names else None)
        return self.with_rule(replace(located, signed=not self._tokens.isdisjoint(names)))

    def with_rule(self, request: Request) -> Request:
        """Apply the first rule that matches a stored name."""
        upstream, target = self.split(request.target)
        # The origin will decode the path and resolve its dots, so no other spelling may slip past a rule.
        path = unquote(target.partition("?")[0])
        path = posixpath.normpath("/" + path.lstrip("/")).rstrip("/") + "/" * path.endswith("/")
        for rule in self._rules:
            if upstream and rule.prefix in (None, upstream.prefix) and fnmatchcase(path, rule.pattern):
                return replace(request, never_cached=rule.lifetime is None, lifetime=rule.lifetime)
        return request

    def split(self, target: str) -> tuple[Upstream | None, str]:
        """Return the origin of a stored name, if it is on the list, and the path and query there."""
        prefix = named[0] if (named := _NAMED.match(target)) else ""
        return self._by_prefix.get(prefix), target.removeprefix(prefix)

    def names(self, target: str, host: str | None = None) -> list[str]:
        """Return the stored names that a target stands for.

        With no host, it stands for one at each origin.
        """
        if _NAMED.match(target):
            return [self._stripped(target)[0]]
        upstreams = [self._upstream_for(host)] if host else list(self._by_prefix.values())
        return [self._stripped(upstream.prefix + target)[0] for upstream in upstreams if upstream]

    def _upstream_for(self, host: str | None) -> Upstream | None:
        return self._only or self._by_host.get(host_name(host or ""))

    def _stripped(self, target: str) -> tuple[str, set[str]]:
        """Return a target without the parameters that are set aside, and the names of those it had."""
        path, _, query = target.partition("?")
        named = [(unquote_plus(member.partition("=")[0]), member) for member in query.split("&")]
        found = {name for name, _ in named if name in self._set_aside}
        if not found:
            return target, found
        kept = "&".join(member for name, member in named if name not in found)
        return f"{path}?{kept}" if kept else path, found


def host_name(host: str) -> str:
    """Return the name in a Host field, without its port, in the form in which names are compared."""
    return _PORT.sub("", host.strip()).lower().removesuffix(".")
