"""Finds the ways in which tables do not suit how a cell is run, for the agent to report as warnings."""

import re

from sbs_agent.tables import Tables

# Fading or load cannot explain so large a factor. It more likely means another unit or another radio.
RATE_MISMATCH = 10.0


def misfits(tables: Tables, keeps_misses: bool, period: float, dt: float, rate: float | None) -> list[str]:
    """Return a sentence for each reason to doubt that these tables suit the cell.

    `dt` is the length of the last interval, or 0 before the first. `rate` is the last radio rate reported.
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
    """Return a warning's words without its figures, so that repeats of it can be recognised.

    The figures differ from cell to cell and from tick to tick.
    """
    return " ".join(re.findall(r"[a-z]{2,}", warning))
