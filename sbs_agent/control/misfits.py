"""Whether tables suit the way in which a cell is run."""

import re

from sbs_agent.tables import Tables

RATE_MISMATCH = 10.0  # More than fading or load explains, so more likely another unit or another radio.


def misfits(tables: Tables, keeps_misses: bool, period: float, dt: float, rate: float | None) -> list[str]:
    """A sentence for each reason to doubt them.

    `dt` is the last interval, or 0, and `rate` the last given.
    """
    header = tables.header
    found = []
    if header.objective == "paper" and keeps_misses:
        found.append(
            "`paper` tables leave no room for the misses that this cell keeps: let it only prefetch, or "
            'solve with `objective = "offload"`'
        )
    if header.objective == "paper" and dt > period:
        found.append(
            f"an interval of {dt:g} s is longer than the whole --period of `paper` tables, {period:g} s"
        )
    if rate and not 1 / RATE_MISMATCH < rate / header.rate < RATE_MISMATCH:
        found.append(
            f"the tables are for a rate of {header.rate:.3g} nat/s/Hz, and the cell reports {rate:.3g}"
        )
    return found


def gist(warning: str) -> str:
    """A warning's words without its figures, which differ from cell to cell and from tick to tick."""
    return " ".join(re.findall(r"[a-z]{2,}", warning))
