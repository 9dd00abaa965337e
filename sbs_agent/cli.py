"""`sbs-agent`: run an agent, and operate a running one."""

import asyncio
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from sbs_agent.client import Client
from sbs_agent.control.settings import Settings
from sbs_agent.errors import InputError
from sbs_agent.fleet import commands
from sbs_agent.fleet.commands import Key, ServerKey, Timeout
from sbs_agent.service import process
from sbs_agent.service.agent import Agent
from sbs_agent.service.options import Options
from sbs_agent.ui import console
from sbs_agent.ui.console import JsonFlag, LogFormat
from sbs_agent.ui.log_flags import (
    ClientColumn,
    ContentColumn,
    IgnoreParameterFlag,
    IgnoreQueryFlag,
    MethodColumn,
    PatternFlag,
    SizeColumn,
    StatusColumn,
    TimeColumn,
    ignored,
)
from sbs_agent.wire import keys
from sbs_agent.wire.messages import DEFAULT_ENDPOINT

app = console.command_group("Run and operate the caching agent of one small base station.")
_SETTINGS = Settings()

Connect = Annotated[
    list[str] | None, Option(metavar="ENDPOINT", help=f"The agent's address.  [default: {DEFAULT_ENDPOINT}]")
]


@app.command(epilog=console.example("sbs-agent run --tables tables.npz --keeps-misses --state state"))
def run(
    tables: Annotated[
        Path, Option(help="The table file, from `sbs-precompute solve`. Replacing it swaps the tables.")
    ],
    bind: Annotated[
        str, Option(metavar="ENDPOINT", help="The ZeroMQ address at which to answer messages.")
    ] = DEFAULT_ENDPOINT,
    keeps_misses: Annotated[
        bool, Option("--keeps-misses", help="The cell stores what it fetches for a miss, as most caches do.")
    ] = False,
    overwrites: Annotated[
        bool,
        Option(
            "--overwrites", help="The cell keeps its misses, and deletes nothing until it needs the space."
        ),
    ] = False,
    prefetch_price: console.PriceFlag = "1",
    period: Annotated[
        float | None,
        console.seconds_option("How long the horizon of `paper` tables lasts.  [default: their own, or 1s]"),
    ] = None,
    no_forgetting: Annotated[
        bool,
        Option("--no-forgetting", help="Let no request fade from the long-term counts, as in the paper."),
    ] = False,
    max_tracked: Annotated[
        int, Option(help="The most contents whose popularity is tracked.")
    ] = _SETTINGS.max_tracked,
    state: Annotated[
        Path | None,
        Option(metavar="DIR", help="Save what is learned here, and resume from it.  [default: save nothing]"),
    ] = None,
    save_every: Annotated[
        float, console.seconds_option("The time between saves to --state.")
    ] = Options.save_every,
    subscribe: Annotated[
        list[str] | None, Option(metavar="ENDPOINT", help="Also take messages from this ZeroMQ publisher.")
    ] = None,
    publish: Annotated[
        str | None, Option(metavar="ENDPOINT", help="Publish decisions at this ZeroMQ address.")
    ] = None,
    interval: Annotated[
        float | None,
        console.seconds_option("Decide so often, by the agent's own clock.  [default: when the cell asks]"),
    ] = None,
    stale_after: Annotated[
        float | None,
        console.seconds_option(
            "Stop deciding once the cell has been silent for so long.  [default: 3 intervals]"
        ),
    ] = None,
    key: Key = None,
    client_keys: Annotated[
        list[Path] | None, Option(help="The .key file of a client that may connect, or a folder of them.")
    ] = None,
    admin_keys: Annotated[
        list[Path] | None, Option(help="The .key file of a client that may also swap, or a folder of them.")
    ] = None,
    insecure: Annotated[bool, Option("--insecure", help="Allow other hosts in without keys.")] = False,
    metrics: Annotated[
        str | None, Option(metavar="[HOST:]PORT", help="Serve Prometheus metrics at this address.")
    ] = None,
    log_format: Annotated[LogFormat, Option(help="Write logs for people, or as JSON.")] = LogFormat.console,
    backhaul: console.BackhaulFlag = None,
) -> None:
    """Tell one cell what to prefetch and discard.

    The cell reports over ZeroMQ. SIGHUP reloads the tables, and SIGTERM stops the agent.
    """
    settings = Settings(
        keeps_misses=keeps_misses,
        overwrites=overwrites,
        prefetch_price=console.parse_price(prefetch_price),
        backhaul=console.parse_backhaul(backhaul),
        period=_SETTINGS.period if period is None else period,
        forgetting=not no_forgetting,
        max_tracked=max_tracked,
    )
    options = Options(
        bind=bind,
        subscribe=subscribe or (),
        publish=publish,
        interval=interval,
        stale_after=stale_after,
        state=state,
        save_every=save_every,
        key=key,
        client_keys=client_keys or (),
        admin_keys=admin_keys or (),
        insecure=insecure,
        metrics=metrics,
    )
    process.configure_logs(log_format is LogFormat.json)
    asyncio.run(process.serve(Agent(tables, settings, options)))


