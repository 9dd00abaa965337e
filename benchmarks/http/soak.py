"""Players against a fleet in which everything goes wrong. No byte that they get may be wrong.

A reply may be cut only if its object changed at the origin around that time: the old version is then gone.
"""

import asyncio
import random
import re
from collections import Counter
from contextlib import suppress
from dataclasses import replace
from email import message_from_bytes

import aiohttp

from sbs_emulator import Layout
from sbs_emulator.http.network import Network, running_network, until_listening
from sbs_emulator.http.origin import EmulatedOrigin, Item, bytes_of

LAYOUT = Layout(4, ((0, 1), (1, 2, 3), (2,), (3, 0, 1, 2), (0, 2)))
OBJECTS, PLAYERS, CAPACITY = 120, 6, 6_000_000
SIZES = {0: 1, 700: 20, 32_768: 5, 32_769: 5, 131_072: 40, 400_001: 20, 2**21 + 5: 2, 5_000_000: 1}
CHANGE_CHANCE, SPOIL_CHANCE, HANG_UP_CHANCE = 0.01, 0.02, 0.05
FAILURES = ("wrong replies", "cut or refused without cause", "internal errors")


class Soak:
    def __init__(self, seed: int, requests: int, kills: int) -> None:
        self._random, self._requests, self._kills = random.Random(seed), requests, kills
        self._origin = EmulatedOrigin()
        self.tally: Counter[str] = Counter(dict.fromkeys(FAILURES, 0))
        self._started = 0
        self._progress = asyncio.Event()
        for number in range(OBJECTS):
            (size,) = self._random.choices(list(SIZES), list(SIZES.values()))
            lacking = self._random.choice([None] * 7 + ["ranged", "validated", "sized"])
            control = self._random.choice(["max-age=86400"] * 6 + ["max-age=1", "no-cache", "no-store"])
            ranged, validated, sized = (lacking != name for name in ("ranged", "validated", "sized"))
            item = Item(size, 0, ranged, validated, sized, {"Cache-Control": control})
            self._origin.items[f"/{number}"] = item

    async def run(self) -> Counter[str]:
        flags = ["--capacity", CAPACITY, "--interval", 0.5]
        async with (
            self._origin.serving() as url,
            running_network(LAYOUT, url, flags) as network,
            aiohttp.ClientSession() as session,
        ):
            async with asyncio.TaskGroup() as group:
                group.create_task(self._kill_cells(network))
                for _ in range(PLAYERS):
                    group.create_task(self._play(network, session))
            self.tally["internal errors"] = network.fleet.path.with_name("log").read_text().count("Traceback")
        return self.tally

    async def _kill_cells(self, network: Network) -> None:
        for kill in range(1, self._kills + 1):
            while self._started < kill * self._requests // (self._kills + 1):
                await self._progress.wait()
                self._progress.clear()
            site = self._random.choice(network.fleet.sites)
            network.processes.restart(site.name)
            self.tally["kills"] += 1
            await until_listening(network.processes, site.name, site.url)

    async def _play(self, network: Network, session: aiohttp.ClientSession) -> None:
        chance = self._random.random
        while self._started < self._requests:
            self._started += 1
            self._progress.set()
            if chance() < CHANGE_CHANCE:
                path = self._popular_path()
                old = self._origin.items[path]
                self._origin.items[path] = replace(old, version=old.version + 1)
                self.tally["changes"] += 1
            if chance() < SPOIL_CHANCE:
                self._spoil(network)
            await self._ask(network, session, self._popular_path())
            self.tally["requests"] += 1

    def _popular_path(self) -> str:
        return f"/{int(OBJECTS * self._random.random() ** 2)}"

    def _spoil(self, network: Network) -> None:
        shards = network.store_of(self._random.choice(network.fleet.sites).name).glob("objects-v*/??")
        with suppress(OSError, IndexError, ValueError):  # The cell may be removing it too.
            file = self._random.choice(sorted(self._random.choice(sorted(shards)).iterdir()))
            with file.open("r+b") as spoilt:
                spoilt.seek(self._random.randrange(file.stat().st_size))
                if self._random.random() < 0.2:
                    spoilt.truncate()
                else:
                    spoilt.write(self._random.randbytes(8))
            self.tally["spoilt files"] += 1

    async def _ask(self, network: Network, session: aiohttp.ClientSession, path: str) -> None:
        item = self._origin.items[path]
        url, fields = network.route(self._random.choice(LAYOUT.spots))
        ranges = self._random.choice([0] * 6 + [1] * 3 + [2]) if item.size > 4 else 0
        ends = sorted(self._random.sample(range(item.size), 2 * ranges))
        spans = [f"{first}-{last}" for first, last in zip(ends[::2], ends[1::2], strict=True)]
        fields = {**fields, **({"Range": f"bytes={','.join(spans)}"} if spans else {})}
        hangs_up, body, whole = self._random.random() < HANG_UP_CHANCE, bytearray(), False
        async with session.get(url + path, headers=fields) as response:
            with suppress(aiohttp.ClientPayloadError, aiohttp.ClientOSError):
                async for piece in response.content.iter_any():
                    body += piece
                    if hangs_up:
                        break
                else:
                    whole = True
        if response.status not in (200, 206):
            self.tally[FAILURES[1]] += 1
        elif not _is_right(path, item.size, spans, response, bytes(body), whole):
            self.tally[FAILURES[0]] += 1
        elif hangs_up:
            self.tally["hang-ups"] += 1
        elif not whole:
            outdated = int(response.headers["X-Version"]) < self._origin.items[path].version
            self.tally["cut by a change" if outdated else FAILURES[1]] += 1


def _is_right(
    path: str, size: int, asked: list[str], response: aiohttp.ClientResponse, body: bytes, whole: bool
) -> bool:
    """Whether the body is what was asked for of the version that its head names, or the start of that."""
    parts = [(response.headers.get("Content-Range", f"0-{size - 1}"), body)]
    if response.content_type == "multipart/byteranges":
        if not whole:
            return True
        message = message_from_bytes(
            f"Content-Type: {response.headers['Content-Type']}\r\n\r\n".encode() + body
        )
        payloads = [(part["Content-Range"], part.get_payload(decode=True)) for part in message.walk()]
        parts = [(stated, data) for stated, data in payloads if isinstance(data, bytes)]
    spans = [re.sub(r"bytes |/.*", "", stated) for stated, _ in parts]
    if response.status == 206 and spans != asked:
        return False
    for span, (_, data) in zip(spans, parts, strict=True):
        first, last = map(int, span.split("-", 1))
        right = bytes_of(path, int(response.headers["X-Version"]), first, last + 1)
        if data != (right if whole else right[: len(data)]):
            return False
    return True
