"""Drawn origins and drawn users.

Each gets what the origin would have given that user, or a visible failure.
"""

import asyncio
import gzip
import itertools
import os
import random
import re
from dataclasses import dataclass
from functools import lru_cache

import aiohttp
import pytest
from aiohttp import web

from sbs_cell.exchange import machine
from sbs_cell.placement.stripes import CHUNK_BYTES
from sbs_emulator.http.origin import bytes_of
from tests.sbs_cell.rig import FRONTS

SEEDS = int(os.environ.get("SBS_SEEDS", "3"))
OBJECTS, ROUNDS = 12, 5


@dataclass
class Drawn:
    """One object, and how its origin behaves. If it is `personal`, its bytes depend on the user's cookie."""

    path: str
    size: int
    ranges: str
    validator: str
    control: str
    personal: bool
    chunked: bool
    faults: tuple[str, ...]
    rng: random.Random
    version: int = 0

    @classmethod
    def of(cls, path, rng):
        control = rng.choice(["max-age=600"] * 3 + ["no-cache", "", "private"])
        validator = rng.choice(["strong", "strong", "weak", "changing", "none"])
        faults = rng.choice([(), (), ("cut",), ("403", "429", "503"), ("cut", "503")])
        size = rng.choice([1, 900, 40_000, 300_000, CHUNK_BYTES + 70_000, 3 * CHUNK_BYTES])
        ranges = rng.choice(["honoured", "honoured", "ignored", "compressed", "capped"])
        personal = control != "max-age=600" and rng.random() < 0.6
        size = min(size, 300_000) if ranges == "compressed" else size
        return cls(path, size, ranges, validator, control, personal, rng.random() < 0.2, faults, rng)

    def name(self, cookie):
        return f"{self.path} {cookie if self.personal else None}"

    async def handle(self, request):
        cookie = request.headers.get("Cookie")
        fault = self.rng.choice(self.faults) if self.faults and self.rng.random() < 0.3 else ""
        if fault.isdigit() or (self.personal and cookie == "banned"):
            return web.Response(status=int(fault) if fault.isdigit() else 403, text="no")
        coded = self.ranges == "compressed" and "gzip" in request.headers.get("Accept-Encoding", "")
        tag = f'"{self.name(cookie)} {self.version}"'.replace(" ", "-")
        tag = {"strong": tag, "weak": f"W/{tag}", "changing": f'{tag[:-1]}-{self.rng.randrange(2)}"'}.get(
            self.validator
        )
        head = {"X-Version": str(self.version), "Cache-Control": self.control, "ETag": tag}
        head |= {"Accept-Ranges": "bytes", "Vary": "Accept-Encoding" * (self.ranges == "compressed")}
        head = {name: value for name, value in head.items() if value}
        if tag and tag == request.headers.get("If-None-Match"):
            return web.Response(status=304, headers=head)
        status, body = 200, bytes_of(self.name(cookie), self.version, 0, self.size)
        if "Range" in request.headers and self.ranges != "ignored":
            start, end, _ = request.http_range.indices(self.size)
            if start >= end:
                return web.Response(status=416)
            end = min(end, start + 700_001) if self.ranges == "capped" else end
            status, body, head["Content-Range"] = 206, body[start:end], f"bytes {start}-{end - 1}/{self.size}"
        if coded:  # After the range is cut, and under the same ETag.
            body, head["Content-Encoding"] = zipped(body), "gzip"
        response = web.StreamResponse(status=status, headers=head)
        response.content_length = None if self.chunked else len(body)
        await response.prepare(request)
        await response.write(body[: self.rng.randrange(len(body))] if fault == "cut" else body)
        if fault == "cut":
            request.transport.close()
        return response


@lru_cache(maxsize=64)
def zipped(data):
    return gzip.compress(data, 0, mtime=0)


async def ask(front, drawn, oldest, fields):
    """Make one request and check all that comes. Return False for a visible failure."""
    body, is_cut = b"", False
    try:
        async with front.open(drawn.path, **fields) as response:
            try:
                async for piece in response.content.iter_any():
                    body += piece
            except aiohttp.ClientError:
                is_cut = True
    except aiohttp.ClientError:
        return False
    if drawn.personal and fields.get("Cookie") == "banned":
        assert response.status >= 400
        return True
    if response.status >= 400:
        return False
    version = int(response.headers["X-Version"])
    assert oldest <= version <= drawn.version
    data = bytes_of(drawn.name(fields.get("Cookie")), version, 0, drawn.size)
    start, end = 0, None
    if response.status == 206:
        first, last = map(int, re.findall(r"\d+", response.headers["Content-Range"])[:2])
        asked = fields["Range"].removeprefix("bytes=")
        assert asked.startswith((f"{first}-", "-"))
        start, end = first, last + 1
    right = [data[start:end]]
    if "Content-Encoding" in response.headers:
        assert "Accept_Encoding" in fields
        right = [zipped(data)[start:end], zipped(data[start:end])]
    assert any(each.startswith(body) if is_cut else each == body for each in right)
    return not is_cut


def drawn_request(rng, drawn, kind):
    fields = {}
    if rng.random() < 0.5:
        start = rng.randrange(drawn.size)
        fields["Range"] = "bytes=" + rng.choice(["0-", f"{start}-", f"{start}-{start + 50_000}", "-500"])
    choices = {
        "Cookie": [None, None, "ann", "bo", "banned"],
        "Accept_Encoding": [None, "gzip", "gzip, br"],
        "Cache_Control": [None] * 4 + ["max-stale", "no-cache"],
        "SBS_Cells": ["a,b,c", "a,b", "c,b", "c"] if kind == "gateway" else [None],
    }
    return fields | {name: value for name, some in choices.items() if (value := rng.choice(some))}


@pytest.mark.parametrize(("seed", "kind"), list(zip(range(SEEDS), itertools.cycle(FRONTS))))
async def test_no_user_gets_a_wrong_byte(rig, monkeypatch, seed, kind):
    monkeypatch.setattr(machine, "PAUSE_SECONDS", 0.001)
    front = await rig.front(kind, capacity=random.Random(seed).choice([10**8, 5_000_000]))

    async def visit(path):
        rng = random.Random(f"{seed} {path}")
        drawn = Drawn.of(path, random.Random(rng.random()))
        rig.origin.script[path] = drawn.handle
        for _ in range(ROUNDS):
            drawn.version += rng.random() < 0.25
            oldest = 0 if drawn.control == "max-age=600" else drawn.version
            crowd = [drawn_request(rng, drawn, kind) for _ in range(rng.choice([1, 1, 3]))]
            served = await asyncio.gather(*(ask(front, drawn, oldest, fields) for fields in crowd))
            # The rest of a capped range cannot be joined to its start if the two have different ETags.
            may_fail = (
                drawn.faults or drawn.version or (drawn.ranges, drawn.validator) == ("capped", "changing")
            )
            assert all(served) or may_fail, (drawn, crowd)

    await asyncio.gather(*(visit(f"/{number}") for number in range(OBJECTS)))
    assert not any(node.counters["internal_errors"] for node in [front, *rig.cells.values()])
