"""The HTTP client with which `sbs-cell prefetch` reaches the cells at the addresses in the fleet file."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

import aiohttp
import msgspec
from yarl import URL

from sbs_agent.fleet.file import PURGE_TOKEN, Fleet, Site
from sbs_cell.prefetch.messages import ROUTE, Notice, Progress
from sbs_cell.source import CellLostError, FetchError
from sbs_cell.upstream.connections import client_session, tls_context
from sbs_cell.upstream.origin import CONNECT_SECONDS, SILENCE_SECONDS

AT_ONCE = 64
NOTICE_SECONDS = 15.0


class Cells:
    """Sends notices to any cell, and reads manifests through the first cell that responds."""

    def __init__(self, fleet: Fleet, trusted: Path | None) -> None:
        self._token = fleet.token(PURGE_TOKEN)
        self._readers = list(fleet.sites)
        self._turns = asyncio.Semaphore(AT_ONCE)
        timeout = aiohttp.ClientTimeout(
            sock_connect=CONNECT_SECONDS, sock_read=SILENCE_SECONDS + CONNECT_SECONDS
        )
        self._session = client_session(aiohttp.TCPConnector(limit=0, ssl=tls_context(trusted)), timeout)

    async def close(self) -> None:
        await self._session.close()

    async def send(self, site: Site, notice: Notice) -> list[Progress]:
        """Raises `CellLostError` if the cell does not respond, and `FetchError` if it refuses."""
        head = {"Authorization": f"Bearer {self._token}", "Content-Type": "application/json"}
        try:
            async with (
                self._turns,
                asyncio.timeout(NOTICE_SECONDS),
                self._session.post(
                    _url(site, ROUTE), data=msgspec.json.encode(notice), headers=head, allow_redirects=False
                ) as response,
            ):
                body = await response.read()
        except (aiohttp.ClientError, OSError) as error:
            raise CellLostError(_why(error)) from None
        if response.status == 403:
            raise FetchError("it runs a release that takes no announcements", 403)
        if response.status == 401:
            raise FetchError("that is not the purge token", 401)
        if response.status != 200:
            raise FetchError(body[:200].decode(errors="replace").strip(), response.status)
        with suppress(msgspec.DecodeError):
            if len(progress := msgspec.json.decode(body, type=list[Progress])) == len(notice.objects):
                return progress
        raise FetchError("it does not respond as a cell does")

    async def content_type(self, host: str | None, target: str) -> str:
        with suppress(FetchError):
            async with self._open("HEAD", host, target) as response:
                return response.content_type if response.status == 200 else ""
        return ""

    async def read(self, host: str | None, target: str, most: int) -> bytes:
        async with self._open("GET", host, target) as response:
            if response.status != 200:
                ours = "Via" not in response.headers  # The cell signs all that it passes on.
                said = (await response.content.read(200)).decode(errors="replace").strip()
                raise FetchError(said if ours and said else f"the origin answered {response.status}")
            data = bytearray()
            while piece := await response.content.readany():
                data += piece
                if len(data) > most:
                    raise FetchError(f"the manifest is larger than the limit of {most:,} bytes")
            return bytes(data)

    @asynccontextmanager
    async def _open(
        self, method: str, host: str | None, target: str
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        while self._readers:
            try:
                response = await self._session.request(
                    method,
                    _url(self._readers[0], target),
                    headers={"Host": host} if host else {},
                    allow_redirects=False,
                    auto_decompress=True,
                )
            except (aiohttp.ClientError, OSError):
                del self._readers[0]
                continue
            try:
                async with response:
                    yield response
            except (aiohttp.ClientError, OSError):
                raise FetchError("the response broke off") from None
            return
        raise CellLostError("no cell responds")


def _url(site: Site, target: str) -> URL:
    url = URL(site.url)
    return URL.build(scheme=url.scheme, authority=url.raw_authority, path=target, encoded=True)


def _why(error: Exception) -> str:
    if isinstance(error, aiohttp.ClientConnectorCertificateError):
        return "its certificate was refused"
    return "it does not respond in time" if isinstance(error, TimeoutError) else "it cannot be reached"
