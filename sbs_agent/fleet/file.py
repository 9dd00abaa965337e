"""The fleet file, and the tokens that lie beside it. docs/guides/cell.md describes both."""

import json
import re
import secrets
import tomllib
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Self
from urllib.parse import urlsplit

import msgspec
from msgspec import Meta

from sbs_agent import text
from sbs_agent.errors import InputError
from sbs_agent.files import PathLike, read_limited, write_atomically
from sbs_agent.wire import endpoints

FORMAT_VERSION = 1
MAX_FILE_BYTES = 2**24
MAX_NAME_LENGTH = 100
PEER_TOKEN, PURGE_TOKEN = "peer.token", "purge.token"
_TOKEN = re.compile(r"[!-~]{16,256}")


class Site(msgspec.Struct, frozen=True, forbid_unknown_fields=True, omit_defaults=True):
    """One cell of a fleet. `offset` is its place on the circle of stripes, which has length 1."""

    name: str
    url: str
    agent: str
    offset: Annotated[float, Meta(ge=0, le=1)]
    neighbours: tuple[str, ...] = ()
    latitude: Annotated[float, Meta(ge=-90, le=90)] | None = None
    longitude: Annotated[float, Meta(ge=-180, le=180)] | None = None

    def __post_init__(self) -> None:
        check_name(self.name)
        endpoints.check(self.agent)
        try:
            url = urlsplit(self.url)
            plain = url.hostname and url.port != 0 and not (url.path.strip("/") or url.query or url.username)
        except ValueError:
            plain = False
        if not plain or url.scheme not in ("http", "https"):
            raise InputError(f"`url` must be http://HOST:PORT or https://HOST:PORT, not {self.url[:80]!r}")


class _File(msgspec.Struct, forbid_unknown_fields=True):
    cell: Annotated[list[Site], Meta(min_length=1)]
    version: int = FORMAT_VERSION


@dataclass(frozen=True)
class Fleet:
    path: Path
    sites: tuple[Site, ...]

    def __post_init__(self) -> None:
        for key in ("name", "url"):
            for value, count in Counter(getattr(site, key) for site in self.sites).items():
                if count > 1:
                    raise InputError(f"{count} cells have the `{key}` {value!r}")
        for site in self.sites:
            for name in site.neighbours:
                if name not in self._by_name or name == site.name:
                    raise InputError(f"the neighbour {name[:40]!r} of {site.name!r} is not another cell")

    @classmethod
    def load(cls, path: PathLike) -> Self:
        data = read_limited(path, MAX_FILE_BYTES)
        try:
            keys = tomllib.loads(text.decode(data))
            if (version := keys.get("version", FORMAT_VERSION)) != FORMAT_VERSION:
                raise InputError(f"it has version {version!r}, and this release reads {FORMAT_VERSION}")
            return cls(Path(path), tuple(msgspec.convert(keys, _File).cell))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(f"{path} is not valid TOML: {error}") from None
        except (InputError, msgspec.ValidationError) as error:
            raise InputError(f"fleet file {path}: {str(error).replace('`$.', '`')}") from None

    def save(self) -> None:
        """Write the file, and make the tokens that are not there yet."""
        lines = [
            "# Each cell's addresses are free ports on loopback. Edit them to match your hosts.",
            f"version = {FORMAT_VERSION}",
        ]
        for site in self.sites:
            # Names are printable, so their JSON is also TOML.
            values = msgspec.to_builtins(site).items()
            lines += ["", "[[cell]]", *(f"{k} = {json.dumps(v, ensure_ascii=False)}" for k, v in values)]
        for name in (PEER_TOKEN, PURGE_TOKEN):
            ensure_token(self.path.with_name(name))
        write_atomically(self.path, "\n".join([*lines, ""]).encode())

    def named(self, names: Iterable[str]) -> list[Site]:
        try:
            return [self._by_name[name] for name in dict.fromkeys(names)]
        except KeyError as error:
            examples = ", ".join(site.name for site in self.sites[:8]) + ", ..." * (len(self.sites) > 8)
            raise InputError(f"{self.path} has no cell {error.args[0][:40]!r}: it has {examples}") from None

    @property
    def endpoints(self) -> dict[str, str]:
        return {site.name: site.agent for site in self.sites}

    @property
    def tables_path(self) -> Path:
        return self.path.with_name("tables.npz")

    def token(self, name: str) -> str:
        return read_token(self.path.with_name(name))

    @cached_property
    def _by_name(self) -> dict[str, Site]:
        return {site.name: site for site in self.sites}


def check_name(name: str) -> None:
    """A name must survive a list with commas between, in a flag or a header."""
    if not 0 < len(name) <= MAX_NAME_LENGTH or not name.isprintable() or "," in name or name != name.strip():
        raise InputError(
            f"the name {name[:40]!r} must be 1 to {MAX_NAME_LENGTH} printable characters, with no comma "
            "and no space at either end"
        )


def ensure_token(path: Path) -> str:
    if not path.exists():
        write_atomically(path, f"{secrets.token_urlsafe(32)}\n".encode(), 0o600)
    return read_token(path)


def read_token(path: Path) -> str:
    if not path.exists():
        raise InputError(f"there is no token at {path}: copy it from the folder that `plan` wrote")
    token = text.decode(read_limited(path, 4096), path).strip()
    if not _TOKEN.fullmatch(token):
        raise InputError(f"{path} must hold one token of 16 to 256 ASCII characters, with no spaces")
    return token
