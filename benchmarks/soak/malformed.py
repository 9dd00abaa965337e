"""Generators of bad messages. Each returns the frames of one."""

import json
from collections.abc import Callable
from random import Random

import msgpack

from benchmarks.agents import Fields
from benchmarks.soak import damage

IDS = [*range(20), *(f"/video/{n}" for n in range(20))]

Frames = list[bytes]


def sound(rng: Random) -> Fields:
    """A message that would change the agent's state, with every optional key."""
    ids = rng.sample(IDS, 3)
    requests = {"ids": ids, "counts": [1, 2, 30], "sizes": [1, 2, 3], "missed": [0, 0.5, 1]}
    report = {
        "storage": {"capacity": 10, "ids": rng.sample(IDS, 2), "held": [1, 0.5], "sizes": [2, 1]},
        "requests": requests,
        "popularity": {"ids": ids[:1], "x": [0.25]},
        rng.choice(["rate", "sinr_db"]): 3.5,
        "backhaul": 5,
        "prefetch_price": 0.5,
    }
    tick = {**report, "seq": 1, "run": rng.getrandbits(60), "time": 1, "dt": 1}
    kind, fields = rng.choice([("requests", requests), ("report", report), ("tick", tick)])
    return {"v": 1, "type": kind, **fields}


def random_bytes(rng: Random) -> Frames:
    return [rng.randbytes(rng.randrange(200))]


def truncated(rng: Random) -> Frames:
    return [damage.truncated(msgpack.packb(sound(rng)), rng)]


def trailing_bytes(rng: Random) -> Frames:
    return [damage.extended(msgpack.packb(sound(rng)), rng)]


def wrong_type(rng: Random) -> Frames:
    message = sound(rng)
    parent, key = rng.choice(list(damage.places(message)))
    parent[key] = rng.choice([True, [[]], msgpack.ExtType(5, b"x"), msgpack.Timestamp(1), b"\xff"])
    return [msgpack.packb(message)]


def not_finite(rng: Random) -> Frames:
    message = sound(rng)
    parent, key = rng.choice(list(damage.places(message)))
    parent[key] = rng.choice(damage.NOT_FINITE)
    return [msgpack.packb(message)]


def uneven_lists(rng: Random) -> Frames:
    message = sound(rng)
    rng.choice([parent[key] for parent, key in damage.places(message) if isinstance(parent[key], list)]).pop()
    return [msgpack.packb(message)]


def wrong_envelope(rng: Random) -> Frames:
    key, value = rng.choice([("v", 0), ("v", 2), ("type", "tock"), ("number", -1), ("sender", "x" * 65)])
    return [msgpack.packb({**sound(rng), key: value})]


def bad_tables(rng: Random) -> Frames:
    return [msgpack.packb({"v": 1, "type": "swap", "tables": b"PK" + rng.randbytes(rng.randrange(200))})]


def deep_nesting(rng: Random) -> Frames:
    opening = rng.choice([b"\x91", b"\x81\xa1k"])
    return _with_raw_value(opening * int(10 ** rng.uniform(1.6, 4.5)) + b"\x00", rng)


def huge_claimed_length(rng: Random) -> Frames:
    marker = rng.choice([b"\xc6", b"\xc9", b"\xdb", b"\xdd", b"\xdf"])  # bin, ext, str, array, map
    return _with_raw_value((marker + rng.randrange(2**19, 2**32).to_bytes(4)) * rng.randint(1, 30), rng)


def extra_frames(rng: Random) -> Frames:
    return [msgpack.packb(sound(rng))] * rng.randint(2, 12)


def json_text(rng: Random) -> Frames:
    return [json.dumps(sound(rng)).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))]


def flipped_bits(rng: Random) -> Frames:
    return [damage.flipped(msgpack.packb(sound(rng)), rng)]


def odd_value(rng: Random) -> Frames:
    message = sound(rng)
    damage.disturb(message, rng)
    return [msgpack.packb(message)]


def _with_raw_value(value: bytes, rng: Random) -> Frames:
    return [msgpack.packb({**sound(rng), "extra": None})[:-1] + value]


# The codes that each kind may get. None stands for acceptance: a mutation can leave a message valid.
_ANY = {None, "malformed", "invalid", "too_large", "bad_version", "unknown_type", "stale_seq"}
KINDS: dict[Callable[[Random], Frames], set[str | None]] = {
    random_bytes: _ANY - {None},
    truncated: {"malformed"},
    trailing_bytes: {"malformed"},
    wrong_type: {"invalid"},
    not_finite: {"invalid"},
    uneven_lists: {"invalid"},
    wrong_envelope: {"invalid", "bad_version", "unknown_type"},
    bad_tables: {"bad_tables"},
    deep_nesting: {"too_large"},
    huge_claimed_length: {"malformed", "too_large"},
    extra_frames: {"malformed"},
    json_text: {"malformed"},
    flipped_bits: _ANY,
    odd_value: _ANY,
}
