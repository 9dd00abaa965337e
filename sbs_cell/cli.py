"""The `sbs-cell` command, which runs a caching cell or a gateway, or purges or prefetches URLs in a fleet.

This module checks the flags, and sets up signals and logging. `service` builds what is run.
"""

import asyncio
import gc
import socket
import time
from collections.abc import Coroutine
from contextlib import AbstractAsyncContextManager
from pathlib import Path
from typing import Annotated, TypeVar

import msgspec
from typer import Argument, Exit, Option
from yarl import URL

from sbs_agent import InputError, Options, units
from sbs_agent.fleet.agents import allow_many_files
from sbs_agent.fleet.file import PEER_TOKEN, PURGE_TOKEN, Fleet, Site
from sbs_agent.service import process
from sbs_agent.service.monitor import Monitor
from sbs_agent.ui import console
from sbs_agent.ui.console import JsonFlag, LogFormat
from sbs_agent.wire import endpoints
from sbs_agent.wire.messages import DEFAULT_ENDPOINT
from sbs_cell.http.targets import host_of, target_of
from sbs_cell.limits import DEFAULT_INTERVAL
from sbs_cell.memory import DEFAULT_BUDGET, LEAST_BUDGET, Memory
from sbs_cell.peers import purging
from sbs_cell.peers.connections import PeerConnections
from sbs_cell.peers.roster import Roster
from sbs_cell.service import (
    STATE_FOLDER,
    CellConfig,
    Listener,
    Running,
    running_cell,
    running_gateway,
)
from sbs_cell.serving.certificate import Certificate
from sbs_cell.source import FetchError
from sbs_cell.upstream.origins_file import OriginOptions

DEFAULT_LISTEN = "127.0.0.1:8080"
DEFAULT_MEMORY = f"{DEFAULT_BUDGET // 2**20}MiB"
SAVE_SECONDS = 60  # Saving 100,000 contents' counts delays hits for three times as long as a decision.

app = console.command_group("Cache an origin's content in cells, and gather it for players over HTTP.")

FleetFile = Annotated[Path, Option("--fleet", help="The fleet file, from `sbs-precompute plan`.")]
CertificateFile = Annotated[Path | None, Option(help="Serve TLS with this PEM certificate chain.")]
CertificateKey = Annotated[
    Path | None, Option(help="The certificate's private key, if that is in another file.")
]
Trusted = Annotated[
    Path | None,
    Option("--ca-file", help="Verify the origin and cells by these certificates, not the system's."),
]
AccessLogFile = Annotated[Path | None, Option(help="Append a line for each request, in Combined Log Format.")]
MemoryBudget = Annotated[
    str,
    Option(metavar="SIZE", help="The most memory for content, in bytes or as in 500MB."),
]
Metrics = Annotated[
    str | None, Option(metavar="[HOST:]PORT", help="Serve Prometheus metrics at this address.")
]
Logs = Annotated[LogFormat, Option(help="Write logs for people, or as JSON.")]

T = TypeVar("T")