app.command(epilog=console.example("sbs-agent status --fleet plan/fleet.toml"))(commands.status)
app.command(epilog=console.example("sbs-agent swap new.npz --fleet plan/fleet.toml --canary 2"))(
    commands.swap
)
app.command(epilog=console.example("sbs-agent rollback --fleet plan/fleet.toml"))(commands.rollback)


@app.command(epilog=console.example("sbs-agent feed /var/log/nginx/access.log --follow --from-end"))
def feed(
    log: Annotated[str, Argument(help="An access log or trace, or - for standard input.")] = "-",
    follow: Annotated[
        bool, Option("--follow", help="Keep reading as the log grows, and keep trying if the agent is away.")
    ] = False,
    from_end: Annotated[
        bool, Option("--from-end", help="With --follow, skip what is there already.")
    ] = False,
    connect: Connect = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Timeout = 3.0,
    pattern: PatternFlag = None,
    time_column: TimeColumn = None,
    content_column: ContentColumn = None,
    client_column: ClientColumn = None,
    size_column: SizeColumn = None,
    status_column: StatusColumn = None,
    method_column: MethodColumn = None,
    ignore_query: IgnoreQueryFlag = False,
    ignore_parameter: IgnoreParameterFlag = None,
    as_json: JsonFlag = False,
) -> None:
    """Stream the requests in a log to an agent."""
    from sbs_agent import feeds  # A running agent reads no logs.

    class Announced(feeds.Skipped):
        """Following has no end at which to report, so say it at once, and then ever more rarely."""

        def add(self, line: int, reason: str) -> None:
            super().add(line, reason)
            if self.count.bit_count() == 1:
                console.warn(f"skipped line {line}: {reason} ({self.count:,} so far)")
            if self.count == 1:
                console.warn(self.advice)

        def warn(self, message: str) -> None:
            before = len(self.warnings)
            super().warn(message)
            if len(self.warnings) > before:
                console.warn(message)

    def announce_silence(resends: int) -> None:
        if resends.bit_count() == 1:
            console.warn(f"no answer from {endpoint} in {resends * timeout:g} s: still trying")

    endpoint, *others = connect or [DEFAULT_ENDPOINT]
    if others:
        raise InputError("a log is one cell's, so `feed` takes one --connect")
    if from_end and not follow:
        raise InputError("--from-end needs --follow")
    columns = feeds.Columns(
        time_column, content_column, client_column, size_column, None, status_column, method_column, pattern
    )
    skipped = Announced() if follow else feeds.Skipped()
    sent = 0
    patience: dict[str, Any] = {"retries": None, "on_resend": announce_silence} if follow else {}
    with Client(endpoint, timeout=timeout, key=key, server_key=server_key, **patience) as client:
        try:
            for batch in feeds.batches(
                log,
                columns,
                follow=follow,
                from_end=from_end,
                skipped=skipped,
                ignore_query=ignored(ignore_query, ignore_parameter),
            ):
                client.observe(batch)
                sent += len(batch.ids)
        except SystemExit:
            if not follow:  # A signal is how following ends.
                raise
    for problem in filter(None, [skipped.describe(), *(() if follow else skipped.warnings)]):
        console.warn(problem)
    console.print_result({"requests": sent, "skipped": skipped.count}, as_json)


@app.command(epilog=console.example("sbs-agent keygen admin"))
def keygen(
    name: Annotated[Path, Argument(help="Writes NAME.key and NAME.key_secret.")] = Path("sbs"),
    as_json: JsonFlag = False,
) -> None:
    """Make a key pair, with which agents and clients encrypt their messages."""
    public, secret = keys.generate(name)
    console.print_result({"public": str(public), "secret": str(secret)}, as_json)


app.command(epilog=console.example("sbs-agent hub --fleet plan/fleet.toml"))(commands.hub)


def main() -> None:
    console.run(app)
