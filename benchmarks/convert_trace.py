"""`python -m benchmarks.convert_trace`: a public trace, as its authors publish it, to a CSV for `replay`."""

import csv
import gzip
import struct
from collections.abc import Iterator
from enum import StrEnum
from operator import itemgetter
from pathlib import Path
from typing import Annotated

from typer import Option

from sbs_agent import InputError
from sbs_agent.files import read_limited
from sbs_agent.ui import console

MAX_BYTES = 2**30
Row = tuple[int | None, int, int | None, int | None]  # Time, content, client and size.


class Kind(StrEnum):
    WEB12 = "cache2k-web12"
    MOVIES = "movietweetings"
    WORLD_CUP = "worldcup98"


def _records(data: bytes, layout: str) -> Iterator[tuple[int, ...]]:
    if len(data) % struct.calcsize(layout):
        raise ValueError(f"its length is no multiple of {struct.calcsize(layout)} bytes")
    return struct.iter_unpack(layout, data)


def _rows(kind: Kind, data: bytes) -> list[Row]:
    if kind is Kind.WEB12:
        return [(None, page, None, None) for (page,) in _records(data, ">I")]
    if kind is Kind.MOVIES:
        ratings = [map(int, line.split(b"::")) for line in data.split()]
        rows = [(time, film, user, None) for user, film, _, time in ratings]
        return sorted(rows, key=itemgetter(0))
    get, no_size = 0, 2**32 - 1
    requests = [
        (time, content, client, None if size == no_size else size)
        for time, client, content, size, method, *_ in _records(data, ">4I4B")
        if method == get
    ]
    return sorted(requests, key=itemgetter(0))


def convert(
    kind: Kind,
    original: Path,
    output: Path,
    one_in: Annotated[int, Option(min=1, help="Keep the requests of one client in so many.")] = 1,
) -> None:
    """Write time,content,client,size, with contents and clients numbered as they first come."""
    data = read_limited(original, MAX_BYTES)
    try:
        rows = _rows(kind, gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data)
    except (ValueError, EOFError, OSError) as error:
        raise InputError(f"{original} is not the original of {kind}: {error}") from None
    contents: dict[int, int] = {}
    clients: dict[int, int] = {}
    with output.open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["time", "content", "client", "size"])
        for time, content, client, size in rows:
            if client is None or client % one_in == 0:
                who = None if client is None else clients.setdefault(client, len(clients))
                table.writerow([time, contents.setdefault(content, len(contents)), who, size])


if __name__ == "__main__":
    app = console.command_group("")
    app.command()(convert)
    console.run(app)
