"""Playing a scenario's requests over HTTP, and scoring them by what the origin sent."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass

import aiohttp

from precompute.topology.layout import Cells
from sbs_emulator.http.origin import EmulatedOrigin, bytes_of
from sbs_emulator.scenario import Scenario

PLAYERS = 4  # At once. With many more, misses would share fetches that the emulator charges twice.

# From the cells in range of a user, the URL to ask and the fields to send.
Route = Callable[[Cells], tuple[str, Mapping[str, str]]]


@dataclass
class Played:
    """`received` and `from_origin` are bytes after the warm-up. `wrong` counts replies, in all."""

    requests: int = 0
    wrong: int = 0
    received: int = 0
    from_origin: int = 0
    seconds: float = 0.0

    @property
    def saving(self) -> float:
        return 1 - self.from_origin / (self.received or 1)


async def play(
    scenario: Scenario,
    origin: EmulatedOrigin,
    route: Route,
    seconds: float,
    before_request: Callable[[int], Awaitable[None]],
) -> Played:
    """Ask for each content as the origin's default item. The scenario's times are squeezed into `seconds`."""
    assert origin.default
    played = Played()
    size = origin.default.size
    started = time.monotonic()
    requests = enumerate(scenario)
    pace = seconds / (scenario.dt * scenario.intervals)
    unscored = 0

    async def player(session: aiohttp.ClientSession) -> None:
        nonlocal unscored
        for row, (moment, content, cells) in requests:
            await asyncio.sleep(started + (moment - scenario.start) * pace - time.monotonic())
            await before_request(row)
            if row == scenario.warm_up:
                unscored = origin.sent
            url, fields = route(cells)
            try:
                async with session.get(f"{url}/{content}", headers=fields) as response:
                    body = await response.read()
            except aiohttp.ClientError:
                body = b""
            played.requests += 1
            played.wrong += body != bytes_of(f"/{content}", 0, 0, size)
            played.received += len(body) * (row >= scenario.warm_up)

    async with aiohttp.ClientSession() as session, asyncio.TaskGroup() as group:
        for _ in range(PLAYERS):
            group.create_task(player(session))
    played.from_origin, played.seconds = origin.sent - unscored, time.monotonic() - started
    return played
