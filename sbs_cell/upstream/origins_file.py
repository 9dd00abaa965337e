"""Reads the operator's origins and path rules, from flags and from a file (see docs/guides/origins.md)."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

import msgspec
from yarl import URL

from sbs_agent import InputError, text, units
from sbs_agent.files import read_limited
from sbs_cell.http.routes import PathRule, Routes, Upstream, host_name

FORMAT_VERSION = 1
MAX_FILE_BYTES = 2**20
MAX_RULES = 200  # Each request is tried against them in turn.
_HOST = re.compile(r"(?:[a-z0-9_.-]{1,253}|\[[0-9a-f:.]{2,45}\])(?::\d{1,5})?", re.IGNORECASE)


class _Origin(msgspec.Struct, forbid_unknown_fields=True):
    hosts: Annotated[list[str], msgspec.Meta(min_length=1)]
    url: str
    send_host: str | None = None


class _Rule(msgspec.Struct, forbid_unknown_fields=True):
    path: Annotated[str, msgspec.Meta(max_length=1000)]
    cache: str | int
    host: str | None = None


class _File(msgspec.Struct, forbid_unknown_fields=True):
    origin: list[_Origin] = []
    rule: Annotated[list[_Rule], msgspec.Meta(max_length=MAX_RULES)] = []
    version: int = FORMAT_VERSION


@dataclass(frozen=True)
class OriginOptions:
    """One origin at `url`, or those listed in `file`. That file may also hold only rules, beside `url`.

    `tokens` and `trackers` are the query parameters that are left out of stored names.
    """

    url: str | None = None
    send_host: str | None = None
    file: Path | None = None
    tokens: frozenset[str] = frozenset()
    trackers: frozenset[str] = frozenset()

    def load(self) -> Routes:
        """Raises `InputError` if the flags or the file are wrong."""
        if self.send_host and not self.url:
            raise InputError("--origin-host needs --origin. In a file of origins, give each a `send_host`")
        if both := self.tokens & self.trackers:
            raise InputError(f"the parameter {min(both)!r} cannot be both checked and unchecked")
        upstreams, rules = _read(self.file) if self.file else ([], [])
        if bool(upstreams) == bool(self.url):
            raise InputError("give either --origin URL, or --origins FILE with at least one [[origin]]")
        if self.url:
            send_host = self.send_host and _host("--origin-host", self.send_host)
            upstreams = [Upstream(_url("--origin", self.url), (), send_host)]
        return Routes(upstreams, rules, self.tokens, self.trackers)


def _read(path: Path) -> tuple[list[Upstream], list[PathRule]]:
    try:
        keys = tomllib.loads(text.decode(read_limited(path, MAX_FILE_BYTES), path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    try:
        if (version := keys.get("version", FORMAT_VERSION)) != FORMAT_VERSION:
            raise InputError(f"it has version {version!r}, and this release reads {FORMAT_VERSION}")
        file = msgspec.convert(keys, _File)
        by_host: dict[str, Upstream] = {}
        for origin in file.origin:
            hosts = tuple(dict.fromkeys(host_name(_host("`hosts`", host)) for host in origin.hosts))
            if repeated := by_host.keys() & hosts:
                raise InputError(f"two origins have the host {min(repeated)!r}")
            send_host = origin.send_host and _host("`send_host`", origin.send_host)
            by_host |= dict.fromkeys(hosts, Upstream(_url("`url`", origin.url), hosts, send_host))
        return list(dict.fromkeys(by_host.values())), [_rule(rule, by_host) for rule in file.rule]
    except (InputError, msgspec.ValidationError) as error:
        raise InputError(f"{path}: {str(error).replace('`$.', '`')}") from None


def _rule(rule: _Rule, by_host: dict[str, Upstream]) -> PathRule:
    if not rule.path.startswith(("/", "*")):
        raise InputError(f"a rule's `path` must start with / or *, not {rule.path[:80]!r}")
    if rule.host is not None and host_name(rule.host) not in by_host:
        raise InputError(f"a rule's `host` is {rule.host[:80]!r}, which no [[origin]] has")
    cache = str(rule.cache).strip()
    lifetime = None if cache.lower() == "never" else units.parse_duration('`cache`, unless "never",', cache)
    return PathRule(rule.path, lifetime, by_host[host_name(rule.host)].prefix if rule.host else None)


def _url(name: str, given: str) -> URL:
    try:
        url = URL(given.strip())
        plain = url.scheme in ("http", "https") and url.host and url.port and not (url.query or url.fragment)
    except ValueError:
        plain = False
    if not plain or url.user or url.password:
        raise InputError(
            f"{name} must be http://HOST[:PORT][/PATH] or the same with https, with no user name"
        )
    return url


def _host(name: str, given: str) -> str:
    if not _HOST.fullmatch(given.strip()):
        raise InputError(f"{name} takes a host name such as media.example.org, not {given[:80]!r}")
    return given.strip()
