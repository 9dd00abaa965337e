"""Removes a target from every cell of a fleet. Both `sbs-cell purge` and the PURGE method use it."""

import asyncio
import secrets
from collections.abc import Sequence

import msgspec

from sbs_cell.source import FetchError, Source

AT_ONCE = 64


class Purged(msgspec.Struct):
    """The result of a purge: the cells that had the target, those that did not, and why the rest failed."""

    purged: list[str] = []
    absent: list[str] = []
    failed: dict[str, str] = {}


async def purge(cells: Sequence[Source], target: str, host: str | None, token: str) -> Purged:
    """Purge a target from these cells. Raises `FetchError` if the token or the host is wrong.

    Each cell checks the token itself, so a gateway need not hold it.
    """
    result = Purged()
    purge_id = secrets.token_hex(8)
    turns = asyncio.Semaphore(AT_ONCE)

    async def purge_one(cell: Source) -> None:
        async with turns:
            try:
                had = await cell.purge(target, host, token, purge_id)
                (result.purged if had else result.absent).append(cell.name)
            except FetchError as error:
                if error.status in (403, 421) and not (result.purged or result.absent):
                    raise
                result.failed[cell.name] = str(error)

    # Cells are asked one at a time until one accepts the token, so that a stranger cannot set the whole fleet
    # to work.
    waiting = sorted(cells, key=lambda cell: not cell.reachable)
    while waiting and not (result.purged or result.absent):
        await purge_one(waiting.pop(0))
    await asyncio.gather(*map(purge_one, waiting))
    return result
