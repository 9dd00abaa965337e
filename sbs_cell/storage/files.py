"""Reads and writes the files behind `Store`. Every call blocks, and raises `OSError` if the disk fails.

    STORE/objects-v1/ab/KEY.entry                           a CRC-32, then the variants in msgpack
    STORE/objects-v1/ab/CONTENT.VERSION.SIZE.COUNT.STRIPES  a CRC-32 for each stripe held, then their bytes

The name of a file of stripes says what it holds, so a listing of the folder is the index, and no crash can
make the two disagree. Files are renamed into place and never changed. Nothing is synced: after a power cut,
the checksums find what was lost.
"""

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self

import msgspec

from sbs_agent import InputError
from sbs_cell.http.entry import Entry
from sbs_cell.placement.stripes import CHUNK_BYTES, Cut, turn_of
from sbs_cell.source import Piece

FORMAT_VERSION = 1
_CRC_BYTES = 4
_KEY_LENGTH = 24
_STRIPES_NAME = re.compile(r"([0-9a-f]{24}(?:-[0-9a-f]*-\d+)?)\.([0-9a-f]+)\.(\d+)\.(\d+)\.([0-9a-f]+)")
_ENTRY_NAME = re.compile(r"[0-9a-f]{24}\.entry")
_DRAFT = "draft"


@dataclass(frozen=True, slots=True)
class StripeFile:
    """Describes a file by the stripes of one content that it holds. All of this is in the file's name."""

    content: str
    version: str
    cut: Cut
    stripes: int

    @classmethod
    def named(cls, name: str) -> Self | None:
        """Parse a name from `StoreFiles.scan`. Return None if no release could have written it."""
        content, version, size, count, stripes = name.split(".")
        cut = Cut.of(int(size), turn_of(name[:_KEY_LENGTH]), int(count) > 1)
        file = cls(content, version, cut, int(stripes, 16))
        is_possible = 0 < cut.size <= CHUNK_BYTES and 0 < file.stripes <= cut.full
        return file if is_possible and file.name == name else None

    @property
    def name(self) -> str:
        return f"{self.content}.{self.version}.{self.cut.size}.{self.cut.count}.{self.stripes:x}"

    def place(self, stripe: int) -> int:
        """Return the position in the file at which a stripe starts."""
        before = self.stripes & ((1 << stripe) - 1)
        return _CRC_BYTES * self.stripes.bit_count() + before.bit_count() * self.cut.stripe

    def split(self, data: bytes) -> Iterator[tuple[int, bytes, memoryview]]:
        """Yield each stripe's number, checksum and bytes."""
        view = memoryview(data)
        place = self.place(0)
        for rank, stripe in enumerate(numbers(self.stripes)):
            end = place + self.cut.bytes_in(1 << stripe)
            yield stripe, data[_CRC_BYTES * rank : _CRC_BYTES * (rank + 1)], view[place:end]
            place = end

    def checksum(self, stripe: int, data: Piece) -> bytes:
        """Return a CRC-32 of a stripe's bytes and identity, so that good bytes in the wrong place fail."""
        seed = zlib.crc32(f"{self.content}.{self.version}.{stripe}".encode())
        return zlib.crc32(data, seed).to_bytes(_CRC_BYTES)


class _EntryFile(msgspec.Struct):
    """The contents of a `.entry` file: a target's variants, and the origin that they came from."""

    origin: str
    variants: list[Entry]


