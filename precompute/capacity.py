"""The size of a cell's disk, as `fit` and `replay` both take it."""

from typing import Annotated

from typer import Option

from sbs_agent.control.observations import MAX_AMOUNT
from sbs_agent.errors import InputError

LEAST_CAPACITY = 20
CAPACITY_SHARE = 0.01

CapacityFlag = Annotated[
    str | None, Option(help="Bytes for each cell, or a share of all contents such as 5%.  [default: 1%]")
]
UnitSizesFlag = Annotated[
    bool | None,
    Option(
        "--unit-sizes/--real-sizes",
        help="Count in contents, or in bytes.  [default: bytes if --capacity is a plain number]",
    ),
]


def parse_capacity(text: str | None) -> tuple[float | None, float]:
    """An amount, or else the share of all contents."""
    if text is None:
        return None, CAPACITY_SHARE
    try:
        amount, share = (
            (None, float(text[:-1]) / 100) if text.endswith("%") else (float(text), CAPACITY_SHARE)
        )
    except ValueError:
        raise InputError(
            f"--capacity takes a number such as 2e9 or a share such as 5%, not {text!r}"
        ) from None
    check_capacity(amount, share)
    return amount, share


def check_capacity(amount: float | None, share: float) -> None:
    if not (0 <= (amount or 0) <= MAX_AMOUNT and 0 < share <= 1):
        raise InputError(f"the capacity must be from 0 to {MAX_AMOUNT:g}, or a share above 0 up to 100%")


def cell_capacity(amount: float | None, share: float, catalogue_size: float) -> float:
    return float(max(LEAST_CAPACITY, round(share * catalogue_size)) if amount is None else amount)
