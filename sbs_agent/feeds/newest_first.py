"""Turns round a log that is sorted newest first, as the consoles of CDNs export it."""

import pickle
import tempfile
from collections.abc import Iterator
from itertools import chain

from sbs_agent.errors import InputError
from sbs_agent.feeds.records import Record

_SAMPLE = 20_000


def oldest_first(blocks: Iterator[list[Record]]) -> Iterator[list[Record]]:
    """Pass the blocks on, in reverse if their first requests go back in time."""
    head: list[list[Record]] = []
    times: list[float | None] = []
    for block in blocks:
        head.append(block)
        times += [record.time for record in block]
        if len(times) >= _SAMPLE:
            break
    blocks = chain(head, blocks)
    yield from _reversed(blocks) if _go_back([time for time in times if time is not None]) else blocks


def _go_back(times: list[float]) -> bool:
    """Neighbouring lines are often a little out of order, so compare lines that are far apart."""
    pairs = list(zip(times, times[(len(times) + 1) // 2 :], strict=False))
    return sum(early > late for early, late in pairs) > 9 * sum(early < late for early, late in pairs)


def _reversed(blocks: Iterator[list[Record]]) -> Iterator[list[Record]]:
    """The blocks wait in a temporary file, so that a log of any length fits."""
    try:
        with tempfile.TemporaryFile() as file:
            starts = []
            for block in blocks:
                starts.append(file.tell())
                pickle.dump(list(map(tuple, reversed(block))), file)
            for start in reversed(starts):
                file.seek(start)
                yield list(map(Record._make, pickle.load(file)))
    except OSError as error:
        raise InputError(
            f"cannot turn round a log that is newest first in {tempfile.gettempdir()}: {error.strerror}. "
            "Set TMPDIR to a folder with room"
        ) from None
