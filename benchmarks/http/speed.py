"""The speed and memory of real cells: beside nginx, while deciding, and at a large size."""

import asyncio
import os
import re
import shutil
import socket
import statistics
import tempfile
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path

import aiohttp
import psutil
from yarl import URL

from benchmarks.http.nginx import cache_block, running_nginx
from benchmarks.speed.row import Row, at_most
from precompute.plan import free_ports
from precompute.topology.layout import Layout
from sbs_agent import InputError
from sbs_agent.fleet.agents import allow_many_files
from sbs_cell.http.entry import key_of
from sbs_emulator.http.network import running_network, until_listening
from sbs_emulator.http.origin import EmulatedOrigin, Item
from sbs_emulator.processes.children import Processes

ROUNDS, SECONDS, CONNECTIONS = 3, 4, 8
DECIDING_SECONDS = 60
FOUR = Layout(4, tuple(tuple((first + step) % 4 for step in range(4)) for first in range(4)))
VIEWERS = 1000
SMALL, LARGE = 16_000, 1_000_000
_LINKS_TO_A_FILE = 50_000
_MILLISECONDS = {"us": 1e-3, "ms": 1, "s": 1e3}


@dataclass(frozen=True)
class Server:
    url: str
    pids: list[int]

    def cpu_seconds(self) -> float:
        return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in self.pids)

    def peaks_mb(self) -> list[float]:
        texts = (Path(f"/proc/{pid}/status").read_text() for pid in self.pids)
        return [int(re.findall(r"VmHWM:\s*(\d+)", text)[0]) / 1000 for text in texts]


@dataclass(frozen=True)
class Load:
    """Milliseconds: for each request, of CPU for each, and the 99th percentile of the delay."""

    each: float
    cpu: float
    p99: float


async def hits() -> list[Row]:
    origin, rows = EmulatedOrigin(), []
    origin.items = {f"/{size}": Item(size) for size in (SMALL, LARGE)}
    async with (
        origin.serving() as url,
        lone_cell(url, "--capacity", "1GB") as cell,
        running_network(FOUR, url, ["--capacity", "1GB", "--interval", "1h"]) as network,
    ):
        gateway = Server(network.gateway, [process.pid for process in network.processes.running.values()])
        port = next(free_ports(network.fleet.sites))
        with running_nginx(cache_block(0, port, url, 10**9), port) as master:
            await _fetch(f"http://127.0.0.1:{port}/{SMALL}")
            children = psutil.Process(master.pid).children()
            workers = [child.pid for child in children if "worker" in " ".join(child.cmdline())]
            nginx = Server(f"http://127.0.0.1:{port}", workers)
            ours, gathered, theirs = await _in_turn(origin, [cell, gateway, nginx], f"/{LARGE}")
            rows.append(at_most("A cell's hit, 1 MB", ours.each, theirs.each, "ms", "nginx", 3))
            what = "A gateway's hit from 4 cells, 1 MB, CPU"
            rows.append(at_most(what, gathered.cpu, theirs.cpu, "ms", "nginx", 12))
            ours, theirs = await _in_turn(origin, [cell, nginx], f"/{SMALL}")
            rows.append(at_most("A cell's hit, 16 kB", ours.each, theirs.each, "ms", "nginx", 6))
    return rows


async def deciding() -> list[Row]:
    origin, delays = EmulatedOrigin(Item(SMALL)), []
    async with origin.serving() as url:
        for interval in ("10s", "1h"):
            async with lone_cell(
                url, "--capacity", 100_000 * SMALL, "--interval", interval, stored=100_000
            ) as cell:
                await _fetch(f"{cell.url}/a")
                await _wrk(
                    cell, "/a", 12
                )  # The first decision is told of every content, the others of changes.
                delays.append((await _wrk(cell, "/a", DECIDING_SECONDS)).p99)
    what = "A hit's p99 delay, deciding over 100,000 contents every 10 s"
    return [at_most(what, delays[0], delays[1], "ms", "no decisions", 2)]


async def store() -> list[Row]:
    rows = []
    async with EmulatedOrigin(Item(SMALL)).serving() as url:
        for count in (100_000, 1_000_000):
            started: list[float] = []
            async with lone_cell(url, "--capacity", count * SMALL, stored=count, started=started) as cell:
                await _fetch(f"{cell.url}/a")
                seconds = time.monotonic() - started[0]
                await _wrk(cell, "/a", 22)
                (peak,) = cell.peaks_mb()
            what, figures = f"Start with {count:,} objects", f"{seconds:.1f} s, {peak:.0f} MB"
            rows.append(Row(what, figures, target="10 s, 500 MB", met=seconds < 10 and peak < 500))
    return rows


async def large() -> list[Row]:
    rows = []
    for size in (10**9, 10**10):
        async with (
            EmulatedOrigin(Item(size)).serving() as url,
            running_network(Layout(), url, ["--capacity", "500MB"]) as network,
        ):
            started = time.monotonic()
            if await _fetch(f"{network.gateway}/a") != size:
                raise RuntimeError("the object came short")
            seconds = time.monotonic() - started
            peaks = Server("", [process.pid for process in network.processes.running.values()]).peaks_mb()
        figures = f"{seconds:.0f} s; cell {peaks[0]:.0f} MB, gateway {peaks[1]:.0f} MB"
        rows.append(
            Row(f"An object of {size // 10**9} GB", figures, target="200 MB each", met=max(peaks) < 200)
        )
    return rows


