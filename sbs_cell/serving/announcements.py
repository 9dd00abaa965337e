"""The route at which a cell takes announcements from `sbs-cell prefetch`."""

import asyncio
import time

import msgspec
from aiohttp import web
from msgspec.structs import replace

from sbs_agent import InputError
from sbs_cell.cell import Cell, is_token
from sbs_cell.http import privacy
from sbs_cell.http.targets import RESERVED, is_target
from sbs_cell.limits import IDLE_SECONDS
from sbs_cell.prefetch.messages import MAX_NOTICE_BYTES, Notice, Progress, Wanted
from sbs_cell.prefetch.prefetcher import Prefetcher
from sbs_cell.source import FetchError


class AnnouncementRoute:
    """Checks the purge token and the notice, and hands the notice to the prefetcher."""

    def __init__(self, cell: Cell, prefetcher: Prefetcher) -> None:
        self._cell = cell
        self._prefetcher = prefetcher

    async def handle(self, http: web.BaseRequest) -> web.Response:
        """Respond to one notice. Raises `FetchError` if it is refused."""
        scheme, _, token = http.headers.get("Authorization", "").partition(" ")
        if scheme.lower() != "bearer" or not is_token(token.strip(), self._cell.purge_token):
            reason = "this route needs the purge token, as `Authorization: Bearer TOKEN`\n"
            return web.Response(status=401, text=reason, headers={"WWW-Authenticate": "Bearer"})
        if http.method != "POST" or not 0 < (http.content_length or 0) <= MAX_NOTICE_BYTES:
            raise FetchError(f"POST a notice of at most {MAX_NOTICE_BYTES:,} bytes, with Content-Length", 400)
        try:
            async with asyncio.timeout(IDLE_SECONDS):
                notice = msgspec.json.decode(await http.content.read(), type=Notice)
            _check(notice)
            progress = await self._announce(notice)
        except TimeoutError:
            raise FetchError("the notice did not arrive in time", 408) from None
        except (msgspec.DecodeError, UnicodeError, RecursionError, InputError) as error:
            raise FetchError(f"the notice was refused: {error}", 400) from None
        return web.Response(body=msgspec.json.encode(progress), content_type="application/json")

    async def _announce(self, notice: Notice) -> list[Progress]:
        """Announce the objects under their stored names. One that is not at exactly one origin has failed."""
        names = [self._cell.names(wanted.path, wanted.host) for wanted in notice.objects]
        pairs = zip(names, notice.objects, strict=True)
        objects = [Wanted(found[0], wanted.coding) for found, wanted in pairs if len(found) == 1]
        progress = iter(await self._prefetcher.announce(replace(notice, objects=objects)))
        unplaced = Progress("failed", "give it as a URL whose host is one of the cell's origins")
        return [next(progress) if len(found) == 1 else unplaced for found in names]


def _check(notice: Notice) -> None:
    for wanted in notice.objects:
        if not is_target(wanted.path) or wanted.path.startswith(RESERVED):
            raise InputError(f"{wanted.path[:80]!r} is not a path at the origin")
        if not privacy.is_coding(wanted.coding or ""):
            raise InputError("a `coding` is not a value of Accept-Encoding")
    if (
        not notice.ask_only
        and notice.until is not None
        and notice.until <= max(notice.start or 0, time.time())
    ):
        raise InputError("`until` must be later than `from`, and than the cell's clock")
