"""The settings that say how a cell works."""

from collections.abc import Mapping
from typing import Annotated

from msgspec import Meta
from msgspec.structs import asdict, force_setattr

from sbs_agent.control.observations import Amount, Checked, Duration
from sbs_agent.control.schedule import Daily, format_by_hour
from sbs_agent.tables import Tables

# The default period is this very object, which tells it apart from a period of 1 s that somebody chose.
_UNCHOSEN_PERIOD = float("1")


class Settings(Checked, frozen=True, kw_only=True):
    """How the cell works. A value out of range raises `InputError`.

    Args:
        keeps_misses: The cell stores what a miss fetched, if it has room.
        prefetch_price: What a prefetched byte costs, in missed bytes. At 0 the cell fills its disk.
        period: Seconds in the horizon of `paper` tables. By default the tables' own, or 1 if they have none.
        forgetting: Let old requests fade. Without it the estimate is the paper's plain CRP.
        max_tracked: The most contents to keep counts of. Held ones are never forgotten.
        overwrites: The cell keeps discards until a miss needs their space. Implies `keeps_misses`.
        backhaul: The bytes a second that prefetching may take. By default there is no limit.

    `prefetch_price` and `backhaul` may each map hours of the day to the value from then on, as in
    `{1: 0, 6.5: 1}`. The ticks' time is then read as seconds from 1970, in UTC. A report's own value wins.
    """

    keeps_misses: bool = False
    prefetch_price: Amount | Mapping[float, Amount] = 1.0
    period: Duration = _UNCHOSEN_PERIOD
    forgetting: bool = True
    max_tracked: Annotated[int, Meta(ge=1, le=10**8)] = 250_000
    overwrites: bool = False
    backhaul: Amount | Mapping[float, Amount] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.overwrites:
            force_setattr(self, "keeps_misses", True)
        schedules(self)  # This checks their hours.


def schedules(settings: Settings) -> tuple[Daily, Daily | None]:
    """The price of prefetching, and the limit on it if there is one."""
    backhaul = None if settings.backhaul is None else Daily("backhaul", settings.backhaul)
    return Daily("prefetch price", settings.prefetch_price), backhaul


def described(settings: Settings, tables: Tables) -> dict[str, object]:
    """The settings as an agent's status shows them, with the period that is in use."""
    return asdict(settings) | {
        "period": period_of(tables, settings),
        "prefetch_price": format_by_hour(settings.prefetch_price),
        "backhaul": format_by_hour(settings.backhaul),
    }


def period_of(tables: Tables, settings: Settings, dt: float = 0.0) -> float:
    """The seconds that the horizon of these tables lasts, for a cell that decides every `dt` seconds.

    A period that was set by hand wins. The tables' own is stretched to one interval if it is shorter.
    """
    if tables.header.period and settings.period is _UNCHOSEN_PERIOD:
        return max(tables.header.period, dt)
    return settings.period
