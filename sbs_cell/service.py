"""Builds a running cell or gateway from its parts, and shuts the parts down in reverse order.

The command line enters `running_cell` or `running_gateway`. Start here to see how the package fits together.
"""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass, field
from functools import partial
from importlib import resources
from pathlib import Path
from typing import Any

from sbs_agent import Agent, InputError, Options, Settings, Tables
from sbs_agent.control.schedule import ByHour
from sbs_agent.control.settings import schedules
from sbs_agent.errors import require_extra
from sbs_agent.fleet.file import PEER_TOKEN, PURGE_TOKEN, Fleet, Site, ensure_token
from sbs_agent.service.monitor import Monitor
from sbs_cell.agent_loop import AgentLoop
from sbs_cell.cell import Cell
from sbs_cell.limits import DEFAULT_INTERVAL
from sbs_cell.memory import DEFAULT_BUDGET, IN_FLIGHT_SHARE, Memory
from sbs_cell.peers.connections import PeerConnections
from sbs_cell.peers.gossip import Gossip
from sbs_cell.peers.roster import Roster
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
from sbs_cell.serving.certificate import Certificate
from sbs_cell.serving.handler import Handler, pseudonym
from sbs_cell.serving.router import Router
from sbs_cell.serving.server import DRAIN_SECONDS, listening
from sbs_cell.storage.files import StoreFiles
from sbs_cell.storage.purges import PurgeLog
from sbs_cell.storage.store import Store
from sbs_cell.upstream.downloads import Downloads
from sbs_cell.upstream.origin import Origin
from sbs_cell.upstream.origins_file import OriginOptions
from sbs_cell.vitals import Vitals

STATE_FOLDER = "agent"
ANNOUNCED_FILE = "announced-v1.json"
PURGES_FILE = "purges-v1.json"


@dataclass(frozen=True, kw_only=True)
class Listener:
    """Where and how a cell or a gateway listens for users.

    `trusted` is a file of certificates by which to verify the origin and the cells.
    """

    host: str = "127.0.0.1"
    port: int = 0
    certificate: Certificate | None = None
    trusted: Path | None = None
    access_log: Path | None = None
    memory: float = DEFAULT_BUDGET
    drain_seconds: float = DRAIN_SECONDS


@dataclass(frozen=True, kw_only=True)
class CellConfig:
    """Everything that is needed to run one cell.

    The agent keeps its state in the store. If there is a `fleet`, `site` is this cell's entry in it.
    """

    origins: OriginOptions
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
    """A cell or a gateway that has started. A gateway has no agent and no agent loop.

    `reload` reads the operator's files again, except the tables, which are the agent's.
    """

    url: str
    monitor: Monitor
    reload: Callable[[], None]
    agent: Agent | None = None
    agent_loop: AgentLoop | None = None


def lone_tables() -> Tables:
    """Load the built-in tables for a cell with no neighbours, which were solved for `coverage = [1.0]`."""
    return Tables(resources.files("sbs_cell").joinpath("lone.npz").read_bytes())


@asynccontextmanager
async def running_cell(config: CellConfig) -> AsyncIterator[Running]:
    monitor = Monitor("sbs_cell")
    listener = config.listener
    site = config.site
    name = site.name if site else "cell"
    memory = Memory(listener.memory * IN_FLIGHT_SHARE)
    routes = config.origins.load()
    async with AsyncExitStack() as stack:
        # The agent starts first, because the lock on its folder also protects the store.
        settings = Settings(overwrites=True, prefetch_price=config.prefetch_price, backhaul=config.backhaul)
        agent = Agent(config.tables or lone_tables(), settings, config.agent)
        await stack.enter_async_context(agent)
        disk = Disk(config.capacity, site.offset if site else 0.0)
        try:
            store = Store(StoreFiles(config.store, routes.identity), disk, monitor, listener.memory)
        except OSError as error:
            raise InputError(f"cannot use {config.store} as the store: {error.strerror}") from None
        stack.push_async_callback(store.close)
        origin = Origin(routes, _via(name), listener.trusted, monitor)
        stack.push_async_callback(origin.close)
        downloads = Downloads(name, store, origin, memory, monitor)
        stack.push_async_callback(downloads.close)
        # Prefetches have their own connections, so that a miss never has to open one because of them.
        spare = Origin(routes, _via(name), listener.trusted, monitor, WINDOW)
        stack.push_async_callback(spare.close)
        part = Part.of(config.fleet, site)
        prefetcher = _prefetcher(config.store, settings, part, store, spare, downloads, monitor)
        await stack.enter_async_context(prefetcher.running())
        cell = Cell(name, store, origin, downloads, prefetcher, PurgeLog(config.store / PURGES_FILE, monitor))
        stack.push_async_callback(cell.close)

        def reload_origins() -> None:
            origin.routes = spare.routes = config.origins.load()

        reloads = {"origins": reload_origins} if config.origins.file else {}
        router = _router(name, listener, memory, monitor, stack)
        router.announcements = AnnouncementRoute(cell, prefetcher)
        if config.fleet:
            reloads["fleet"] = await _join(config.fleet, cell, part, router, listener, stack)
        else:
            router.fleet = router.handler.cells = [cell]
            cell.purge_token = _own_purge_token(config.store, monitor)
        agent.attach(prefetcher, partial(_metrics, router, memory))
        agent_loop = AgentLoop(agent, prefetcher, disk, router.meter, monitor)
        stack.callback(asyncio.create_task(agent_loop.keep_deciding(config.interval)).cancel)
        url, reload = await _listen(router, listener, reloads, stack)
        monitor.log.info("cell started", url=url, agent=agent.endpoint, stored_bytes=disk.used)
        yield Running(url, monitor, reload, agent, agent_loop)
    monitor.log.info("cell stopped", **monitor.counters)