async def crowd() -> list[Row]:
    """Viewers of 50 stored objects each read 20 kB a second, through small socket buffers."""
    origin = EmulatedOrigin(Item(4 * LARGE))
    allow_many_files()
    async with origin.serving() as url, running_network(FOUR, url, ["--capacity", "1GB"]) as network:
        for number in range(50):
            await _fetch(f"{network.gateway}/{number}")
        port = URL(network.gateway).port or 0
        served = await asyncio.gather(*(_read_slowly(port, f"/{number % 50}") for number in range(VIEWERS)))
        *cells, gateway = Server(
            "", [process.pid for process in network.processes.running.values()]
        ).peaks_mb()
    figures = f"gateway {gateway:.0f} MB, largest cell {max(cells):.0f} MB; {sum(served):,} served"
    return [Row(f"{VIEWERS:,} slow viewers", figures, target="400 MB", met=gateway < 400 and all(served))]


PARTS = {part.__name__: part for part in (hits, deciding, store, large, crowd)}


@asynccontextmanager
async def lone_cell(
    origin: str, *flags: object, stored: int = 0, started: list[float] | None = None
) -> AsyncIterator[Server]:
    with tempfile.TemporaryDirectory() as folder, Processes(Path(folder, "log")) as processes:
        _fill(Path(folder, "store"), stored)
        listen = f"127.0.0.1:{next(free_ports(()))}"
        own = ["--origin", origin, "--store", Path(folder, "store"), "--listen", listen]
        if started is not None:
            started.append(time.monotonic())
        processes.start("cell", "sbs_cell", ["serve", *own, "--agent", f"ipc://{folder}/agent", *flags])
        await until_listening(processes, "cell", f"http://{listen}")
        yield Server(f"http://{listen}", [processes.running["cell"].pid])


def _fill(store: Path, count: int) -> None:
    """A start reads only names, so empty files will do, and links to a few of them."""
    for shard in range(256):
        (store / f"objects-v1/{shard:02x}").mkdir(parents=True)
    for number in range(count - 1):
        empty = f"{store}/empty{2 * number // _LINKS_TO_A_FILE}"
        if 2 * number % _LINKS_TO_A_FILE == 0:
            Path(empty).touch()
        key = key_of(f"/stored/{number}")
        for ending in ("entry", f"{key[:16]}.{SMALL}.1.1"):
            os.link(empty, f"{store}/objects-v1/{key[:2]}/{key}.{ending}")


async def _fetch(url: str) -> int:
    async with aiohttp.ClientSession(timeout=aiohttp.ClientTimeout()) as session, session.get(url) as reply:
        return sum([len(piece) async for piece in reply.content.iter_any()])


async def _read_slowly(port: int, path: str) -> bool:
    loop = asyncio.get_running_loop()
    with socket.socket() as viewer:
        viewer.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, 1400)  # It keeps the kernel's buffers small.
        viewer.setblocking(False)
        await loop.sock_connect(viewer, ("127.0.0.1", port))
        await loop.sock_sendall(viewer, f"GET {path} HTTP/1.1\r\nHost: cache\r\n\r\n".encode())
        is_served = await loop.sock_recv(viewer, 12) == b"HTTP/1.1 200"
        for _ in range(20):
            await asyncio.sleep(1)
            is_served &= bool(await loop.sock_recv(viewer, 20_000))
    return is_served


async def _in_turn(origin: EmulatedOrigin, servers: list[Server], path: str) -> Iterable[Load]:
    """Each server's median. They take turns, so that each meets the same load on the host."""
    for server in servers * 2:
        await _fetch(server.url + path)
    before = origin.sent
    rounds = [[await _wrk(server, path, SECONDS) for server in servers] for _ in range(ROUNDS)]
    if origin.sent != before:
        raise RuntimeError("not every request was a hit")
    return [
        Load(*(statistics.median(getattr(load, name) for load in loads) for name in ("each", "cpu", "p99")))
        for loads in zip(*rounds, strict=True)
    ]


async def _wrk(server: Server, path: str, seconds: int) -> Load:
    if not shutil.which("wrk"):
        raise InputError("this needs wrk: sudo apt-get install wrk")
    flags, before = ["-t1", f"-c{CONNECTIONS}", f"-d{seconds}s", "--latency"], server.cpu_seconds()
    process = await asyncio.create_subprocess_exec(
        "wrk", *flags, server.url + path, stdout=asyncio.subprocess.PIPE
    )
    text = (await process.communicate())[0].decode()
    if "Non-2xx" in text or "Socket errors" in text:
        raise RuntimeError(text)
    requests = int(re.findall(r"(\d+) requests in", text)[0])
    p99, unit = re.findall(r"99%\s+([\d.]+)(\w+)", text)[0]
    each = 1e3 / float(re.findall(r"Requests/sec:\s+(\S+)", text)[0])
    return Load(each, 1e3 * (server.cpu_seconds() - before) / requests, float(p99) * _MILLISECONDS[unit])
