"""The hub's live page, and the server that shows it. It changes nothing, and loads nothing from elsewhere."""

import asyncio
import math
import secrets
import time
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import structlog
from aiohttp import web

from sbs_agent.errors import InputError
from sbs_agent.fleet.file import Fleet, Site
from sbs_agent.fleet.hub import HISTORY, Hub
from sbs_agent.fleet.overview import Overview, percent, prefetch_sizes
from sbs_agent.service.process import Signals
from sbs_agent.ui import pages

ROUTE = "/"
MOST_CELLS_SHOWN = 120  # The map and the count have them all.
LEAST_REFRESH_SECONDS = 1.0
LATELY_ROUNDS = 10
_POLICY = (
    "default-src 'none'; style-src 'unsafe-inline'; script-src 'nonce-{nonce}'; "
    "connect-src 'self'; img-src data:"
)


@dataclass(frozen=True)
class Chart:
    """A chart on a square of 100: the SVG path of the saving, and where the swaps are."""

    path: str
    swaps: list[float]

    @classmethod
    def of(cls, history: Sequence[tuple[float | None, bool]], rounds: int, bridges: bool = False) -> "Chart":
        """With `bridges`, a round with no figure does not break the line."""
        steps = []
        swaps = []
        pen = "M"
        for place, (saving, swapped) in enumerate(history, rounds - len(history) + 1):
            x = round(100 * place / rounds, 1)
            swaps += [x] * swapped
            if saving is not None:
                steps.append(f"{pen}{x} {100 - 100 * min(max(saving, 0), 1):.0f}h0")
            pen = "L" if saving is not None or (bridges and steps) else "M"
        return cls("".join(steps), swaps)


def render(hub: Hub, fleet: Fleet, interval: float, nonce: str) -> str:
    cells = [(Overview.of(name, record.status), record) for name, record in hub.records.items()]
    rounds = min(max(len(hub.fleet), LATELY_ROUNDS), HISTORY)
    lately = [saving for saving, _ in list(hub.fleet)[-LATELY_ROUNDS:] if saving is not None]
    troubled_first = sorted(cells, key=lambda pair: (pair[0].alive, not pair[0].trouble))[:MOST_CELLS_SHOWN]
    return pages.render(
        "sbs_agent",
        "hub.html",
        title="The fleet, live",
        saving=percent(fmean(lately)) if lately else "Nothing known",
        living=sum(cell.alive for cell, _ in cells),
        total=len(cells),
        prefetches=prefetch_sizes(record.last_heard for _, record in cells if record.last_heard),
        line=Chart.of(hub.fleet, rounds, bridges=True),
        span=f"{rounds * interval:,.0f} s",
        updated=f"{_clock(time.time())} UTC",
        sites=[
            (
                site.name,
                *point,
                _last_known(hub.records[site.name].history),
                not isinstance(hub.records[site.name].status, dict),
            )
            for site, point in _placed(fleet.sites)
        ],
        events=[(_clock(when), name, words) for when, name, words in hub.events],
        top=[(content, percent(share)) for content, share in hub.top],
        cells=[(cell, Chart.of(record.history, rounds)) for cell, record in troubled_first],
        nonce=nonce,
        refresh_ms=round(1000 * max(interval, LEAST_REFRESH_SECONDS)),
    )


def _last_known(history: Sequence[tuple[float | None, bool]]) -> float | None:
    """A round with no requests has no saving, and must not turn a cell grey on the map."""
    return next((saving for saving, _ in reversed(history) if saving is not None), None)


async def serve(hub: Hub, fleet: Fleet, host: str, port: int, interval: float) -> None:
    """Run rounds and show the page, until SIGTERM or SIGINT. Viewers cost the agents nothing."""
    signals = Signals()
    log = structlog.get_logger("sbs_agent")
    nonce = secrets.token_urlsafe(16)
    policy = _POLICY.format(nonce=nonce)

    def run_round() -> str:
        hub.run_round()
        return render(hub, fleet, interval, nonce)

    async def show(_: web.Request) -> web.Response:
        await first_round.wait()
        fields = {
            "Content-Security-Policy": policy,
            "Cache-Control": "no-store",
            "X-Content-Type-Options": "nosniff",
        }
        return web.Response(text=page, content_type="text/html", headers=fields)

    page = ""
    first_round = asyncio.Event()
    app = web.Application()
    app.router.add_get(ROUTE, show)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    stop = asyncio.create_task(signals.wait())
    try:
        try:
            await web.TCPSite(runner, host, port).start()
        except OSError as error:
            raise InputError(f"cannot listen on {host}:{port}: {error.strerror}") from None
        log.info(
            "hub started", url=f"http://{f'[{host}]' if ':' in host else host}:{runner.addresses[0][1]}/"
        )
        while not stop.done():
            due = time.monotonic() + interval
            page = await asyncio.to_thread(run_round)
            first_round.set()
            await asyncio.wait([stop], timeout=max(due - time.monotonic(), 0))
    finally:
        stop.cancel()
        await runner.cleanup()


def _placed(sites: Sequence[Site]) -> list[tuple[Site, tuple[float, float]]]:
    known = [
        (site, site.latitude, site.longitude)
        for site in sites
        if site.latitude is not None and site.longitude is not None
    ]
    if not known:
        return []
    _, first_latitude, first_longitude = known[0]
    narrowing = math.cos(math.radians(first_latitude))
    east = [((longitude - first_longitude + 180) % 360 - 180) * narrowing for _, _, longitude in known]
    points = pages.on_map(east, [latitude for _, latitude, _ in known])
    return [(site, point) for (site, _, _), point in zip(known, points, strict=True)]


def _clock(moment: float) -> str:
    return time.strftime("%H:%M:%S", time.gmtime(moment))
