"""Turns the operator's URLs into the targets to announce, by reading the manifests among them.

Only targets come out of a manifest, and a cell fetches a target from its own origin. So nothing that a
manifest says can send a request anywhere else.
"""

import re
from collections.abc import Iterator
from typing import Protocol
from urllib.parse import urljoin, urlsplit

from sbs_agent import InputError
from sbs_cell.announce import dash, hls
from sbs_cell.announce.renditions import Choice
from sbs_cell.http.targets import RESERVED, target_of
from sbs_cell.limits import MAX_FIELD_BYTES
from sbs_cell.prefetch.messages import MAX_ANNOUNCED
from sbs_cell.source import FetchError

MAX_MANIFEST_BYTES = 2**23
MAX_DEPTH = 3  # Manifests in a chain, counting the first. HLS needs two.
MAX_MANIFESTS = 256  # Those that one URL may lead to.
MAX_REFERENCES = 4 * MAX_ANNOUNCED  # In one manifest, counting repeats.
_NO_HOST = "http://host.invalid"  # The base of a manifest that was given as a path.
_MANIFEST_NAME = re.compile(r"\.(m3u8?|mpd)$", re.IGNORECASE)
_MANIFEST_TYPE = re.compile(r"mpegurl|dash\+xml", re.IGNORECASE)


class Reader(Protocol):
    """Reads objects as a player would."""

    async def content_type(self, host: str | None, target: str) -> str:
        """Return an object's media type, or an empty text if that cannot be learnt."""

    async def read(self, host: str | None, target: str, most: int) -> bytes:
        """Return a body of at most so many bytes. Raises `FetchError`."""


class Expansion:
    """Collects `targets`, each with whether it is a manifest, and the URLs that `failed`, each with why.

    All its URLs have the same `host`, or none.
    """

    def __init__(self, reader: Reader, choice: Choice, host: str | None = None) -> None:
        self._host = host
        self._reader = reader
        self._choice = choice
        self._manifests_left = 0
        self.targets: dict[str, bool] = {}
        self.failed: dict[str, str] = {}

    async def add(self, given: str) -> None:
        """Add a URL and all that it stands for. Raises `InputError` if that is more than a cell takes."""
        target = target_of(given) or "/"
        name = target.partition("?")[0].rpartition("/")[2]
        is_manifest = bool(_MANIFEST_NAME.search(name))
        if "." not in name:
            is_manifest = bool(_MANIFEST_TYPE.search(await self._reader.content_type(self._host, target)))
        host = re.match(r"https?://[^/?#]*", given, re.IGNORECASE)
        self._manifests_left = MAX_MANIFESTS
        await self._add((host[0] if host else _NO_HOST) + target, target, is_manifest, 1)

    async def _add(self, url: str, target: str, is_manifest: bool, depth: int) -> None:
        if target in self.targets or target in self.failed:
            return
        if len(target) > MAX_FIELD_BYTES // 2:
            self.failed[f"{target[:200]}..."] = f"it is longer than {MAX_FIELD_BYTES // 2:,} characters"
            return
        if len(self.targets) + len(self.failed) >= MAX_ANNOUNCED:
            raise InputError(
                f"these URLs stand for more than {MAX_ANNOUNCED:,} objects: announce fewer at once"
            )
        try:
            found = await self._read(url, target, depth) if is_manifest else {}
        except FetchError as error:
            self.failed[target] = str(error)
            return
        self.targets[target] = is_manifest
        for reference, is_nested in found.items():
            if inner := _target_at(url, reference):
                await self._add(reference, inner, is_nested, depth + 1)
            elif len(self.failed) < MAX_ANNOUNCED:
                advice = ". If players use that host, give the manifest as a URL" * url.startswith(_NO_HOST)
                self.failed[reference.removeprefix(_NO_HOST)[:2000]] = (
                    f"it is not on the manifest's host{advice}"
                )

    async def _read(self, url: str, target: str, depth: int) -> dict[str, bool]:
        """Return the URLs in a manifest, each with whether it is another manifest."""
        self._manifests_left -= 1
        if depth > MAX_DEPTH:
            raise FetchError(f"manifests are nested more than {MAX_DEPTH} deep")
        if self._manifests_left < 0:
            raise FetchError(f"one URL leads to more than {MAX_MANIFESTS} manifests")
        data = await self._reader.read(self._host, target, MAX_MANIFEST_BYTES)
        found: dict[str, bool] = {}
        try:
            for count, (reference, is_nested) in enumerate(self._references(data, url)):
                if count >= MAX_REFERENCES or len(found) >= MAX_ANNOUNCED:
                    raise ValueError(f"it has more than {MAX_ANNOUNCED:,} segments")
                if not reference.startswith("data:"):
                    found[urljoin(url, reference[:MAX_FIELD_BYTES])] = is_nested
        except InputError as error:
            raise InputError(f"{target}: {error}") from None
        except Exception as error:  # The parsers raise errors of many kinds for a malformed text.
            raise FetchError(f"the manifest cannot be used: {str(error)[:200]}") from None
        if not found:
            raise FetchError("the manifest lists no segment")
        return found

    def _references(self, data: bytes, url: str) -> Iterator[tuple[str, bool]]:
        text = data.decode("utf-8-sig", "surrogateescape").lstrip()
        if text.startswith("#EXTM3U"):
            return hls.references(text, self._choice)
        if "<" not in text[:4]:
            raise ValueError("it is neither an HLS playlist nor a DASH manifest")
        return dash.references(data.lstrip(), url, self._choice)


def _target_at(manifest: str, url: str) -> str | None:
    """Return a URL's target, or None unless it is on the same host as the manifest."""
    try:
        ours, theirs = urlsplit(manifest), urlsplit(url)
        hosts = {(each.hostname, None if each.port in (80, 443) else each.port) for each in (ours, theirs)}
    except ValueError:
        return None
    target = target_of(url) if len(hosts) == 1 else None
    return None if target is None or target.startswith(RESERVED) else target
