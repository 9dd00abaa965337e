"""Judging new tables on a few cells, by how their saving moves against that of the others.

Demand changes for all cells at once, so the measure is the difference between the two groups. It is taken
over several blocks before the swap and after it, whose scatter shows how much is noise.
"""

import math
import time
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from statistics import fmean, median, variance

from sbs_agent.errors import InputError
from sbs_agent.fleet.agents import Agents, replies
from sbs_agent.wire.connection import Reply
from sbs_agent.wire.messages import Status

BLOCKS = 10
LEAST_REQUESTS = 200  # In a block, at the canaries. With fewer, its saving is mostly noise.
ERRORS = 3.0  # Standard errors. With 18 degrees of freedom, chance gives such a fall 4 times in 1,000.
LEAST_FALL = 0.02  # A smaller one is not worth a rollback, however certain.
POLL_SECONDS = 0.05


@dataclass(frozen=True)
class CanaryLead:
    """The canaries' net saving less that of the others, and the standard error of its change."""

    before: float
    after: float
    error: float

    @classmethod
    def of(cls, before: Sequence[float], after: Sequence[float]) -> "CanaryLead":
        error = math.sqrt(variance(before) / len(before) + variance(after) / len(after))
        return cls(fmean(before), fmean(after), error)

    @property
    def fell(self) -> bool:
        return self.before - self.after > max(ERRORS * self.error, LEAST_FALL)

    def __str__(self) -> str:
        return (
            f"against the other cells, the canaries' saving went from {100 * self.before:+.1f} to "
            f"{100 * self.after:+.1f} points (standard error {100 * self.error:.1f})"
        )


class Watch:
    """Measures blocks of at least `ticks` / BLOCKS decisions. `poll` gives the living agents' statuses."""

    def __init__(self, poll: Callable[[], dict[str, Reply]], canaries: Collection[str], ticks: int) -> None:
        self._poll = poll
        self._canaries = canaries
        self._block_ticks = ticks / BLOCKS

    def measure(self, skipped: int = 0) -> list[float]:
        """The canaries' lead in each block. Raises `InputError` if it cannot be measured."""
        leads: list[float] = []
        start = self._statuses()
        while len(leads) < skipped + BLOCKS:
            now = self._statuses()
            # A restarted agent counts from zero again.
            common = [name for name in now if name in start and _ticks(now[name]) >= _ticks(start[name])]
            ours = [name for name in common if name in self._canaries]
            heard = sum(
                now[name]["counters"]["requests"] - start[name]["counters"]["requests"] for name in ours
            )
            if not ours:
                start = now
            elif (
                heard >= LEAST_REQUESTS
                and median(_ticks(now[n]) - _ticks(start[n]) for n in ours) >= self._block_ticks
            ):
                others = [name for name in common if name not in self._canaries]
                leads.append(_saving(start, now, ours) - _saving(start, now, others))
                start = now
        return leads[skipped:]

    def _statuses(self) -> dict[str, Reply]:
        statuses = self._poll()
        for name in self._canaries:
            status = statuses.get(name)
            if not status or status.get("tick_age") is None or status["stale"]:
                raise InputError(f"the canary {name!r} {'gets no ticks' if status else 'does not answer'}")
            if (
                status["traffic"]["in_all"]["asked_bytes"]
                and "served_bytes" not in status["traffic"]["in_all"]
            ):
                raise InputError(
                    f"the canary {name!r} does not know its saving: its requests carry no `missed`"
                )
        return statuses


def polling(agents: Agents, names: Sequence[str]) -> Callable[[], dict[str, Reply]]:
    """An agent that fails to answer is not asked again."""

    def poll() -> dict[str, Reply]:
        nonlocal names
        time.sleep(POLL_SECONDS * max(len(names) / 50, 1))
        found = replies(agents.ask_all(Status(), names))
        names = list(found)
        return found

    return poll


def _ticks(status: Reply) -> float:
    return float(status["counters"]["ticks"])


def _saving(start: dict[str, Reply], now: dict[str, Reply], names: Sequence[str]) -> float:
    asked = saved = 0.0
    for name in names:
        more_asked, more_saved = traffic_between(start[name], now[name]) or (0.0, 0.0)
        asked += more_asked
        saved += more_saved
    return saved / asked if asked else 0.0


def traffic_between(earlier: Reply, later: Reply) -> tuple[float, float] | None:
    """The bytes asked for and, net, saved between two statuses of one run of an agent, if it knows them."""
    first, last = (status.get("traffic", {}).get("in_all", {}) for status in (earlier, later))
    if "net_saving" not in last or last["asked_bytes"] < first.get("asked_bytes", math.inf):
        return None
    saved = last["net_saving"] * last["asked_bytes"] - first.get("net_saving", 0.0) * first["asked_bytes"]
    return last["asked_bytes"] - first["asked_bytes"], saved