@app.command(
    epilog=console.example("sbs-cell serve --origin https://media.example.org --store store --capacity 20GB")
)
def serve(
    *,
    origin: Annotated[
        str | None,
        Option(metavar="URL", help="The server whose content is cached. For several, use --origins."),
    ] = None,
    store: Annotated[Path, Option(metavar="DIR", help="Where content and the agent's state are kept.")],
    capacity: Annotated[str, Option(metavar="SIZE", help="The most bytes of content, as in 20GB.")],
    listen: Annotated[
        str | None,
        Option(
            metavar="HOST:PORT",
            help=f"Where to serve players.  [default: the cell's `url`, or {DEFAULT_LISTEN}]",
        ),
    ] = None,
    fleet: Annotated[Path | None, Option(help="The fleet file, from `sbs-precompute plan`.")] = None,
    name: Annotated[str | None, Option(help="Which of the fleet's cells this is.")] = None,
    tables: Annotated[
        Path | None, Option(help="The table file.  [default: tables.npz beside --fleet, or built in]")
    ] = None,
    interval: Annotated[
        float, console.seconds_option("The time between decisions on what to keep and prefetch.")
    ] = DEFAULT_INTERVAL,
    backhaul: console.BackhaulFlag = None,
    agent: Annotated[
        str | None,
        Option(
            metavar="ENDPOINT",
            help=f"Where the built-in agent answers `sbs-agent`.  "
            f"[default: the cell's `agent`, or {DEFAULT_ENDPOINT} if that is free]",
        ),
    ] = None,
    key: Annotated[
        Path | None,
        Option(help="The agent's .key_secret file from `sbs-agent keygen`, to encrypt its messages."),
    ] = None,
    client_keys: Annotated[
        list[Path] | None,
        Option(help="The .key file of a client that may reach the agent, or a folder of them."),
    ] = None,
    admin_keys: Annotated[
        list[Path] | None, Option(help="The .key file of a client that may also swap, or a folder of them.")
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Let other hosts reach the agent without keys.")
    ] = False,
    metrics: Metrics = None,
    certificate: CertificateFile = None,
    certificate_key: CertificateKey = None,
    trusted: Trusted = None,
    access_log: AccessLogFile = None,
    log_format: Logs = LogFormat.console,
    prefetch_price: console.PriceFlag = "1",
    origins: Annotated[
        Path | None, Option(metavar="FILE", help="A TOML file of origins by Host, and of rules by path.")
    ] = None,
    origin_host: Annotated[
        str | None, Option(metavar="HOST", help="The Host that --origin is sent.  [default: that of its URL]")
    ] = None,
    ignore_parameter: Annotated[
        list[str] | None,
        Option(
            metavar="A,B",
            help="Keep one copy for all values of these query parameters. "
            "The origin still checks each value.",
        ),
    ] = None,
    unchecked_parameter: Annotated[
        list[str] | None,
        Option(
            metavar="A,B",
            help="Keep one copy for all values of these parameters, and do not ask the origin. "
            "Never use it for tokens.",
        ),
    ] = None,
    memory: MemoryBudget = DEFAULT_MEMORY,
) -> None:
    """Run one HTTP cache, with the controller built in.

    It runs alone, or with --fleet and --name as one of a fleet. SIGHUP reloads its files, and SIGTERM stops
    it.
    """
    if (fleet is None) != (name is None):
        raise InputError("give both --fleet and --name, or neither for a lone cell")
    cells = Fleet.load(fleet) if fleet else None
    site = cells.named([name])[0] if cells and name is not None else None
    if site and not listen and URL(site.url).scheme == "https" and not certificate:
        raise InputError(f"the cell's `url` is {site.url}, so it needs --certificate")
    config = CellConfig(
        origins=OriginOptions(
            origin, origin_host, origins, _names(ignore_parameter), _names(unchecked_parameter)
        ),
        store=store,
        capacity=units.parse_size("--capacity", capacity),
        agent=Options(
            bind=agent or (site.agent if site else _default_endpoint()),
            state=store / STATE_FOLDER,
            save_every=SAVE_SECONDS,
            key=key,
            client_keys=client_keys or (),
            admin_keys=admin_keys or (),
            insecure=insecure,
            metrics=metrics,
        ),
        listener=_listener(
            listen or _address_of(site), certificate, certificate_key, trusted, access_log, memory
        ),
        tables=tables or (cells.tables_path if cells else None),
        interval=units.check_interval("--interval", interval),
        prefetch_price=console.parse_price(prefetch_price),
        backhaul=console.parse_backhaul(backhaul),
        fleet=cells,
        site=site,
    )
    _serve(running_cell(config), log_format)


@app.command(epilog=console.example("sbs-cell gateway --fleet plan/fleet.toml --cells north,east"))
def gateway(
    fleet: FleetFile,
    listen: Annotated[str, Option(metavar="HOST:PORT", help="Where to serve players.")] = DEFAULT_LISTEN,
    cells: Annotated[
        str | None, Option(help="The names of the cells in range, with commas between.  [default: all]")
    ] = None,
    trust_header: Annotated[
        bool, Option("--trust-header", help="Let a request's SBS-Cells field name those in range.")
    ] = False,
    certificate: CertificateFile = None,
    certificate_key: CertificateKey = None,
    trusted: Trusted = None,
    access_log: AccessLogFile = None,
    log_format: Logs = LogFormat.console,
    metrics: Metrics = None,
    insecure: Annotated[bool, Option("--insecure", help="Let other hosts read the metrics.")] = False,
    memory: MemoryBudget = DEFAULT_MEMORY,
) -> None:
    """Gather each response from the cells in range, until SIGTERM."""
    known = Fleet.load(fleet)
    names = None if cells is None else [name.strip() for name in cells.split(",")]
    listener = _listener(listen, certificate, certificate_key, trusted, access_log, memory)
    address = metrics and Options(metrics=metrics, insecure=insecure).metrics_address
    _serve(running_gateway(known, names, trust_header, listener, address), log_format)


@app.command(epilog=console.example("sbs-cell purge /news/today.mp4 --fleet plan/fleet.toml"))
def purge(
    url: Annotated[str, Argument(help="A URL as players ask for it, or its path and query.")],
    fleet: FleetFile,
    trusted: Trusted = None,
    as_json: JsonFlag = False,
) -> None:
    """Remove a URL from every cell. The exit status is 1 if any cell could not be reached."""
    known = Fleet.load(fleet)
    target = target_of(url)
    if target is None:
        raise InputError(f"give a URL, or a path that starts with /, not {url[:80]!r}")

    async def purge_all() -> purging.Purged:
        roster = Roster(PeerConnections(trusted, "", Memory(LEAST_BUDGET), Monitor("sbs_cell")))
        try:
            roster.follow(known, known.token(PEER_TOKEN))
            return await purging.purge(list(roster.clients.values()), target, host_of(url), token)
        except FetchError as error:
            culprit = fleet.with_name(PURGE_TOKEN) if error.status == 403 else url[:80]
            raise InputError(f"{culprit}: {error}") from None
        finally:
            await roster.connections.close()

    token = known.token(PURGE_TOKEN)
    process.configure_logs(as_json=False)
    result = _run(purge_all())
    if as_json:
        console.print_json(msgspec.to_builtins(result))
    else:
        count = len(result.purged)
        print(f"Purged from {count} cell{'s' * (count != 1)}; {len(result.absent)} did not have it.")
        for name, reason in result.failed.items():
            print(console.printable(f"Not purged from {name}: {reason}"))
    if result.failed:
        raise Exit(1)


