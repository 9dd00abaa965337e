"""Reads a `Layout` from a file: either JSON that gives spots or densities, or a list of real sites."""

import csv
from typing import Annotated

import msgspec

from precompute.topology.layout import Cells, Layout, around_sites, scatter
from precompute.topology.radio import Radio
from precompute.topology.sites import is_geojson, read_sites
from sbs_agent import InputError, text
from sbs_agent.feeds.sources import unpacked
from sbs_agent.files import PathLike, read_limited

MAX_LAYOUT_BYTES = 2**24
MAX_RADIUS = 100_000
_SIGNATURE_BYTES = 16


class _LayoutFile(msgspec.Struct):
    cells: int
    spots: tuple[Cells, ...] | None = None
    radio: Radio | None = None
    seed: Annotated[int, msgspec.Meta(ge=0)] = 0


def load_layout(path: PathLike, radius: float | None = None) -> Layout:
    """Read a layout from JSON, or from a list of sites that each reach `radius` metres.

    The JSON has `cells`, and either `spots` or `radio`. A list of sites is a table or GeoJSON. The file may
    be compressed. Raises `InputError`, which names the line or key that is wrong.

        layout = load_layout("sites.csv", radius=150)
    """
    content = text.decode(_unpacked(path), path)
    try:
        if content.lstrip().startswith("{") and not is_geojson(content):
            if radius is not None:
                raise InputError("a radius is for a CSV of sites, and this is JSON")
            return _from_json(content)
        degrees, names, aliases = read_sites(content)
        if radius is None or not 1 <= radius <= MAX_RADIUS:
            raise InputError(f"a list of sites needs --radius, from 1 to {MAX_RADIUS:,} metres")
        return around_sites(degrees, Radio(radius=radius), names, aliases)
    except (InputError, msgspec.DecodeError, csv.Error, RecursionError) as error:
        raise InputError(f"layout {path}: {error}") from None


def _unpacked(path: PathLike) -> bytes:
    data = bytearray()
    for chunk in unpacked(iter([read_limited(path, MAX_LAYOUT_BYTES)]), str(path), _SIGNATURE_BYTES):
        data += chunk
        if len(data) > MAX_LAYOUT_BYTES:
            raise InputError(f"{path} unpacks to over the limit of {MAX_LAYOUT_BYTES:,} bytes", "too_large")
    return bytes(data)


def _from_json(content: str) -> Layout:
    file = msgspec.json.decode(content, type=_LayoutFile, strict=False)
    if file.spots is not None and file.radio is None:
        return Layout(file.cells, file.spots)
    if file.radio is not None and file.spots is None:
        return scatter(file.cells, file.radio, file.seed)
    raise InputError("give either `spots` or `radio`")
