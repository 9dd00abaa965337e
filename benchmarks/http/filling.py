"""What a fill costs a user's miss over a slow link, and whether the fill stays within its budget."""

import asyncio
import random
import statistics
import time

import aiohttp

from benchmarks.http.link import DSL, Link
from precompute.topology.layout import Layout
from sbs_cell.announce.command import Job, announce
from sbs_cell.announce.renditions import Choice
from sbs_emulator.http.network import running_network
from sbs_emulator.http.origin import EmulatedOrigin, Item

BUDGET = 500_000
MISSES, MISS_BYTES = 15, 128_000
WINDOW_SECONDS, FILL_SECONDS = 2.0, 6.0


async def measure() -> list[list[str]]:
    rows = [["origin", "budget", "miss, idle", "in a fill", "ratio", "slowest", "busiest 2 s of the fill"]]
    for ranged, budget in ((True, None), (True, BUDGET), (False, BUDGET)):
        idle, filling, busiest = await _run(ranged, budget)
        before, during = statistics.median(idle), statistics.median(filling)
        times = [f"{1000 * before:.0f} ms", f"{1000 * during:.0f} ms", f"{during / before:.2f}"]
        names = ["Range" if ranged else "no Range", f"{budget / 125_000:g} Mbit/s" if budget else "none"]
        rows.append([*names, *times, f"{max(filling) / before:.2f}", f"{busiest / 125_000:.2f} Mbit/s"])
    return rows


async def _run(ranged: bool, budget: int | None) -> tuple[list[float], list[float], float]:
    """Return the misses' seconds without a fill and with one, and the fill's highest rate in any window."""
    origin = EmulatedOrigin(Item(MISS_BYTES))
    origin.items["/film.bin"] = Item(10**9, ranged=ranged)
    link = Link(*DSL)
    arrivals = link.arrivals = []
    flags = ["--capacity", "2GB", *["--backhaul", budget] * bool(budget)]
    async with (
        origin.serving() as url,
        link.relay(url) as far,
        running_network(Layout(1, ((0,),)), far, flags) as network,
        aiohttp.ClientSession(network.fleet.sites[0].url) as session,
    ):
        idle = await _misses(session, "idle", 0.0)
        arrivals.clear()
        job = Job(["/film.bin"], Choice("all"), [], None, None, wait=True)
        fill = asyncio.create_task(announce(network.fleet, None, job, lambda *_: None))
        await asyncio.sleep(FILL_SECONDS)
        busiest = max(
            sum(size for when, size in arrivals if start <= when < start + WINDOW_SECONDS)
            for start, _ in arrivals
        )
        filling = await _misses(session, "filling", 0.6)
        fill.cancel()
        await asyncio.wait([fill])
    return idle, filling, busiest / WINDOW_SECONDS


async def _misses(session: aiohttp.ClientSession, name: str, most_pause: float) -> list[float]:
    rng = random.Random(0)
    seconds = []
    for number in range(MISSES):
        started = time.monotonic()
        async with session.get(f"/{name}/{number}") as response:
            await response.read()
        seconds.append(time.monotonic() - started)
        await asyncio.sleep(rng.uniform(0, most_pause))
    return seconds
