"""The settings that say how a cell works."""

from typing import Annotated

from msgspec import Meta
from msgspec.structs import force_setattr

from sbs_agent.control.observations import Amount, Checked, Duration
from sbs_agent.tables import Tables

# The default period is this very object, which tells it apart from a period of 1 s that somebody chose.
_UNCHOSEN_PERIOD = float("1")


class Settings(Checked, frozen=True, kw_only=True):
    """How the cell works. A value out of range raises `InputError`.

    Args:
        keeps_misses: The cell stores what a miss fetched, if it has room.
        prefetch_price: What a prefetched byte costs, in missed bytes. A report can override it.
        period: Seconds in the horizon of `paper` tables. By default the tables' own, or 1 if they have none.
        forgetting: Let old requests fade. Without it the estimate is the paper's plain CRP.
        max_tracked: The most contents to keep counts of. Held ones are never forgotten.
        overwrites: The cell keeps discards until a miss needs their space. Implies `keeps_misses`.
    """

    keeps_misses: bool = False
    prefetch_price: Amount = 1.0
    period: Duration = _UNCHOSEN_PERIOD
    forgetting: bool = True
    max_tracked: Annotated[int, Meta(ge=1, le=10**8)] = 250_000
    overwrites: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.overwrites:
            force_setattr(self, "keeps_misses", True)


def period_of(tables: Tables, settings: Settings, dt: float = 0.0) -> float:
    """The seconds that the horizon of these tables lasts, for a cell that decides every `dt` seconds.

    A period that was set by hand wins. The tables' own is stretched to one interval if it is shorter.
    """
    if tables.header.period and settings.period is _UNCHOSEN_PERIOD:
        return max(tables.header.period, dt)
    return settings.period