class StoreFiles:
    """The files of one store.

    `origin` is saved with each entry, so that a store that is moved to another origin serves nothing from the
    old one.
    """

    def __init__(self, store: Path, origin: str) -> None:
        self._root = store / f"objects-v{FORMAT_VERSION}"
        self._origin = origin
        if others := sorted(path.name for path in store.glob("objects-v*") if path != self._root):
            raise InputError(
                f"{store} holds {others[0]}, and this release reads version {FORMAT_VERSION} of the store"
            )
        self._root.mkdir(exist_ok=True)

    def shards(self) -> set[str]:
        """Return the shards that exist.

        A shard is a folder for the keys that share their first two letters.
        """
        return {shard.name for shard in os.scandir(self._root) if shard.is_dir()}

    def scan(self, shard: str) -> dict[str, list[str]]:
        """Return the names of a shard's stripe files by key, and remove what a crash left half done."""
        names = os.listdir(self._root / shard)
        described = {name[:_KEY_LENGTH] for name in filter(_ENTRY_NAME.fullmatch, names)}
        files: dict[str, list[str]] = {}
        for name in filter(_STRIPES_NAME.fullmatch, names):
            files.setdefault(name[:_KEY_LENGTH], []).append(name)
        for key in described - files.keys():
            self.remove(f"{key}.entry")
        for key in files.keys() - described:
            for name in files.pop(key):
                self.remove(name)
        return files

    def read_entries(self, key: str) -> list[Entry]:
        """Return a target's variants, or none if their file is corrupt or from another origin."""
        data = self._path(f"{key}.entry").read_bytes()
        checksum = data[:_CRC_BYTES]
        packed = data[_CRC_BYTES:]
        if zlib.crc32(packed).to_bytes(_CRC_BYTES) == checksum:
            with suppress(msgspec.DecodeError):
                file = msgspec.msgpack.decode(packed, type=_EntryFile)
                return file.variants if file.origin == self._origin else []
        return []

    def write_entries(self, key: str, variants: list[Entry]) -> None:
        try:
            packed = msgspec.msgpack.encode(_EntryFile(self._origin, variants))
            self._write(f"{key}.entry", [zlib.crc32(packed).to_bytes(_CRC_BYTES), packed])
        except OSError:
            self.remove(f"{key}.entry")  # The old one may claim a freshness that has been withdrawn.
            raise

    def read_stripes(self, file: StripeFile, part: StripeFile) -> tuple[bytes, int]:
        """Return the bytes of a file with only the stripes in `part`, and the stripes that are sound."""
        path = self._path(file.name)
        if part == file:
            data = path.read_bytes()
        else:
            with path.open("rb") as opened:
                read = partial(os.pread, opened.fileno())
                ranks = ((file.stripes & ((1 << stripe) - 1)).bit_count() for stripe in numbers(part.stripes))
                parts = [read(_CRC_BYTES, _CRC_BYTES * rank) for rank in ranks]
                data = b"".join(parts + [read(file.cut.stripe, file.place(n)) for n in numbers(part.stripes)])
        sound = (stripe for stripe, crc, found in part.split(data) if crc == part.checksum(stripe, found))
        return data, sum(1 << stripe for stripe in sound)

    def rewrite(self, old: StripeFile | None, new: StripeFile, fresh: dict[int, Piece]) -> None:
        """Write the file `new` from stripes of `old` and from `fresh` ones.

        The old file is removed first, so that the store never exceeds its capacity.
        """
        parts = {stripe: (new.checksum(stripe, data), data) for stripe, data in fresh.items()}
        if old:
            try:
                data = self._path(old.name).read_bytes()
            finally:
                self.remove(old.name)
            parts = {stripe: (crc, part) for stripe, crc, part in old.split(data)} | parts
        checksums, stripes = zip(*(parts[stripe] for stripe in numbers(new.stripes)), strict=True)
        self._write(new.name, [*checksums, *stripes])

    def remove(self, name: str) -> None:
        self._path(name).unlink(missing_ok=True)

    def _write(self, name: str, parts: list[Piece]) -> None:
        path = self._path(name)
        draft = self._root / _DRAFT
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            draft.write_bytes(b"".join(parts))
            draft.replace(path)
        except OSError:
            draft.unlink(missing_ok=True)
            raise

    def _path(self, name: str) -> Path:
        return self._root / name[:2] / name


def numbers(stripes: int) -> list[int]:
    return [stripe for stripe in range(stripes.bit_length()) if stripes >> stripe & 1]