@app.command(epilog=console.example("sbs-cell prefetch /film/master.m3u8 --fleet plan/fleet.toml --wait"))
def prefetch(
    fleet: FleetFile,
    urls: Annotated[
        list[str] | None, Argument(help="URLs as players ask for them, or their paths and queries.")
    ] = None,
    listed: Annotated[
        Path | None, Option("--list", metavar="FILE", help="A file with one more URL on each line.")
    ] = None,
    start: Annotated[
        str | None,
        Option(
            "--from",
            metavar="TIME",
            help="When the demand begins, as in 2027-01-09T20:00+01:00, 19:00 (UTC) or +2h.  [default: now]",
        ),
    ] = None,
    until: Annotated[
        str | None, Option(metavar="TIME", help="When it ends.  [default: it fades as the cells serve]")
    ] = None,
    renditions: Annotated[
        str,
        Option(
            metavar="A,B",
            help="Of a manifest: all, highest, lowest, a height such as 720p, or the best within 3Mbit.",
        ),
    ] = "all",
    accept_encoding: Annotated[
        list[str] | None,
        Option(metavar="VALUE", help="Also hold the variant for this Accept-Encoding; may be repeated."),
    ] = None,
    wait: Annotated[bool, Option("--wait", help="Return once every cell holds its part.")] = False,
    trusted: Trusted = None,
    as_json: JsonFlag = False,
) -> None:
    """Announce objects to every cell. An HLS or DASH manifest stands for its segments.

    The exit status is 1 if any URL or cell failed.
    """
    # A running cell need not load the manifest parsers.
    from sbs_cell.announce import command, inputs
    from sbs_cell.announce.renditions import Choice

    now = time.time()
    job = command.Job(
        inputs.urls_of(urls or [], listed),
        Choice(renditions),
        inputs.codings_of(accept_encoding or []),
        *inputs.period_of(start, until, now),
        wait,
    )
    known = Fleet.load(fleet)
    with console.progress_bar("Objects held") as progress:
        outcome = _run(command.announce(known, trusted, job, progress))
    if as_json:
        console.print_json(msgspec.to_builtins(outcome))
    else:
        for line in outcome.lines():
            print(console.printable(line))
    if outcome.failed or outcome.failed_cells:
        raise Exit(1)


def _address_of(site: Site | None) -> str:
    return f"{URL(site.url).host_subcomponent}:{URL(site.url).port}" if site else DEFAULT_LISTEN


def _default_endpoint() -> str:
    """Return the endpoint that `sbs-agent status` asks by default, if it is free.

    Otherwise the cell takes any port and logs it, so that a second lone cell can start.
    """
    try:
        socket.create_server(endpoints.host_and_port("", DEFAULT_ENDPOINT.removeprefix("tcp://"))).close()
    except OSError:
        return "tcp://127.0.0.1:*"
    return DEFAULT_ENDPOINT


def _names(lists: list[str] | None) -> frozenset[str]:
    return frozenset(filter(None, map(str.strip, ",".join(lists or ()).split(","))))


def _listener(
    address: str,
    chain: Path | None,
    key: Path | None,
    trusted: Path | None,
    access_log: Path | None,
    memory: str,
) -> Listener:
    if key and not chain:
        raise InputError("--certificate-key needs --certificate")
    if (budget := units.parse_size("--memory", memory)) < LEAST_BUDGET:
        raise InputError(f"--memory must be at least {LEAST_BUDGET // 2**20}MiB")
    host, port = endpoints.host_and_port("--listen", address)
    certificate = Certificate(chain, key) if chain else None
    return Listener(
        host=host, port=port, certificate=certificate, trusted=trusted, access_log=access_log, memory=budget
    )


def _serve(service: AbstractAsyncContextManager[Running], log_format: LogFormat) -> None:
    async def run() -> None:
        signals = process.Signals()
        gc.disable()  # Indexing a store makes many objects and no garbage.
        async with service as running:
            gc.freeze()
            gc.enable()
            await signals.wait(running.agent, running.reload)
        if running.agent and running.agent.lost_state:
            raise Exit(1)

    allow_many_files()
    process.configure_logs(log_format is LogFormat.json)
    _run(run())


def _run(work: Coroutine[None, None, T]) -> T:
    try:
        import uvloop
    except ImportError:
        return asyncio.run(work)
    return uvloop.run(work)


def main() -> None:
    console.run(app)
