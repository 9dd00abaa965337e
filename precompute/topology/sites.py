"""Reads a list of real sites from a table or from GeoJSON, for `load_layout`.

The sectors of one mast share a cache, so they are merged into one site.
"""

import csv
import io
import math
import re
import warnings
from collections.abc import Hashable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import msgspec
import numpy as np

from precompute.topology.layout import MAX_CELLS
from sbs_agent import InputError
from sbs_agent.arrays import Floats
from sbs_agent.fleet.file import MAX_NAME_LENGTH

_MOST_ROWS = 10 * MAX_CELLS
_OPENCELLID = ["radio", "mcc", "net", "area", "cell", "unit", "lon", "lat", *["other"] * 6]
_RADIOS = ("GSM", "UMTS", "CDMA", "LTE", "NR")
_SECTORS_OF_AN_ENODEB = 256  # The last 8 bits of an LTE cell's identity.
_DIGITS_OF_A_MAST = 5  # Decimal places of a degree, which resolve about a metre.
_HEADER_ROWS = 50
_AXES = (  # Name, headings, limit, and the letters of the positive and negative hemisphere.
    ("latitude", {"latitude", "lat"}, 90, "NS"),
    ("longitude", {"longitude", "lon", "lng", "long"}, 180, "EW"),
)
_NAME_HEADINGS = ("name", "sitename", "cellname", "site", "siteid", "id", "cell", "cellid", "label")
# Matches an integer as a spreadsheet shows it, such as 1,234 or 1234.0.
_DRESSED_UP = re.compile(r"(\d{1,3}(?:[,.\s]\d{3})+)|(\d+)[.,]0")
_DEGREES = re.compile(r"([-+]?(?:\d+\.?\d*|\.\d+)(?:E[-+]?\d+)?)\s*°?\s*([NSEW]?)")


class _Row(NamedTuple):
    latitude: float
    longitude: float
    name: str
    mast: Hashable | None = None  # Identifies the row's mast, if the list tells us.


class _Feature(msgspec.Struct):
    geometry: dict[str, Any] | None = None
    properties: dict[str, Any] | None = None
    id: str | int | None = None


class _GeoJson(_Feature):
    features: list[_Feature] | None = None


def is_geojson(content: str) -> bool:
    return content.lstrip().startswith("{") and bool(re.search(r'"type"\s*:\s*"Feature', content))


def read_sites(content: str) -> tuple[Floats, tuple[str, ...], dict[str, int]]:
    """Return the sites' rows of latitude and longitude, their names, and their aliases.

    The names are empty if the list has none. The aliases map the name of each sector after a site's first to
    the number of that site.
    """
    rows = _features(content) if is_geojson(content) else _table(content)
    placed = [row for row in rows if row.latitude or row.longitude]
    if placed and len(placed) < len(rows) and all(max(map(abs, row[:2])) > 1 for row in placed):
        warnings.warn(
            f"left out {len(rows) - len(placed):,} site(s) at 0,0, which stands for unknown", stacklevel=1
        )
        rows = placed
    masts: dict[Hashable, list[_Row]] = {}
    for row in rows:
        masts.setdefault(row.mast or _spot(row), []).append(row)
    sites: dict[Hashable, list[_Row]] = {}
    for sectors in masts.values():
        sites.setdefault(_spot(sectors[0]), []).extend(sectors)
    if not 1 <= len(sites) <= MAX_CELLS or len(rows) > _MOST_ROWS:
        raise InputError(f"it must list from 1 to {MAX_CELLS:,} sites")
    if len(sites) < len(rows):
        warnings.warn(f"{len(rows):,} rows are taken as the sectors of {len(sites):,} masts", stacklevel=1)
    degrees = np.array([np.median([row[:2] for row in sectors], axis=0) for sectors in sites.values()])
    names = _names([sectors[0].name for sectors in sites.values()]) if any(row.name for row in rows) else ()
    return degrees, names, {row.name: at for at, sectors in enumerate(sites.values()) for row in sectors[1:]}


def _spot(row: _Row) -> tuple[float, float]:
    return round(row.latitude, _DIGITS_OF_A_MAST), round(row.longitude, _DIGITS_OF_A_MAST)


def _features(content: str) -> list[_Row]:
    file = msgspec.json.decode(content, type=_GeoJson)
    rows = []
    for number, feature in enumerate(file.features if file.features is not None else [file], 1):
        match feature.geometry:
            case {"type": "Point", "coordinates": [int() | float() as east, int() | float() as north, *_]}:
                if abs(north) > 90 or abs(east) > 180:
                    raise InputError(f"feature {number} is not in degrees of longitude, then latitude")
            case _:
                raise InputError(f"feature {number} is not a Point")
        properties = {"id": feature.id} | (feature.properties or {})
        named = {_plain(key): str(value) for key, value in properties.items() if value is not None}
        rows.append(_Row(north, east, _name_in(named)))
    return rows


def _table(content: str) -> list[_Row]:
    for separator in ",;\t| ":
        rows = _rows(content, separator)
        for first in islice(rows, _HEADER_ROWS):
            is_export = first[1][0] in _RADIOS and len(first[1]) == len(_OPENCELLID)  # Some have no header.
            header = _OPENCELLID if is_export else first[1]
            if columns := _columns(header):
                body = [first] * is_export + [
                    *islice((row for row in rows if row[1] != header), _MOST_ROWS + 1)
                ]
                headings = list(map(_plain, header))
                return [
                    _row(_site(line, row, header, columns), dict(zip(headings, row, strict=False)))
                    for line, row in body
                ]
    raise InputError("it is neither a JSON object nor a table with `latitude` and `longitude` columns")


def _row(degrees: list[float], named: dict[str, str]) -> _Row:
    """Build a row. For an LTE cell, work out its mast from the cell's identity.

    OpenCelliD places each sector where phones heard it, so positions do not show which sectors share a mast.
    """
    for heading in named.keys() & {"cell", "cellid"}:
        if match := _DRESSED_UP.fullmatch(named[heading]):
            named[heading] = re.sub(r"\D", "", match[1] or match[2])
    cell = named.get("cell") or named.get("cellid", "")
    mast = None
    if named.get("radio") == "LTE" and cell.isdecimal() and len(cell) < 20:
        mast = named.get("mcc"), named.get("net") or named.get("mnc"), int(cell) // _SECTORS_OF_AN_ENODEB
    return _Row(degrees[0], degrees[1], _name_in(named), mast)


def _plain(heading: str) -> str:
    return re.sub("[^a-z]", "", heading.lower())


def _name_in(named: dict[str, str]) -> str:
    return next((named[heading] for heading in _NAME_HEADINGS if heading in named), "")


def _rows(content: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
    for row in reader:
        cells = [cell.strip() for cell in row]
        if any(cells) and not (cells[0].startswith(("#", "```")) and not any(cells[1:])):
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


def _names(given: list[str]) -> tuple[str, ...]:
    """Make the names unique, and safe in a comma-separated list. A site with no name gets its number."""
    names: dict[str, None] = {}
    for number, text in enumerate(given):
        plain = "".join(c if c.isprintable() and c != "," else " " for c in text)
        name = " ".join(plain.split())[: MAX_NAME_LENGTH - 20].strip() or str(number)
        while name in names:
            name = f"{name}-{number}"
        names[name] = None
    return tuple(names)
