"""A log or standard input as batches for an agent."""

import os
import sys
from collections.abc import Generator, Iterator
from contextlib import closing

from sbs_agent.control.observations import Requests
from sbs_agent.feeds.following import Tail, follow_log
from sbs_agent.feeds.reader import Reader
from sbs_agent.feeds.records import Columns, Request, Skipped
from sbs_agent.feeds.sources import open_file, read_chunks
from sbs_agent.files import PathLike

# A block comes from one chunk of input or from the sample of first lines, which bounds a batch's bytes.
MAX_BATCH = 5000


def batches(
    source: PathLike,
    columns: Columns = Columns(),  # noqa: B008 - it is frozen
    *,
    follow: bool = False,
    from_end: bool = False,
    skipped: Skipped | None = None,
) -> Iterator[Requests]:
    """The requests in a file, or in standard input for "-", in the order written and as soon as they are.

    With `follow`, a regular file is read for ever; `from_end` then skips what it holds at this call.
    """
    return _batched(blocks(source, columns, follow, from_end, skipped or Skipped()))


def blocks(
    source: PathLike, columns: Columns, follow: bool, from_end: bool, skipped: Skipped
) -> Generator[list[Request], None, None]:
    """The same, as they were read."""
    path = os.fspath(source)
    reader = Reader("standard input" if path == "-" else path, columns, skipped)
    if follow and path != "-" and os.path.isfile(path):
        return follow_log(path, reader, Tail(path, reader, from_end))
    return _read_once(path, reader)


def _read_once(path: str, reader: Reader) -> Generator[list[Request], None, None]:
    if path == "-":
        yield from reader.read_all(read_chunks(sys.stdin.fileno(), "standard input"))
    else:
        with open_file(path) as file:
            yield from reader.read_all(read_chunks(file.fileno(), path))


def _batched(blocks: Generator[list[Request], None, None]) -> Iterator[Requests]:
    with closing(blocks):
        for block in blocks:
            for start in range(0, len(block), MAX_BATCH):
                _, ids, _, sizes = zip(*block[start : start + MAX_BATCH], strict=True)
                yield Requests(list(ids), sizes=list(sizes) if sizes.count(None) < len(sizes) else None)
