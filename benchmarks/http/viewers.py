"""What a viewer waits for through nginx, a lone cell and a gateway, over simulated links.

viewer --access--> nginx or a lone cell --backhaul--> origin
viewer --> gateway --access--> each of 4 cells --one backhaul--> origin
"""

import asyncio
import itertools
import statistics
import subprocess
import tempfile
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from pathlib import Path

import aiohttp
from msgspec.structs import replace

from benchmarks.http.link import ACCESS, DSL, SATELLITE, Link
from benchmarks.http.nginx import running_nginx
from benchmarks.http.speed import FOUR, lone_cell
from precompute.plan import free_ports, write_plan
from sbs_agent.fleet.file import Fleet
from sbs_emulator.http.network import until_listening
from sbs_emulator.http.origin import EmulatedOrigin, Item, bytes_of
from sbs_emulator.processes.children import Processes

SIZES = {"16 kB": 16_000, "128 kB": 128_000, "1 MB": 1_000_000, "10 MB": 10_000_000}
STALL_SECONDS = 0.2  # Frames are 0.04 s apart.
_NGINX = """
    proxy_cache_path cache keys_zone=zone:1m;
    upstream origin {{ server {origin}; keepalive 16; }}
    server {{ listen 127.0.0.1:{port}; location / {{
        proxy_pass http://origin; proxy_http_version 1.1; proxy_set_header Connection ""; proxy_cache zone;
    }} }}
"""


async def waits() -> list[list[str]]:
    origin = EmulatedOrigin(Item(1000))
    rows = [["", "nginx: first, last byte", "lone cell", "gateway"]]
    for name, shape in (("DSL", DSL), ("Satellite", SATELLITE)):
        async with origin.serving() as url, _caches(url, shape) as doors, aiohttp.ClientSession() as session:
            for door, number in itertools.product(doors, range(16)):  # This opens every cell's connections.
                await _time(session, door, f"/warm/{number}", 1000)
            for label, size in SIZES.items():
                paths = [f"/{size}/{number}" for number in range(5 if size < 10**7 else 1)]
                origin.items |= dict.fromkeys(paths, Item(size))
                for case in (f"{name} miss", "Hit")[: 1 + (shape == DSL)]:
                    found = [[await _time(session, door, path, size) for path in paths] for door in doors]
                    theirs, *ours = (
                        [statistics.median(each) for each in zip(*times, strict=True)] for times in found
                    )
                    ratios = (
                        f"{first / theirs[0]:.2f}, {last / theirs[1]:.2f} times" for first, last in ours
                    )
                    rows.append(
                        [f"{case}, {label}", f"{1000 * theirs[0]:,.0f}, {1000 * theirs[1]:,.0f} ms", *ratios]
                    )
    return [rows[0], *sorted(rows[1:], key=lambda row: row[0].partition(",")[0])]


async def stalls() -> list[list[str]]:
    rows = [["", "first frame", "stalls", "longest gap between frames"]]
    with tempfile.TemporaryDirectory() as folder:
        source = "-f lavfi -i testsrc2=size=640x360:rate=25:duration=30,noise=alls=40:allf=t"
        coding = "-c:v mpeg2video -b:v 5M -maxrate 5M -bufsize 5M -g 25 -hls_time 2 -hls_playlist_type vod"
        subprocess.run(
            ["ffmpeg", "-v", "error", *source.split(), *coding.split(), f"{folder}/film.m3u8"], check=True
        )
        port = next(free_ports())
        with running_nginx(f"server {{ listen 127.0.0.1:{port}; root {folder}; expires 1h; }}", port):
            async with _caches(f"http://127.0.0.1:{port}", DSL) as doors:
                for name, door in zip(("nginx", "lone cell", "gateway"), doors, strict=True):
                    first, gaps = await _play(f"{door}/film.m3u8")
                    stalled = [gap for gap in gaps if gap > STALL_SECONDS]
                    rows.append(
                        [
                            name,
                            f"{first:.2f} s",
                            f"{len(stalled)}, {sum(stalled):.1f} s",
                            f"{max(gaps):.2f} s",
                        ]
                    )
    return rows


@asynccontextmanager
async def _caches(origin: str, shape: tuple[float, float]) -> AsyncIterator[list[str]]:
    """Yield the URLs at which a viewer reaches nginx, a lone cell and a gateway."""
    async with AsyncExitStack() as stack:

        async def across(url: str, shape: tuple[float, float] = ACCESS) -> str:
            return await stack.enter_async_context(Link(*shape).relay(url))

        far = await across(origin, shape)  # The three take turns, so they can share it.
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        planned, _ = write_plan(FOUR, folder)
        port, gateway_port = itertools.islice(free_ports(planned.sites), 2)
        stack.enter_context(running_nginx(_NGINX.format(origin=far.removeprefix("http://"), port=port), port))
        Fleet(
            planned.path, tuple([replace(site, url=await across(site.url)) for site in planned.sites])
        ).save()
        processes = stack.enter_context(Processes(folder / "log"))
        for site in planned.sites:
            own = [
                "--name",
                site.name,
                "--store",
                folder / site.name,
                "--listen",
                site.url.removeprefix("http://"),
            ]
            processes.start(
                site.name,
                "sbs_cell",
                ["serve", "--fleet", planned.path, "--origin", far, "--capacity", "1GB", *own],
            )
        for site in planned.sites:
            await until_listening(processes, site.name, site.url)
        processes.start(
            "gateway",
            "sbs_cell",
            ["gateway", "--fleet", planned.path, "--listen", f"127.0.0.1:{gateway_port}"],
        )
        await until_listening(processes, "gateway", gateway := f"http://127.0.0.1:{gateway_port}")
        cell = await stack.enter_async_context(lone_cell(far, "--capacity", "1GB"))
        yield [await across(f"http://127.0.0.1:{port}"), await across(cell.url), gateway]


async def _time(session: aiohttp.ClientSession, door: str, path: str, size: int) -> tuple[float, float]:
    """Return the seconds to the first byte of the body, and to the last."""
    began = time.monotonic()
    async with session.get(door + path) as response:
        body = await response.content.readany()
        first = time.monotonic() - began
        body += await response.content.read()
    last = time.monotonic() - began
    if body != bytes_of(path, 0, 0, size):
        raise RuntimeError(f"{door}{path} came wrong")
    return first, last


async def _play(url: str) -> tuple[float, list[float]]:
    """Read a stream at its own pace. Return the seconds to the first frame, and those between frames."""
    flags = "-c copy -flush_packets 1 -f framecrc -"
    began = time.monotonic()
    player = await asyncio.create_subprocess_exec(
        "ffmpeg", "-v", "error", "-nostdin", "-re", "-i", url, *flags.split(), stdout=subprocess.PIPE
    )
    assert player.stdout
    times = [time.monotonic() async for line in player.stdout if not line.startswith(b"#")]
    if await player.wait() or len(times) < 30 * 25:
        raise RuntimeError(f"ffmpeg played only {len(times)} frames of {url}")
    return times[0] - began, [after - before for before, after in itertools.pairwise(times)]
