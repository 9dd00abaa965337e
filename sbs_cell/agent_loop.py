"""Connects a cell to its agent.

Every interval, the loop reports the disk's contents and the requests to the agent. It then applies the
decision: discarded stripes become evictable, and prefetches are fetched in the background.
"""

import asyncio
import itertools
import secrets
import time
from collections import deque

from sbs_agent import Agent, Tick
from sbs_agent.service.monitor import Monitor
from sbs_cell.cell import Cell
from sbs_cell.placement.disk import Disk
from sbs_cell.rate_meter import RateMeter


class AgentLoop:
    """Runs a cell's decisions and its prefetches.

    `backhaul` is the bytes a second that prefetches may take, or None for no limit.
    """

    def __init__(
        self, agent: Agent, cell: Cell, disk: Disk, meter: RateMeter, backhaul: float | None, monitor: Monitor
    ) -> None:
        self._agent = agent
        self._cell = cell
        self._disk = disk
        self._meter = meter
        self._backhaul = backhaul
        self._monitor = monitor
        self._run = secrets.token_hex(8)
        self._numbers = itertools.count(1)
        self._wanted: deque[tuple[object, int]] = deque()
        self._decided = asyncio.Event()

    async def keep_deciding(self, interval: float) -> None:
        while True:
            await asyncio.sleep(interval)
            await self.decide(interval)

    async def decide(self, interval: float) -> None:
        """Send the agent one tick, and apply its decision.

        If that fails, the cell goes on as an LRU cache in the space that the last decision left evictable.
        """
        try:
            storage, requests = self._disk.report()
            tick = Tick(
                run=self._run,
                seq=next(self._numbers),
                time=time.time(),
                dt=interval,
                storage=storage,
                requests=requests,
                rate=self._agent.tables.header.rate * self._meter.close_interval(),
                backhaul=self._backhaul,
            )
            decision = self._agent.tick(tick)
            for _ in self._disk.discard(decision.discard):
                await asyncio.sleep(0)
            self._wanted = deque(self._disk.prefetches(decision.prefetch, self._cell.cut_of))
            self._decided.set()
        except Exception as error:
            self._disk.report_all_next()
            self._monitor.warn("failed_decisions", "a decision failed", error=error)

    async def keep_prefetching(self) -> None:
        """Run prefetches one at a time, starting each only when no user is waiting for the origin.

        A new decision replaces the prefetches that have not started.
        """
        while await self._decided.wait():
            await self._cell.downloads.backhaul.until_idle()
            if not self._wanted:
                self._decided.clear()
                continue
            started = time.monotonic()
            fetched = await self._cell.prefetch(*self._wanted.popleft())
            self._monitor.counters["prefetched_bytes"] += fetched
            await asyncio.sleep(
                started + fetched / self._backhaul - time.monotonic() if self._backhaul else 0
            )
