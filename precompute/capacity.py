"""The size of a cell's disk, as `fit` and `replay` both take it."""

from sbs_agent.control.observations import MAX_AMOUNT
from sbs_agent.errors import InputError

LEAST_CAPACITY = 20
CAPACITY_SHARE = 0.01


def check_capacity(amount: float | None, share: float) -> None:
    if not (0 <= (amount or 0) <= MAX_AMOUNT and 0 < share <= 1):
        raise InputError(f"the capacity must be from 0 to {MAX_AMOUNT:g}, or a share above 0 up to 100%")


def cell_capacity(amount: float | None, share: float, catalogue_size: float) -> float:
    return float(max(LEAST_CAPACITY, round(share * catalogue_size)) if amount is None else amount)