@asynccontextmanager
async def running_gateway(
    fleet: Fleet,
    names: Sequence[str] | None,
    trust_header: bool,
    listener: Listener,
    metrics: str | None = None,
) -> AsyncIterator[Running]:
    """Run a gateway to the cells with these `names`, or to all.

    `metrics` is the address to serve those at.
    """
    monitor = Monitor("sbs_cell")
    memory = Memory(listener.memory)
    async with AsyncExitStack() as stack:
        roster = Roster(_connections("gateway", listener, memory, monitor, stack))
        router = _router("gateway", listener, memory, monitor, stack)

        def follow(fleet: Fleet) -> None:
            usable = [site.name for site in (fleet.sites if names is None else fleet.named(names))]
            roster.follow(fleet, fleet.token(PEER_TOKEN))
            roster.warm(usable)
            router.fleet = list(roster.clients.values())
            router.handler.cells = [roster.clients[name] for name in usable]
            router.by_name = {cell.name: cell for cell in router.handler.cells} if trust_header else None

        follow(fleet)
        if metrics:
            require_extra("prometheus_client", "metrics", "--metrics")
            from sbs_agent.service.metrics import serving

            stack.enter_context(serving(metrics, monitor, partial(_metrics, router, memory)))
        url, reload = await _listen(
            router, listener, {"fleet": lambda: follow(Fleet.load(fleet.path))}, stack
        )
        monitor.log.info("gateway started", url=url, cells=len(router.handler.cells))
        yield Running(url, monitor, reload)
    monitor.log.info("gateway stopped", **monitor.counters)


async def _join(
    fleet: Fleet, cell: Cell, part: Part, router: Router, listener: Listener, stack: AsyncExitStack
) -> Callable[[], None]:
    """Make a cell one of a fleet, and return what makes it read the fleet file again."""
    roster = Roster(
        _connections(cell.name, listener, cell.downloads.memory, router.monitor, stack), cell.name
    )
    router.peer_server = peer_server = PeerServer(cell, router.meter, router.vitals, router.monitor)
    gossip = Gossip(cell)

    def follow(fleet: Fleet) -> None:
        # All that can be refused comes first, so that a bad file changes nothing.
        (site,) = fleet.named([cell.name])
        peer_server.token, cell.purge_token = fleet.token(PEER_TOKEN), fleet.token(PURGE_TOKEN)
        roster.follow(fleet, peer_server.token)
        gossip.follow(fleet, site, roster.clients)
        cell.move(site.offset)
        cell.downloads.handover.peers = roster.clients
        part.become(Part.of(fleet, site))
        router.fleet = [cell, *roster.clients.values()]
        router.handler.cells = [cell, *(roster.clients[name] for name in site.neighbours)]

    follow(fleet)
    await gossip.catch_up()
    stack.callback(asyncio.create_task(gossip.keep_up()).cancel)
    return lambda: follow(Fleet.load(fleet.path))


async def _listen(
    router: Router, listener: Listener, reloads: dict[str, Callable[[], None]], stack: AsyncExitStack
) -> tuple[str, Callable[[], None]]:
    """Start serving. Return the URL, and what runs each of the `reloads` and reloads the certificate."""
    monitor = router.monitor
    if certificate := listener.certificate:
        reloads["certificate"] = certificate.reload

    def reload() -> None:
        for name, read_again in reloads.items():
            try:
                read_again()
                monitor.log.info("reloaded", what=name)
            except InputError as error:
                monitor.counters["refused_reloads"] += 1
                monitor.log.error("not reloaded, so the last good one stays", what=name, reason=str(error))

    tls = certificate.context if certificate else None
    server = listening(router, listener.host, listener.port, tls, listener.drain_seconds)
    return await stack.enter_async_context(server), reload


def _router(name: str, listener: Listener, memory: Memory, monitor: Monitor, stack: AsyncExitStack) -> Router:
    router = Router(Handler(name, memory), monitor, RateMeter(), Vitals())
    stack.push_async_callback(router.handler.close)
    if listener.access_log:
        router.access_log = AccessLog(listener.access_log, monitor)
        stack.push_async_callback(router.access_log.close)
    return router


def _prefetcher(
    folder: Path,
    settings: Settings,
    part: Part,
    store: Store,
    origin: Origin,
    downloads: Downloads,
    monitor: Monitor,
) -> Prefetcher:
    price, backhaul = schedules(settings)
    pacer = Pacer(backhaul, downloads.backhaul)
    fetcher = Fetcher(store, origin, downloads, pacer, monitor)
    announced = Announced(folder / ANNOUNCED_FILE, store, fetcher, part, price, monitor)
    return Prefetcher(store.disk, fetcher, pacer, part, announced, monitor)


def _connections(
    name: str, listener: Listener, memory: Memory, monitor: Monitor, stack: AsyncExitStack
) -> PeerConnections:
    connections = PeerConnections(listener.trusted, _via(name), memory, monitor)
    stack.push_async_callback(connections.close)
    return connections


def _metrics(router: Router, memory: Memory) -> Iterable[Any]:
    from sbs_cell.serving import metrics  # It needs the extra, which only a scrape shows to be installed.

    return metrics.collect(router.vitals, router.monitor, memory, router.handler)


def _own_purge_token(store: Path, monitor: Monitor) -> str | None:
    try:
        return ensure_token(store / PURGE_TOKEN)
    except InputError as error:  # A full disk must not keep users from being served.
        monitor.log.warning("purging is off", reason=str(error))
        return None


def _via(name: str) -> str:
    return f"1.1 {pseudonym(name)}"
