"""One self-contained HTML page, and the same results as JSON."""

import base64
import io
import json
from collections.abc import Callable
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING, Any
from warnings import catch_warnings, filterwarnings

from sbs_agent.console import printable
from sbs_agent.errors import InputError, require_extra
from sbs_agent.files import write_atomically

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
_CSS = """
body { margin: 0; background: #f3f5f8; color: #1c2530; font: 16px/1.55 system-ui, sans-serif }
main { max-width: 58rem; margin: auto; padding: 1.5rem 1rem 3rem; overflow-wrap: anywhere }
h1 { font-size: 1.8rem; line-height: 1.2 }
h2 { font-size: 1.2rem; margin: 0 }
section { background: #fff; border: 1px solid #dde2e9; border-radius: 8px; margin: 1rem 0; padding: 1.3rem }
p { color: #3c4856; margin: .6rem 0 }
img { display: block; max-width: 100%; margin: 1rem auto 0 }
.table { overflow-x: auto; overflow-wrap: normal; margin-top: .8rem }
table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .4rem .7rem; text-align: right; border-bottom: 1px solid #e3e7ec }
th { font-size: .85rem; color: #55616f; border-bottom-width: 2px }
th:first-child, td:first-child, .words { text-align: left }
.note { background: #fff7e0; border-left: 3px solid #d9a400; padding: .4rem .8rem }
"""
_LONGEST_FIGURE = 28  # A column with a longer cell holds words, and is set flush left.


@dataclass(frozen=True)
class Section:
    """Plain text, with a blank line between paragraphs. The first row of `table` is its heading."""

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
    make_folder(folder)
    write_atomically(folder / "report.json", json.dumps(data, allow_nan=False, indent=1).encode() + b"\n")
    page = [
        '<!doctype html><html lang="en"><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{_text(title)}</title><style>{_CSS}</style><main><h1>{_text(title)}</h1>",
        *map(_section, sections),
        "</main></html>\n",
    ]
    write_atomically(folder / "report.html", "\n".join(page).encode())
    return folder / "report.html"


def _text(text: str) -> str:
    return escape(printable(text))


def _section(section: Section) -> str:
    paragraphs = (" ".join(part.split()) for part in section.text.split("\n\n"))
    parts = [f"<h2>{_text(section.title)}</h2>", *(f"<p>{_text(part)}</p>" for part in paragraphs if part)]
    if section.table:
        parts.append(_table(section.table))
    if section.figure:
        parts.append(_picture(section.figure, section.title))
    return f"<section>{''.join(parts)}</section>"


def _table(rows: list[list[str]]) -> str:
    wordy = {place for row in rows[1:] for place, cell in enumerate(row) if len(cell) > _LONGEST_FIGURE}

    def line(row: list[str], tag: str) -> str:
        starts = (f'<{tag} class="words">' if place in wordy else f"<{tag}>" for place in range(len(row)))
        return "".join(f"{start}{_text(cell)}</{tag}>" for start, cell in zip(starts, row, strict=True))

    body = "".join(f"<tr>{line(row, 'td')}</tr>" for row in rows[1:])
    return f'<div class="table"><table><thead><tr>{line(rows[0], "th")}</tr></thead>{body}</table></div>'


def _picture(draw: "Callable[[], Figure]", title: str) -> str:
    try:
        matplotlib = require_extra("matplotlib", "plots", "this plot")
    except InputError as error:
        return f'<p class="note">Not drawn: {_text(str(error))}</p>'
    with matplotlib.rc_context(PLOT_STYLE), catch_warnings():
        filterwarnings("ignore", "Glyph .* missing")
        figure = draw()
        for axes in figure.axes:  # Logarithmic ticks are labelled in mathtext, by matplotlib itself.
            for axis in (axes.xaxis, axes.yaxis):
                if axis.get_scale() != "linear":
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter("")
        figure.savefig(picture := io.BytesIO(), format="png", metadata={"Software": None})
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return f'<img alt="{_text(title)}" width="{round(100 * figure.get_figwidth())}" src="{source}">'
