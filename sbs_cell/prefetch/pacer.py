"""Times a cell's prefetches, so that they stay within the budget and out of the way of users' misses."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sbs_agent.control.schedule import Daily
from sbs_cell.upstream.downloads import Backhaul

PIECE_SECONDS = 0.1  # One request asks for this much of the budget.
PACE = 0.95  # The share of the budget that is used. The rest covers one piece too many in any 2 s.
LEAST_PIECE, SMALL_PIECE, MOST_PIECE = 2**10, 2**15, 2**20
QUIET_SECONDS = 2.0  # Pieces stay small for this long after a miss, since more are likely to follow.
RECHECK_SECONDS = 1.0  # The schedule is read again at least this often during a wait.


class Pacer:
    """Gives out turns on the backhaul. `budget` is in bytes a second, or None for no limit."""

    def __init__(self, budget: Daily | None, backhaul: Backhaul) -> None:
        self._budget = budget
        self._backhaul = backhaul
        self._owed = 0.0  # Bytes that have been fetched, and that the budget has not covered yet.
        self._settled_at = time.monotonic()

    @property
    def rate(self) -> float:
        return self._budget.mean(time.time(), 1.0) if self._budget else math.inf

    async def turn(self) -> int:
        """Wait until the budget allows more and no user waits on the origin. Return the bytes to ask for."""
        await asyncio.sleep(0)
        while True:
            await self._backhaul.until_idle()
            rate = self.rate
            now = time.monotonic()
            covered = PACE * rate * (now - self._settled_at) if rate < math.inf else self._owed
            self._owed = max(self._owed - covered, 0.0)
            self._settled_at = now
            if rate and not self._owed:
                most = MOST_PIECE if now - self._backhaul.last_used > QUIET_SECONDS else SMALL_PIECE
                return int(min(max(rate * PIECE_SECONDS, LEAST_PIECE), most))
            await asyncio.sleep(min(self._owed / (PACE * rate), RECHECK_SECONDS) if rate else RECHECK_SECONDS)

    def spend(self, size: int) -> None:
        self._owed += size

    @asynccontextmanager
    async def giving_way(self, size: int) -> AsyncIterator[None]:
        """Break off the block if a user misses while it fetches `size` bytes.

        A small piece is left to finish, or a busy cell would throw away all that it prefetched.
        """
        try:
            async with asyncio.timeout(None) as limit:

                def break_off() -> None:
                    self._backhaul.on_wait = None
                    limit.reschedule(0)

                self._backhaul.on_wait = break_off if size > SMALL_PIECE else None
                yield
        except TimeoutError:
            if not limit.expired():
                raise
        finally:
            self._backhaul.on_wait = None
