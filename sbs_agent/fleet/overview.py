"""An agent's status in a person's words, for the status table and the live page."""

from collections.abc import Iterable
from dataclasses import dataclass

from sbs_agent import units
from sbs_agent.fleet.agents import Failure, RepliesByAgent
from sbs_agent.wire.connection import Reply

_COUNTED = {
    "refused_swaps": "swaps refused",
    "failed_saves": "saves failed",
    "lost_messages": "messages lost",
    "refused": "messages refused",
}
_PREFETCH_FIGURES = ("prefetched_bytes", "prefetch_served_bytes", "prefetch_dropped_bytes")
UNKNOWN = "-"


@dataclass(frozen=True)
class Overview:
    name: str
    trouble: list[str]
    alive: bool = False
    tables: str = UNKNOWN
    last_tick: str = UNKNOWN
    disk: str = UNKNOWN
    saving_lately: str = UNKNOWN
    saving_in_all: str = UNKNOWN
    prefetches: tuple[str, ...] = (UNKNOWN,) * len(_PREFETCH_FIGURES)

    @classmethod
    def of(cls, name: str, status: Reply | Failure) -> "Overview":
        if not isinstance(status, dict):
            return cls(name, ["no answer" if isinstance(status, TimeoutError) else str(status)])
        trouble = ["ticks have stopped"] * status["stale"] + status.get("warnings", [])
        trouble += [
            f"{words}: {count:,}" for key, words in _COUNTED.items() if (count := status["counters"][key])
        ]
        age = status.get("tick_age")
        used = status["disk_used_bytes"]
        capacity = status["disk_capacity_bytes"]
        lately, in_all = (
            status.get("traffic", {}).get(span, {}).get("net_saving") for span in ("lately", "in_all")
        )
        return cls(
            name,
            trouble,
            alive=True,
            tables=f"{status['tables'][:8]} {status['objective']}",
            last_tick="never" if age is None else f"{units.format_duration(round(age))} ago",
            disk=f"{used / capacity:.0%} of {units.format_size(capacity)}" if capacity else UNKNOWN,
            saving_lately=percent(lately),
            saving_in_all=percent(in_all),
            prefetches=prefetch_sizes([status]),
        )


def prefetch_sizes(statuses: Iterable[Reply]) -> tuple[str, ...]:
    """Return the bytes that these agents prefetched, and how many of them were served and dropped unused."""
    spans = [status.get("traffic", {}).get("in_all", {}) for status in statuses]
    known = ([span[figure] for span in spans if figure in span] for figure in _PREFETCH_FIGURES)
    return tuple(units.format_size(sum(amounts)) if amounts else UNKNOWN for amounts in known)


def status_table(answers: RepliesByAgent) -> list[list[str]]:
    heading = ["cell", "tables", "last tick", "disk", "saving lately", "in all"]
    rows = [[*heading, "prefetched", "served", "dropped", "trouble"]]
    for cell in (Overview.of(name, status) for name, status in answers.items()):
        figures = cell.tables, cell.last_tick, cell.disk, cell.saving_lately, cell.saving_in_all
        rows.append([cell.name, *figures, *cell.prefetches, "; ".join(cell.trouble)])
    return rows


def percent(share: float | None) -> str:
    return UNKNOWN if share is None else f"{share:.1%}"
