"""Writes a command's report as one self-contained HTML page, with the same results as JSON beside it."""

import base64
import io
import json
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import catch_warnings, filterwarnings

from sbs_agent.errors import InputError, require_extra
from sbs_agent.files import write_atomically
from sbs_agent.ui import console, pages

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PLOT_STYLE = {
    "text.parse_math": False,  # A "$" in a content id or a file name is just a "$".
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#8a94a0",
    "axes.titlesize": "medium",
    "grid.color": "#e3e7ec",
    "legend.frameon": False,
    "savefig.dpi": 160,
}
_LONGEST_FIGURE = 28  # A column with an entry longer than this holds words, so it is aligned left.


@dataclass(frozen=True)
class Section:
    """One section of a report: text, and optionally a table and a figure.

    `text` is plain, with a blank line between paragraphs. The first row of `table` is its heading.
    """

    title: str
    text: str = ""
    table: list[list[str]] | None = None
    figure: "Callable[[], Figure] | None" = None


def new_figure(width: float = 8.5, height: float = 3.6) -> "Figure":
    from matplotlib.figure import Figure  # Optional, and slow to import.

    return Figure(figsize=(width, height), layout="constrained")


def make_folder(folder: Path) -> None:
    """Call this before a long run, so that a bad `--output` is refused at once."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {folder}: {error.strerror}") from None


def write_report(folder: Path, title: str, sections: list[Section], data: dict[str, Any]) -> Path:
    """Write report.json and report.html into `folder`, and return the path of the page."""
    return write_files(folder, "report.html", data, title=title, sections=list(map(_drawn, sections)))


def write_files(folder: Path, template: str, data: dict[str, Any], **values: Any) -> Path:
    make_folder(folder)
    write_atomically(folder / "report.json", json.dumps(data, allow_nan=False, indent=1).encode() + b"\n")
    write_atomically(folder / "report.html", pages.render("sbs_emulator", template, **values).encode())
    return folder / "report.html"


def announce(write: Callable[[Path], Path], chosen: Path | None, default: Path) -> None:
    """Write a report into the `chosen` folder, or else the `default` one, and say where it is.

    Failing to write is an error in a chosen folder, but only a warning in the default one.
    """
    sys.stdout.flush()
    try:
        console.say(f"Report: {write(chosen or default)}")
    except InputError as error:
        if chosen:
            raise
        console.warn(f"no report was written: {error}. Choose a folder with --output")


def _drawn(section: Section) -> dict[str, Any]:
    rows = section.table or []
    return {
        "title": section.title,
        "paragraphs": [" ".join(part.split()) for part in section.text.split("\n\n") if part.strip()],
        "rows": rows,
        "wordy": {place for row in rows[1:] for place, cell in enumerate(row) if len(cell) > _LONGEST_FIGURE},
        "picture": section.figure and _picture(section.figure),
    }


def _picture(draw: "Callable[[], Figure]") -> dict[str, Any]:
    try:
        matplotlib = require_extra("matplotlib", "plots", "this plot")
    except InputError as error:
        return {"error": str(error)}
    with matplotlib.rc_context(PLOT_STYLE), catch_warnings():
        filterwarnings("ignore", "Glyph .* missing")
        figure = draw()
        # Matplotlib labels logarithmic ticks in mathtext, which PLOT_STYLE turns off.
        for axes in figure.axes:
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() != "linear":
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter("")
        figure.savefig(picture := io.BytesIO(), format="png", metadata={"Software": None})
    return {"png": base64.b64encode(picture.getvalue()).decode(), "width": round(100 * figure.get_figwidth())}
