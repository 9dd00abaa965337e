"""The flags that several commands share, and what they mean."""

from pathlib import Path
from typing import Annotated

from typer import Option

from precompute.capacity import CAPACITY_SHARE, check_capacity
from precompute.topology.layout import Layout
from precompute.topology.layout_files import load_layout
from sbs_agent.errors import InputError
from sbs_agent.units import parse_size

LAYOUT_HELP = "Where the cells are: a CSV of sites with latitude and longitude, or a JSON layout."
LayoutFlag = Annotated[Path | None, Option(help=f"{LAYOUT_HELP}  [default: one cell]")]
RadiusFlag = Annotated[float | None, Option(help="How far each site of a CSV layout reaches, in metres.")]
JobsFlag = Annotated[int, Option(min=1, max=1024, help="How many processes to work in.")]
SchedulerFlag = Annotated[str | None, Option(help="Run on the Dask scheduler at this address.")]
CapacityFlag = Annotated[
    str | None,
    Option(help="Each cell's disk, as 2GB or as a share of all contents such as 5%.  [default: 1%]"),
]
UnitSizesFlag = Annotated[
    bool | None,
    Option(
        "--unit-sizes/--real-sizes",
        help="Treat all contents as equally large, or count their bytes.  "
        "[default: bytes if --capacity is a size]",
    ),
]


def chosen_layout(path: Path | None, radius: float | None) -> Layout:
    if radius is not None and not path:
        raise InputError("--radius needs --layout with a CSV of sites")
    return load_layout(path, radius) if path else Layout()


def counts_bytes(amount: float | None, unit_sizes: bool | None) -> bool:
    return amount is not None if unit_sizes is None else not unit_sizes


def parse_capacity(text: str | None) -> tuple[float | None, float]:
    """An amount, or else the share of all contents."""
    if text is None:
        return None, CAPACITY_SHARE
    try:
        amount, share = (
            (None, float(text[:-1]) / 100)
            if text.endswith("%")
            else (parse_size("--capacity", text), CAPACITY_SHARE)
        )
    except ValueError:
        raise InputError(
            f"--capacity takes a size such as 2GB or 2e9, or a share such as 5%, not {text!r}"
        ) from None
    check_capacity(amount, share)
    return amount, share
