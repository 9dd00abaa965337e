"""Seeded ways to spoil bytes, decoded values and archives."""

import copy
import io
import json
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from random import Random
from typing import Any, Self, cast

import msgspec
import numpy as np

from sbs_agent import archive
from sbs_agent.arrays import Array

NUMBERS = [0, -1, 1, 0.5, 2, 5e-324, 1e-30, 1e-9, 1e6, 1e18, 1e30, 1e40, 1e250, 1e308, -1e308, 2**63 - 1]
NOT_FINITE = [math.nan, math.inf, -math.inf]
ODD_VALUES: list[Any] = [
    *NUMBERS,
    *NOT_FINITE,
    2**64 - 1,
    -(2**63),
    None,
    True,
    "",
    "x" * 9000,
    [],
    [[]],
    {},
    {"a": 1},
]


def flipped(data: bytes, rng: Random) -> bytes:
    spoilt = bytearray(data)
    for place in rng.sample(range(len(data)), rng.randint(1, 3)):
        spoilt[place] ^= 1 << rng.randrange(8)
    return bytes(spoilt)


def truncated(data: bytes, rng: Random) -> bytes:
    return data[: rng.randrange(len(data))]


def extended(data: bytes, rng: Random) -> bytes:
    return data + rng.randbytes(rng.randint(1, 64))


def noise(data: bytes, rng: Random) -> bytes:
    return rng.randbytes(rng.randint(0, len(data)))


BYTE_DAMAGE = [flipped, truncated, extended, noise]


def places(value: Any) -> Iterator[tuple[Any, Any]]:
    """Every container in a decoded value, with each of its keys."""
    if isinstance(value, dict | list):
        for key in value if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def disturb(value: Any, rng: Random) -> str:
    """Replace or remove one item, and say which. Long lists do not crowd out the shallow keys."""
    key = rng.choice(list(value)) if isinstance(value, dict) else rng.randrange(len(value))
    if isinstance(value[key], dict | list) and value[key] and rng.random() < 0.8:
        return f"{key}.{disturb(value[key], rng)}"
    if rng.random() < 0.1:
        del value[key]
        return f"{key} removed"
    value[key] = copy.deepcopy(rng.choice(ODD_VALUES))
    return f"{key} = {value[key]!r:.20}"


@dataclass(frozen=True)
class Members:
    """An archive taken apart. Packed again, it has a valid checksum whatever it holds."""

    version: int
    header: dict[str, Any]
    arrays: dict[str, Array]

    @classmethod
    def of(cls, data: bytes) -> Self:
        with np.load(io.BytesIO(data)) as file:
            arrays = dict(file)
        return cls(int(arrays.pop("format_version")), json.loads(arrays.pop("header").tobytes()), arrays)

    def pack(self, *, compress: bool = False) -> bytes:
        # The header is no longer bound by its type, and any JSON value encodes.
        return archive.pack(self.version, cast(msgspec.Struct, self.header), self.arrays, compress=compress)

    def stamped(self, stamp: int) -> Self:
        """The same tables under another digest."""
        return replace(self, header={**self.header, "config": {**self.header["config"], "stamp": stamp}})

    def with_array(self, name: str, array: Array) -> Self:
        return replace(self, arrays={**self.arrays, name: array})

    def disturbed(self, rng: Random) -> tuple[Self, str]:
        """One wrong member, and what is wrong with it."""
        if rng.random() < 0.3:
            header = copy.deepcopy(self.header)
            return replace(self, header=header), disturb(header, rng)
        name = rng.choice(list(self.arrays))
        if rng.random() < 0.05:
            arrays = {other: array for other, array in self.arrays.items() if other != name}
            return replace(self, arrays=arrays), f"{name} removed"
        array, change = _disturbed_array(self.arrays[name], rng)
        return self.with_array(name, array), f"{name} {change}"


def _disturbed_array(array: Array, rng: Random) -> tuple[Array, str]:
    number = rng.choice([*NUMBERS, *NOT_FINITE])
    dtype = rng.choice(["?", "i1", "u1", "u8", "f2", "f4", ">f8", "g", "c16", "S4"])
    rows, one = np.atleast_1d(array), array.astype(float)
    if one.size:
        one.flat[rng.randrange(one.size)] = number
    with np.errstate(all="ignore"):
        changes = {
            f"with one {number}": one,
            f"all {number}": np.full(array.shape, number),
            f"times {number}": array * float(number),
            f"as {dtype}": array.astype(dtype),
            "reversed": rows[::-1],
            "shortened": rows[:-1],
            "doubled": np.concatenate([rows, rows]),
            "emptied": rows[:0],
            "with another axis": array[None],
            "as a scalar": np.array(number),
        }
    change = rng.choices(list(changes), [4, 4, 4, 3, 1, 1, 1, 1, 1, 1])[0]
    return changes[change], change
