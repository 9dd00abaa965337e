"""Connects a cell to its agent.

Every interval, the loop reports the disk's contents and the requests to the agent. It then applies the
decision: discarded stripes become evictable, and the prefetcher is told what to fetch.
"""

import asyncio
import itertools
import secrets
import time

from msgspec.structs import replace

from sbs_agent import Agent, Tick
from sbs_agent.service.monitor import Monitor
from sbs_cell.placement.disk import Disk
from sbs_cell.prefetch.prefetcher import Prefetcher
from sbs_cell.rate_meter import RateMeter


class AgentLoop:
    """Runs a cell's decisions."""

    def __init__(
        self, agent: Agent, prefetcher: Prefetcher, disk: Disk, meter: RateMeter, monitor: Monitor
    ) -> None:
        self._agent = agent
        self._prefetcher = prefetcher
        self._disk = disk
        self._meter = meter
        self._monitor = monitor
        self._run = secrets.token_hex(8)
        self._numbers = itertools.count(1)

    async def keep_deciding(self, interval: float) -> None:
        while True:
            await asyncio.sleep(interval)
            await self.decide(interval)

    async def decide(self, interval: float) -> None:
        """Send the agent one tick, and apply its decision.

        If that fails, the cell goes on as an LRU cache in the space that the last decision left evictable.
        """
        try:
            unavailable = self._prefetcher.before_tick(self._agent.expect)
            storage, requests = self._disk.report()
            if reserve := self._prefetcher.reserve:
                storage = replace(storage, capacity=storage.capacity - reserve)
            tick = Tick(
                run=self._run,
                seq=next(self._numbers),
                time=time.time(),
                dt=interval,
                storage=storage,
                requests=requests,
                rate=self._agent.tables.header.rate * self._meter.close_interval(),
                unavailable=unavailable,
            )
            decision = self._agent.tick(tick)
            for _ in self._disk.discard(decision.discard):
                await asyncio.sleep(0)
            self._prefetcher.obey(decision.prefetch, interval)
        except Exception as error:
            self._disk.report_all_next()
            self._monitor.warn("failed_decisions", "a decision failed", error=error)
