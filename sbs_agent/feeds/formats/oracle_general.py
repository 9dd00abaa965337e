"""libCacheSim's oracleGeneral: little-endian records of time, id, size and next access, with no header."""

import struct
from collections.abc import Iterable, Iterator

from sbs_agent.feeds.records import Record, Skipped

NAME = "oracleGeneral"
_RECORD = struct.Struct("<IQIq")
RECORD_SIZE = _RECORD.size
_NEVER = (-1, 2**63 - 1)
_MAX_POSITION = 2**35  # More requests than any trace has, and less than any 8 bytes of text spell.


def recognises(head: bytes) -> bool:
    """The format has no signature, but a next access is a position in the trace, or never."""
    whole = head[: min(len(head) // RECORD_SIZE, 100) * RECORD_SIZE]
    accesses = (access for *_, access in _RECORD.iter_unpack(whole))
    return any(whole) and all(access in _NEVER or 0 <= access < _MAX_POSITION for access in accesses)


def read(chunks: Iterable[bytes], skipped: Skipped) -> Iterator[list[Record]]:
    rest = b""
    records = 0
    for chunk in chunks:
        data = rest + chunk
        end = len(data) - len(data) % RECORD_SIZE
        rest = data[end:]
        records = records + end // RECORD_SIZE
        yield [
            Record(
                float(time),
                content if content < 2**63 else str(content),
                None,
                float(size),
                float(size),
                size_is_stated=True,
            )
            for time, content, size, _ in _RECORD.iter_unpack(data[:end])
        ]
    if rest:
        skipped.add(records + 1, f"the last record has {len(rest)} of its {RECORD_SIZE} bytes")
