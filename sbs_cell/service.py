"""Builds a running cell or gateway from its parts, and shuts the parts down in reverse order.

The command line enters `running_cell` or `running_gateway`. Start here to see how the package fits together.
"""

import asyncio
import ssl
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path

from yarl import URL

from sbs_agent import Agent, InputError, Options, Settings, Tables
from sbs_agent.control.schedule import ByHour
from sbs_agent.control.settings import schedules
from sbs_agent.fleet.file import PEER_TOKEN, PURGE_TOKEN, Fleet, Site, ensure_token
from sbs_agent.service.monitor import Monitor
from sbs_cell.agent_loop import AgentLoop
from sbs_cell.cell import Cell
from sbs_cell.peers.client import PeerClient, PeerConnections
from sbs_cell.peers.server import PeerServer
from sbs_cell.placement.disk import Disk
from sbs_cell.prefetch.announced import Announced
from sbs_cell.prefetch.fetcher import WINDOW, Fetcher
from sbs_cell.prefetch.pacer import Pacer
from sbs_cell.prefetch.part import Part
from sbs_cell.prefetch.prefetcher import Prefetcher
from sbs_cell.rate_meter import RateMeter
from sbs_cell.serving.access_log import AccessLog
from sbs_cell.serving.announcements import AnnouncementRoute
from sbs_cell.serving.handler import Handler, pseudonym
from sbs_cell.serving.server import Router, listening
from sbs_cell.source import Source
from sbs_cell.storage.files import StoreFiles
from sbs_cell.storage.store import Store
from sbs_cell.upstream.downloads import Downloads
from sbs_cell.upstream.origin import Origin

DEFAULT_INTERVAL = 10.0
STATE_FOLDER = "agent"
ANNOUNCED_FILE = "announced-v1.json"


@dataclass(frozen=True, kw_only=True)
class Listener:
    """Where and how a cell or a gateway listens for users.

    `trusted` is a file of certificates by which to verify the origin and the cells.
    """

    host: str = "127.0.0.1"
    port: int = 0
    tls: ssl.SSLContext | None = None
    trusted: Path | None = None
    access_log: Path | None = None


@dataclass(frozen=True, kw_only=True)
class CellConfig:
    """Everything that is needed to run one cell.

    The agent keeps its state in the store. If there is a `fleet`, `site` is this cell's entry in it.
    """

    origin: URL
    store: Path
    capacity: float
    agent: Options
    listener: Listener = field(default_factory=Listener)
    tables: Path | None = None
    interval: float = DEFAULT_INTERVAL
    prefetch_price: ByHour = 1.0
    backhaul: ByHour | None = None
    fleet: Fleet | None = None
    site: Site | None = None


@dataclass(frozen=True)
class Running:
    """A cell or a gateway that has started. A gateway has no agent and no agent loop."""

    url: str
    monitor: Monitor
    agent: Agent | None = None
    agent_loop: AgentLoop | None = None


def lone_tables() -> Tables:
    """Load the built-in tables for a cell with no neighbours, which were solved for `coverage = [1.0]`."""
    return Tables(resources.files("sbs_cell").joinpath("lone.npz").read_bytes())


