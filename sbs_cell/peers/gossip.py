"""Spreads purges among the cells, so that one which was away still carries them out."""

import asyncio
import itertools
from collections.abc import Mapping
from contextlib import suppress

from sbs_agent.fleet.file import Fleet, Site
from sbs_cell.cell import Cell
from sbs_cell.source import FetchError, Peer

PULL_SECONDS = 1.0
FARTHER = 2  # Besides its neighbours, a cell asks the next ones in the fleet file, so no group is left out.


class Gossip:
    """Asks one other cell after another for the purges that it has recorded."""

    def __init__(self, cell: Cell) -> None:
        self._cell = cell
        self._peers: list[Peer] = []
        self._cursors: dict[Peer, str] = {}
        self._pulling: dict[Peer, asyncio.Task[None]] = {}

    def follow(self, fleet: Fleet, site: Site, peers: Mapping[str, Peer]) -> None:
        place = fleet.sites.index(site)
        after = [*fleet.sites[place + 1 :], *fleet.sites[:place]][:FARTHER]
        self._peers = [
            peers[name] for name in dict.fromkeys([*site.neighbours, *(each.name for each in after)])
        ]
        self._cursors = {peer: self._cursors.get(peer, "") for peer in self._peers}

    async def catch_up(self) -> None:
        """Ask them all at once. A cell does this before it serves anything."""
        await asyncio.gather(*map(self._pull, self._peers))

    async def keep_up(self) -> None:
        try:
            for turn in itertools.count():
                await asyncio.sleep(PULL_SECONDS)
                self._pulling = {peer: task for peer, task in self._pulling.items() if not task.done()}
                if self._peers and (peer := self._peers[turn % len(self._peers)]) not in self._pulling:
                    self._pulling[peer] = asyncio.create_task(self._pull(peer))
        finally:
            for task in self._pulling.values():
                task.cancel()

    async def _pull(self, peer: Peer) -> None:
        with suppress(FetchError):
            while True:
                purges, cursor = await peer.purges(self._cursors.get(peer, ""))
                await self._cell.learn(purges)
                self._cursors[peer] = cursor
                if not purges:
                    return
