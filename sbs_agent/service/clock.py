"""Deciding on the agent's own clock."""

import asyncio
import math
import time
from collections.abc import Callable

from sbs_agent.control.controller import Controller
from sbs_agent.control.observations import Decision
from sbs_agent.service.monitor import Monitor
from sbs_agent.service.staleness import STALE_INTERVALS, Staleness

LEAST_STEP_SECONDS = 0.5  # Of the wall clock. Less is left alone, so that times stay evenly spaced.


class Clock:
    """Tick n falls at start + n * interval, so delays do not add up. A late tick is skipped, not queued."""

    def __init__(self, interval: float, stale_after: float | None, monitor: Monitor) -> None:
        self._interval = interval
        self._monitor = monitor
        self._stale_after = stale_after or STALE_INTERVALS * interval
        self._reported_at = -math.inf

    @property
    def stale(self) -> bool:
        return time.monotonic() - self._reported_at > self._stale_after

    def note_report(self) -> None:
        self._reported_at = time.monotonic()

    async def run(
        self, controller: Controller, staleness: Staleness, publish: Callable[[Decision], None]
    ) -> None:
        monitor = self._monitor
        interval = self._interval
        start = time.monotonic()
        epoch = time.time()
        number = 0
        paused = False
        while True:
            await asyncio.sleep(start + (number + 1) * interval - time.monotonic())
            last = number
            number = max(number + 1, int((time.monotonic() - start) / interval))
            if paused != self.stale:
                paused = not paused
                if paused:
                    monitor.log.warning(
                        "no fresh storage report: decisions paused", stale_after=self._stale_after
                    )
                else:
                    monitor.log.info("storage reported: decisions resumed")
            monitor.counters["skipped_ticks"] += number - last - (not paused)
            if not paused:
                if abs(step := time.time() - epoch - (time.monotonic() - start)) > LEAST_STEP_SECONDS:
                    epoch += step
                started = time.perf_counter()
                decision = controller.decide(epoch + number * interval, interval)
                monitor.time_tick(time.perf_counter() - started)
                monitor.counters["ticks"] += 1
                staleness.note_decision(interval)
                publish(decision)