@asynccontextmanager
async def running_cell(config: CellConfig) -> AsyncIterator[Running]:
    monitor = Monitor("sbs_cell")
    meter = RateMeter()
    listener = config.listener
    site = config.site
    name = site.name if site else "cell"
    async with AsyncExitStack() as stack:
        # The agent starts first, because the lock on its folder also protects the store.
        settings = Settings(overwrites=True, prefetch_price=config.prefetch_price, backhaul=config.backhaul)
        agent = Agent(config.tables or lone_tables(), settings, config.agent)
        await stack.enter_async_context(agent)
        disk = Disk(config.capacity, site.offset if site else 0.0)
        try:
            store = Store(StoreFiles(config.store, str(config.origin)), disk, monitor)
        except OSError as error:
            raise InputError(f"cannot use {config.store} as the store: {error.strerror}") from None
        stack.push_async_callback(store.close)
        origin = Origin(config.origin, f"1.1 {pseudonym(name)}", listener.trusted, monitor)
        stack.push_async_callback(origin.close)
        downloads = Downloads(store, origin, monitor)
        stack.push_async_callback(downloads.close)
        # Prefetches have their own connections, so that a miss never has to open one because of them.
        spare = Origin(config.origin, f"1.1 {pseudonym(name)}", listener.trusted, monitor, WINDOW)
        stack.push_async_callback(spare.close)
        prefetcher = _prefetcher(config, settings, store, spare, downloads, monitor)
        await stack.enter_async_context(prefetcher.running())
        agent.attach(prefetcher)
        purge_token = _purge_token(config, monitor)
        cell = Cell(name, store, origin, downloads, prefetcher, purge_token)
        everyone: dict[str, Source] = {name: cell}
        peer_server = None
        if config.fleet:
            everyone = {**_remote_cells(config.fleet, listener, monitor, stack), name: cell}
            peer_server = PeerServer(cell, config.fleet.token(PEER_TOKEN), meter)
        handler = Handler(name, [cell, *(everyone[other] for other in (site.neighbours if site else ()))])
        stack.push_async_callback(handler.close)
        agent_loop = AgentLoop(agent, prefetcher, disk, meter, monitor)
        stack.callback(asyncio.create_task(agent_loop.keep_deciding(config.interval)).cancel)
        fleet = sorted(everyone.values(), key=lambda other: other is not cell)
        log = _access_log(listener, monitor, stack)
        announcements = AnnouncementRoute(prefetcher, purge_token)
        router = Router(handler, fleet, monitor, meter, log, peer_server, announcements=announcements)
        url = await stack.enter_async_context(listening(router, listener.host, listener.port, listener.tls))
        monitor.log.info("cell started", url=url, agent=agent.endpoint, stored_bytes=disk.used)
        yield Running(url, monitor, agent, agent_loop)
    monitor.log.info("cell stopped", **monitor.counters)


@asynccontextmanager
async def running_gateway(
    fleet: Fleet, sites: list[Site], trust_header: bool, listener: Listener
) -> AsyncIterator[Running]:
    monitor = Monitor("sbs_cell")
    async with AsyncExitStack() as stack:
        everyone = _remote_cells(fleet, listener, monitor, stack)
        usable = {site.name: everyone[site.name] for site in sites}
        handler = Handler("gateway", list(usable.values()))
        stack.push_async_callback(handler.close)
        log = _access_log(listener, monitor, stack)
        by_name = usable if trust_header else None
        router = Router(handler, list(everyone.values()), monitor, RateMeter(), log, by_name=by_name)
        url = await stack.enter_async_context(listening(router, listener.host, listener.port, listener.tls))
        monitor.log.info("gateway started", url=url, cells=len(usable))
        yield Running(url, monitor)
    monitor.log.info("gateway stopped", **monitor.counters)


def _prefetcher(
    config: CellConfig,
    settings: Settings,
    store: Store,
    origin: Origin,
    downloads: Downloads,
    monitor: Monitor,
) -> Prefetcher:
    price, backhaul = schedules(settings)
    pacer = Pacer(backhaul, downloads.backhaul)
    fetcher = Fetcher(store, origin, downloads, pacer, monitor)
    part = Part.of(config.fleet, config.site)
    announced = Announced(config.store / ANNOUNCED_FILE, store, fetcher, part, price, monitor)
    return Prefetcher(store.disk, fetcher, pacer, part, announced, monitor)


def _remote_cells(
    fleet: Fleet, listener: Listener, monitor: Monitor, stack: AsyncExitStack
) -> dict[str, Source]:
    connections = PeerConnections(fleet.token(PEER_TOKEN), listener.trusted, monitor)
    stack.push_async_callback(connections.close)
    return {site.name: PeerClient(site, connections) for site in fleet.sites}


def _purge_token(config: CellConfig, monitor: Monitor) -> str | None:
    if config.fleet:
        return config.fleet.token(PURGE_TOKEN)
    try:
        return ensure_token(config.store / PURGE_TOKEN)
    except InputError as error:  # A full disk must not keep users from being served.
        monitor.log.warning("purging is off", reason=str(error))
        return None


def _access_log(listener: Listener, monitor: Monitor, stack: AsyncExitStack) -> AccessLog | None:
    if not listener.access_log:
        return None
    log = AccessLog(listener.access_log, monitor)
    stack.push_async_callback(log.close)
    return log
