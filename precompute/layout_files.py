"""Layout files: JSON of spots or densities, and CSV of real sites."""

import csv
import io
import math
import re
from collections.abc import Iterator
from itertools import islice
from typing import Annotated

import msgspec
import numpy as np

from precompute.layout import MAX_CELLS, Cells, Layout, around_sites, scatter
from precompute.radio import Radio
from sbs_agent import InputError, text
from sbs_agent.arrays import Floats
from sbs_agent.files import PathLike, read_limited
from sbs_agent.fleet.file import MAX_NAME_LENGTH

MAX_LAYOUT_BYTES = 2**24
MAX_RADIUS = 100_000
_HEADER_ROWS = 50
_AXES = (  # Name, headings, limit, and the letters of the positive and negative hemisphere.
    ("latitude", {"latitude", "lat"}, 90, "NS"),
    ("longitude", {"longitude", "lon", "lng", "long"}, 180, "EW"),
)
_NAME_HEADINGS = ("name", "sitename", "cellname", "site", "siteid", "id", "cell", "cellid", "label")
_DEGREES = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?)\s*°?\s*([NSEW]?)")


class _LayoutFile(msgspec.Struct):
    cells: int
    spots: tuple[Cells, ...] | None = None
    radio: Radio | None = None
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0


def load_layout(path: PathLike, radius: float | None = None) -> Layout:
    """Read JSON with `cells` and `spots` or `radio`, or a CSV of sites that each reach `radius` metres."""
    content = text.decode(read_limited(path, MAX_LAYOUT_BYTES))
    try:
        if content.lstrip().startswith("{"):
            if radius is not None:
                raise InputError("a radius is for a CSV of sites, and this is JSON")
            return _from_json(content)
        sites, names = _sites(content)
        if radius is None or not 1 <= radius <= MAX_RADIUS:
            raise InputError(f"a list of sites needs --radius, from 1 to {MAX_RADIUS:,} metres")
        return around_sites(sites, Radio(radius=radius), names)
    except (InputError, msgspec.DecodeError, csv.Error, RecursionError) as error:
        raise InputError(f"layout {path}: {error}") from None


def _from_json(content: str) -> Layout:
    file = msgspec.json.decode(content, type=_LayoutFile, strict=False)
    if file.spots is not None and file.radio is None:
        return Layout(file.cells, file.spots)
    if file.radio is not None and file.spots is None:
        return scatter(file.cells, file.radio, file.seed)
    raise InputError("give either `spots` or `radio`")


def _sites(content: str) -> tuple[Floats, tuple[str, ...]]:
    for separator in ",;\t| ":
        rows = _rows(content, separator)
        for _, header in islice(rows, _HEADER_ROWS):
            if columns := _columns(header):
                body = list(islice((row for row in rows if row[1] != header), MAX_CELLS + 1))
                sites = [_site(line, row, header, columns) for line, row in body]
                if not 1 <= len(sites) <= MAX_CELLS:
                    raise InputError(f"it must list from 1 to {MAX_CELLS:,} sites")
                return np.array(sites), _names(header, [row for _, row in body])
    raise InputError("it is neither a JSON object nor a table with `latitude` and `longitude` columns")


def _rows(content: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells) and not (cells[0].startswith("#") and not any(cells[1:])):
            yield reader.line_num, cells


def _columns(header: list[str]) -> list[int] | None:
    words = [set(re.findall("[a-z]+", name.lower())) for name in header]
    found = [[place for place, name in enumerate(words) if name & headings] for _, headings, _, _ in _AXES]
    if not all(found) or set(found[0]) & set(found[1]):
        return None
    for (name, *_), places in zip(_AXES, found, strict=True):
        if len(places) > 1:
            raise InputError(f"columns {places[0] + 1} and {places[1] + 1} could both be the {name}")
    return [places[0] for places in found]


def _site(line: int, row: list[str], header: list[str], columns: list[int]) -> list[float]:
    if any(row[len(header) :]):
        raise InputError(f"line {line} has more cells than the header: quote those that hold a separator")
    site = []
    for (name, _, limit, hemispheres), column in zip(_AXES, columns, strict=True):
        cell = row[column] if column < len(row) else ""
        # Degrees never reach a thousand, so a comma can only be a decimal mark.
        match = _DEGREES.fullmatch(cell[:40].upper().replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        degrees = float(match[1]) if match and match[2] in hemispheres else math.inf
        if not match or abs(degrees) > limit:
            raise InputError(f"line {line}: {name} {cell[:40]!r} is not in degrees from -{limit} to {limit}")
        site.append(-abs(degrees) if match[2] == hemispheres[1] else degrees)
    return site


def _names(header: list[str], rows: list[list[str]]) -> tuple[str, ...]:
    """Fit for a list with commas between, and all different. A site with no name gets its number."""
    headings = [re.sub("[^a-z]", "", heading.lower()) for heading in header]
    column = next((headings.index(heading) for heading in _NAME_HEADINGS if heading in headings), None)
    if column is None:
        return ()
    names: dict[str, None] = {}
    for number, row in enumerate(rows):
        plain = "".join(c if c.isprintable() and c != "," else " " for c in "".join(row[column : column + 1]))
        name = " ".join(plain.split())[: MAX_NAME_LENGTH - 20].strip() or str(number)
        while name in names:
            name = f"{name}-{number}"
        names[name] = None
    return tuple(names)
