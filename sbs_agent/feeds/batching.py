"""A log or standard input as batches for an agent."""

import os
import sys
from collections.abc import Generator, Iterator
from contextlib import closing

from sbs_agent.control.observations import MAX_AMOUNT, Requests
from sbs_agent.feeds.following import Tail, follow_log
from sbs_agent.feeds.names import IgnoredQuery, Names
from sbs_agent.feeds.reader import Reader
from sbs_agent.feeds.records import Columns, Record, Skipped
from sbs_agent.feeds.sources import open_file, read_chunks
from sbs_agent.files import PathLike

# A block comes from one chunk of input or from the sample of first lines, which bounds a batch's bytes.
MAX_BATCH = 5000
_SIZES_REMEMBERED = 250_000
_JUDGE_NAMES_AFTER = 2000


def batches(
    source: PathLike,
    columns: Columns = Columns(),  # noqa: B008 - it is frozen
    *,
    follow: bool = False,
    from_end: bool = False,
    skipped: Skipped | None = None,
    ignore_query: IgnoredQuery = False,
) -> Iterator[Requests]:
    """The requests in a file, or in standard input for "-", in the order written and as soon as they are.

    With `follow`, a regular file is read for ever; `from_end` then skips what it holds at this call.
    `skipped` collects what was left out, and warnings. `ignore_query` is True, or names of parameters.
    Raises `InputError` if the file cannot be read.

        for requests in batches("access.log", follow=True):
            client.observe(requests)
    """
    skipped = skipped or Skipped()
    return _batched(blocks(source, columns, follow, from_end, skipped, ignore_query), _Sizes(skipped))


def blocks(
    source: PathLike,
    columns: Columns,
    follow: bool,
    from_end: bool,
    skipped: Skipped,
    ignore_query: IgnoredQuery = False,
) -> Generator[list[Record], None, None]:
    """The same, as they were read."""
    path = os.fspath(source)
    reader = Reader("standard input" if path == "-" else path, columns, skipped)
    if follow and path != "-" and os.path.isfile(path):
        read = follow_log(path, reader, Tail(path, reader, from_end))
    else:
        read = _read_once(path, reader)
    return _named(read, Names(ignore_query), skipped)


def _named(
    read: Generator[list[Record], None, None], names: Names, skipped: Skipped
) -> Generator[list[Record], None, None]:
    count = 0
    with closing(read):
        for block in read:
            yield names.apply(block)
            if count < _JUDGE_NAMES_AFTER <= count + len(block):
                _pass_on(names, skipped)
            count += len(block)
    if count < _JUDGE_NAMES_AFTER:
        _pass_on(names, skipped)


def _pass_on(names: Names, skipped: Skipped) -> None:
    for warning in names.warnings():
        skipped.warn(warning)


def _read_once(path: str, reader: Reader) -> Generator[list[Record], None, None]:
    if path == "-":
        yield from reader.read_all(read_chunks(sys.stdin.fileno(), "standard input"))
    else:
        with open_file(path) as file:
            yield from reader.read_all(read_chunks(file.fileno(), path))


class _Sizes:
    """Where a log gives only the bytes sent, a content is as large as the most that was seen of it."""

    def __init__(self, skipped: Skipped) -> None:
        self._skipped = skipped
        self._newer: dict[int, float] = {}  # By hash, since ids may be long.
        self._older: dict[int, float] = {}

    def of(self, record: Record) -> float | None:
        if record.size_is_stated:
            return record.size
        reach = min((record.start or 0) + (record.sent or 0), MAX_AMOUNT)
        key = hash(record.content)
        known = self._newer.get(key) or self._older.get(key, 0.0)
        if record.size is None and reach <= known:
            return known or None
        if record.partial and not known:
            self._skipped.warn(
                "some contents are seen only in ranges, so their sizes are too small and prefetches too "
                "large: log the Content-Range of replies"
            )
        if len(self._newer) >= _SIZES_REMEMBERED:
            self._newer, self._older = {}, self._newer
        self._newer[key] = size = max(known, reach)
        return size


def _batched(blocks: Generator[list[Record], None, None], known: _Sizes) -> Iterator[Requests]:
    with closing(blocks):
        for block in blocks:
            for start in range(0, len(block), MAX_BATCH):
                records = block[start : start + MAX_BATCH]
                sizes = list(map(known.of, records))
                ids = [record.content for record in records]
                if sizes.count(None) == len(sizes):
                    yield Requests(ids)
                else:  # The agent may know a larger size, from before this reader started.
                    is_stated = all(
                        record.size_is_stated or size is None
                        for record, size in zip(records, sizes, strict=True)
                    )
                    yield Requests(ids, sizes=sizes, sizes_at_least=not is_stated)
