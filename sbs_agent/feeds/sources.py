"""Bytes from a file or a pipe, unpacked, in bounded chunks. An empty chunk says that input has paused."""

import os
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
_RATIO_APPLIES_FROM = 16 * 2**20
_PACKED_STEP = 256  # zstd has no limit on output, but can make only 8 MiB of this much.
_UNSUPPORTED = {
    b"BZh91AY": "bzip2",
    b"\xfd7zXZ": "xz",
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
    """Undo gzip or zstd. The first chunk that is not empty is long enough to tell what it starts."""
    head = yield from _head(chunks, head_size)
    chunks = chain([head], chunks)
    for signature, kind in _UNSUPPORTED.items():
        if head.startswith(signature):
            raise InputError(f"{name} is in {kind} format: save it as text, plain or with gzip or zstd")
    if head.startswith(b"\x1f\x8b\x08"):
        chunks = _inflate(chunks, name, lambda: zlib.decompressobj(16 + zlib.MAX_WBITS), zlib.error)
    elif head.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        import zstandard

        chunks = _inflate(chunks, name, zstandard.ZstdDecompressor().decompressobj, zstandard.ZstdError)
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


def _inflate(
    chunks: Iterator[bytes], name: str, new_decoder: Callable[[], Any], failure: type[Exception]
) -> Iterator[bytes]:
    decoder, packed, plain = new_decoder(), 0, 0
    for chunk in chunks:
        ready = bytearray()
        for start in range(0, len(chunk), _PACKED_STEP):
            piece = chunk[start : start + _PACKED_STEP]
            packed += len(piece)
            # Files may be joined end to end, and tapes pad them with zeros.
            while piece := piece.lstrip(b"\0") if decoder.eof else piece:
                decoder = new_decoder() if decoder.eof else decoder
                try:
                    ready += decoder.decompress(piece)
                except failure as error:
                    raise InputError(f"cannot unpack {name}: {error}") from None
                piece = decoder.unused_data if decoder.eof else b""
            if plain + len(ready) > max(_RATIO_APPLIES_FROM, MAX_RATIO * packed):
                advice = "if it really is a trace, unpack it first"
                raise InputError(f"{name} unpacks to over {MAX_RATIO} times its size: {advice}", "too_large")
            while len(ready) >= CHUNK_SIZE:
                yield bytes(ready[:CHUNK_SIZE])
                del ready[:CHUNK_SIZE]
                plain += CHUNK_SIZE
        if ready or not chunk:
            plain += len(ready)
            yield bytes(ready)
    if not decoder.eof:
        raise InputError(f"cannot unpack {name}: the file is cut short")
