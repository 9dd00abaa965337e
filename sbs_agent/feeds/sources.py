"""Bytes from a file or a pipe, unpacked, in bounded chunks. An empty chunk says that input has paused."""

import bz2
import lzma
import os
import re
import select
import zlib
from collections.abc import Callable, Generator, Iterator
from io import FileIO
from itertools import chain
from typing import Any

from sbs_agent.errors import InputError
from sbs_agent.files import PathLike

CHUNK_SIZE = 65536
PAUSE_SECONDS = 0.1
MAX_RATIO = 500
_SUSPECT_RATIO = 100
_RATIO_APPLIES_FROM = 16 * 2**20
_PACKED_STEP = 256  # zstd has no limit on output, but can make only 8 MiB of this much.
_UNSUPPORTED = {
    b"PK\x03\x04": "zip or Excel",
    b"\xd0\xcf\x11\xe0": "Excel",
    b"PAR1": "Parquet",
}


def open_file(path: PathLike) -> FileIO:
    try:
        return FileIO(path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def read_chunks(descriptor: int, name: str) -> Iterator[bytes]:
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    try:
        while True:
            if not poller.poll(1000 * PAUSE_SECONDS):
                yield b""
            elif chunk := os.read(descriptor, CHUNK_SIZE):
                yield chunk
            else:
                return
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None


def unpacked(chunks: Iterator[bytes], name: str, head_size: int) -> Iterator[bytes]:
    """Undo gzip, zstd, xz or bzip2. The first chunk with any data is long enough to tell what it starts."""
    head = yield from _head(chunks, head_size)
    chunks = chain([head], chunks)
    for signature, kind in _UNSUPPORTED.items():
        if head.startswith(signature):
            raise InputError(f"{name} is in {kind} format: save it as text, plain or gzipped")
    if head.startswith(b"\x1f\x8b\x08"):
        chunks = _inflate(chunks, name, lambda: zlib.decompressobj(16 + zlib.MAX_WBITS), zlib.error)
    elif head.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        import zstandard

        chunks = _inflate(chunks, name, zstandard.ZstdDecompressor().decompressobj, zstandard.ZstdError)
    elif head.startswith(b"\xfd7zXZ"):
        chunks = _inflate(chunks, name, lambda: lzma.LZMADecompressor(memlimit=2**28), lzma.LZMAError)
    elif re.match(rb"BZh\d(1AY&SY|\x17rE8P)", head):
        chunks = _inflate(chunks, name, _Bzip2, OSError)
    yield (yield from _head(chunks, head_size))
    yield from chunks


def _head(chunks: Iterator[bytes], size: int) -> Generator[bytes, None, bytes]:
    head = b""
    for chunk in chunks:
        head += chunk
        if len(head) >= size or (not chunk and (b"\n" in head or b"\r" in head)):
            break
        if not chunk:
            yield b""
    return head


class _Bzip2:
    """A few bytes of bzip2 can make 45 MB, so its output is limited at each step."""

    def __init__(self) -> None:
        self._decoder = bz2.BZ2Decompressor()

    def decompress(self, data: bytes) -> bytes:
        plain = self._decoder.decompress(data, _RATIO_APPLIES_FROM)
        self.eof = self._decoder.eof
        self.unused_data = self._decoder.unused_data
        if len(plain) == _RATIO_APPLIES_FROM:
            raise OSError(f"a part of it unpacks to over {MAX_RATIO} times its size")
        return plain

    eof = False
    unused_data = b""


def _inflate(
    chunks: Iterator[bytes], name: str, new_decoder: Callable[[], Any], failure: type[Exception]
) -> Iterator[bytes]:
    decoder = new_decoder()
    packed = 0
    plain = 0
    ready = bytearray()

    def release(least: int) -> Iterator[bytes]:
        while len(ready) >= least:
            yield bytes(ready[:CHUNK_SIZE])
            del ready[:CHUNK_SIZE]

    for chunk in chunks:
        for start in range(0, len(chunk), _PACKED_STEP):
            piece = chunk[start : start + _PACKED_STEP]
            packed = packed + len(piece)
            before = len(ready)
            # Files may be joined end to end, and tapes pad them with zeros.
            while piece := piece.lstrip(b"\0") if decoder.eof else piece:
                decoder = new_decoder() if decoder.eof else decoder
                try:
                    ready += decoder.decompress(piece)
                except failure as error:
                    raise InputError(f"cannot unpack {name}: {error}") from None
                piece = decoder.unused_data if decoder.eof else b""
            plain += len(ready) - before
            if (
                plain <= _SUSPECT_RATIO * packed
            ):  # The rest waits, so that a bomb is refused before it is parsed.
                yield from release(CHUNK_SIZE)
            elif plain > max(_RATIO_APPLIES_FROM, MAX_RATIO * packed):
                advice = "if it really is a trace, unpack it first"
                raise InputError(f"{name} unpacks to over {MAX_RATIO} times its size: {advice}", "too_large")
            elif len(ready) > _RATIO_APPLIES_FROM:
                yield from release(CHUNK_SIZE)
        if not chunk:
            yield from release(1)
            yield b""
    yield from release(1)
    if not decoder.eof:
        raise InputError(f"cannot unpack {name}: the file is cut short")
