"""`sbs-emulate live`: emulate the base stations for agents that are already running."""

import heapq
import queue
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from operator import itemgetter
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from precompute.flags import (
    CapacityFlag,
    LayoutFlag,
    RadiusFlag,
    UnitSizesFlag,
    chosen_layout,
    counts_bytes,
    parse_capacity,
)
from precompute.topology.layout import Layout, cell_names
from sbs_agent import Decision, InputError, units
from sbs_agent.feeds import Columns, Skipped
from sbs_agent.feeds.batching import blocks
from sbs_agent.feeds.logs import Logs
from sbs_agent.feeds.records import Record
from sbs_agent.fleet.agents import Agents, failures, replies
from sbs_agent.fleet.commands import Connect, Key, ServerKey
from sbs_agent.fleet.file import Fleet
from sbs_agent.ui import console
from sbs_agent.ui.console import JsonFlag, seconds_option
from sbs_agent.ui.log_flags import (
    ClientColumn,
    ContentColumn,
    MethodColumn,
    PatternFlag,
    SizeColumn,
    StatusColumn,
    TimeColumn,
)
from sbs_agent.wire.connection import Reply
from sbs_agent.wire.messages import DEFAULT_ENDPOINT, Status
from sbs_emulator.commands.reading import assumed, say_what_was_read
from sbs_emulator.commands.replay import DELIVERY_HELP, ProbeFlag
from sbs_emulator.policies.controller.mfg import MeanField, StripedMeanField
from sbs_emulator.policies.controller.remote import RemoteDeciders
from sbs_emulator.reports.results import Results
from sbs_emulator.scenario import Delivery, Interval, Rules, Scenario
from sbs_emulator.scoring import Scorer, play, total
from sbs_emulator.workload.demand import parse_demand
from sbs_emulator.workload.seating import Seating

# The demand model's day then takes a quarter of an hour, with about a decision a second.
DEMAND_SPEED = 100.0
SHOW_SECONDS = 2.0
WAITING_BLOCKS = 16
SHOWN = 2  # How many contents a printed decision names.


def live(
    fleet: Annotated[Path | None, Option(help="The fleet file, whose agents are running.")] = None,
    trace: Annotated[
        Path | None, Argument(help="A trace or access log.  [default: the demand model]")
    ] = None,
    layout: LayoutFlag = None,
    radius: RadiusFlag = None,
    speed: Annotated[
        float | None,
        Option(
            min=0,
            help="How many times faster than real time to play. 0 does not wait.  "
            f"[default: 1, or {DEMAND_SPEED:g} with no trace]",
        ),
    ] = None,
    follow: Annotated[bool, Option("--follow", help="Play what is added to the log, until Ctrl-C.")] = False,
    interval: Annotated[float, seconds_option("With --follow, the time between decisions.")] = 1.0,
    intervals: Annotated[
        int, Option(min=1, max=10**6, help="Without --follow, how many decisions are made over the trace.")
    ] = 1000,
    capacity: CapacityFlag = None,
    unit_sizes: UnitSizesFlag = None,
    delivery: Annotated[Delivery, Option(help=DELIVERY_HELP)] = Delivery.CODED,
    demand: Annotated[
        str | None, Option(help="Settings of the made-up demand, as in kind=news,seed=1.")
    ] = None,
    key: Key = None,
    server_key: ServerKey = None,
    timeout: Annotated[float, seconds_option("How long to wait for an agent, on each of two tries.")] = 2.5,
    pattern: PatternFlag = None,
    time_column: TimeColumn = None,
    content_column: ContentColumn = None,
    client_column: ClientColumn = None,
    size_column: SizeColumn = None,
    status_column: StatusColumn = None,
    method_column: MethodColumn = None,
    as_json: JsonFlag = False,
    connect: Connect = None,
    probe: ProbeFlag = None,
    show_every: Annotated[
        int | None, Option(min=1, metavar="N", help="Print every Nth decision of the first cell.")
    ] = None,
) -> None:
    """Play the base stations beside running agents.

    The cells follow the agents' --keeps-misses and --overwrites settings.
    """
    (amount, share), cells = parse_capacity(capacity), chosen_layout(layout, radius)
    if trace and demand is not None:
        raise InputError("give a trace or --demand, not both")
    if trace and probe is not None:
        raise InputError("--probe needs made-up demand: a log does not say what its true popularity was")
    if follow and not (trace and amount is not None):
        raise InputError("--follow needs a log, and --capacity as an amount: its contents are not known yet")
    columns = Columns(
        time_column, content_column, client_column, size_column, None, status_column, method_column, pattern
    )
    real_sizes = counts_bytes(amount, unit_sizes)
    with Agents(_endpoints(fleet, connect, cells), timeout, 2, key, server_key, watches=True) as agents:
        write = console.say if as_json else partial(print, flush=True)
        show = partial(_show_decision, show_every, write) if show_every else None
        deciders = RemoteDeciders(agents, console.say, show)
        status = _common_status(agents, deciders)
        settings = status["settings"]
        keeps_misses = settings["keeps_misses"]
        overwrites = settings["overwrites"]
        kind = StripedMeanField if delivery is Delivery.STRIPED else MeanField
        working = "overwrite on demand" if overwrites else "keep misses" if keeps_misses else "only prefetch"
        console.say(f"The cells {working}, as the agents expect.")
        if follow and trace and amount is not None:
            rules = Rules(
                cells,
                real_sizes=real_sizes,
                keeps_misses=keeps_misses,
                delivery=delivery,
                overwrites=overwrites,
                capacity=amount,
            )
            scorer = Scorer(rules, kind(rules, deciders, status["nominal_rate"]))
            added = blocks(trace, columns, follow=True, from_end=True, skipped=Skipped())
            return _follow(added, rules, scorer, units.check_interval("--interval", interval), as_json)
        scenario = Scenario(
            source := Logs([trace], columns) if trace else parse_demand(demand).on(cells),
            cells,
            capacity=amount,
            share=share,
            real_sizes=real_sizes,
            keeps_misses=keeps_misses,
            delivery=delivery,
            overwrites=overwrites,
            intervals=intervals,
            probe=probe,
        )
        say_what_was_read(source, scenario)
        policy = kind(scenario, deciders, status["nominal_rate"])
        scorer = Scorer(scenario, policy)
        speed = speed if speed is not None else 1.0 if trace else DEMAND_SPEED
        score = play(scenario, scorer, _Pacer(scorer, scenario.dt / speed if speed else 0.0))
        warnings = policy.warnings()
    for warning in warnings:
        console.warn(warning)
    name = console.printable(trace.name) if trace else "the demand model"
    results = Results(name, scenario, {"mfg": score}, warnings=warnings, assumed=assumed(source, scenario))
    if as_json:
        return console.print_json({**results.summary(), "lost_ticks": deciders.lost_ticks})
    print(
        results.setting(),
        "The table leaves out the first fifth, which warmed the disks.",
        sep="\n",
        end="\n\n",
    )
    return console.print_table(results.table())


def _show_decision(every: int, write: Callable[[str], None], decision: Decision) -> None:
    if decision.seq % every:
        return
    prefetch = decision.prefetch
    largest = heapq.nlargest(SHOWN, zip(prefetch.ids, prefetch.fractions, strict=True), key=itemgetter(1))
    parts = [f"{fraction:.1%} of {str(content)[:40]}" for content, fraction in largest]
    more = f" and {len(prefetch.ids) - SHOWN:,} more" * (len(prefetch.ids) > SHOWN)
    write(console.printable(f"decision {decision.seq}: prefetch {', '.join(parts) or 'nothing'}{more}"))


class _Pacer:
    """Called after each tick. It prints the saving now and then, and sleeps until the next tick is due."""

    def __init__(self, scorer: Scorer, seconds: float) -> None:
        self._timeline = scorer.timeline
        self._seconds = seconds
        self._due = self._shown = time.monotonic()
        self._first_unshown = 0

    def __call__(self, done: int, of: int | None = None) -> None:
        now = time.monotonic()
        if now - self._shown >= SHOW_SECONDS:
            lately = total(self._timeline[self._first_unshown :])
            in_all = total(self._timeline)
            saved = f"{lately.net_offload:.1%} lately" if lately.requests else "none lately"
            console.say(
                f"{done:,}{f' of {of:,}' if of else ''} requests. Saved {in_all.net_offload:.1%}, {saved}"
            )
            self._shown, self._first_unshown = now, len(self._timeline)
        self._due = max(self._due + self._seconds, now)  # Time lost to a dead agent is not made up in a rush.
        time.sleep(self._due - now)


def _follow(added: Iterator[list[Record]], rules: Rules, scorer: Scorer, dt: float, as_json: bool) -> None:
    waiting: queue.Queue[list[Record] | Exception] = queue.Queue(WAITING_BLOCKS)
    threading.Thread(target=_read, args=(added, waiting), daemon=True).start()
    pacer = _Pacer(scorer, 0.0)
    seating = Seating(rules.layout)
    row = 0
    console.exit_on(signal.SIGHUP)
    with suppress(SystemExit):  # A signal is how following ends.
        while True:
            due = time.monotonic() + dt
            while (left := due - time.monotonic()) > 0:
                with suppress(queue.Empty):
                    if isinstance(block := waiting.get(timeout=left), Exception):
                        raise block
                    for _, content, client, size, *_ in block:
                        size = rules.sizes.setdefault(content, size if size and rules.real_sizes else 1.0)
                        scorer.request([(content, size, size)], seating.cells_of(client, row))
                        row += 1
            scorer.begin(Interval(len(scorer.timeline), time.time(), dt, None, 1.0, None))
            pacer(row)
    whole = total(scorer.timeline)
    score = {"offload": whole.served / (whole.requested or 1.0), "net_offload": whole.net_offload}
    console.print_result({"requests": row, "contents": len(rules.sizes), "policies": {"mfg": score}}, as_json)


def _read(added: Iterator[list[Record]], waiting: "queue.Queue[list[Record] | Exception]") -> None:
    try:
        for block in added:
            waiting.put(block)
    except Exception as error:
        waiting.put(error)


def _endpoints(path: Path | None, connect: list[str] | None, layout: Layout) -> dict[str, str]:
    """Return the agents' endpoints in the order of the layout's cells.

    They are matched by name if the names agree. Otherwise they keep the order of the fleet file or the flags.
    """
    if path and connect:
        raise InputError("give --fleet or --connect, not both")
    if not path:
        listed = {endpoint: endpoint for endpoint in connect or [DEFAULT_ENDPOINT]}
        if len(listed) != layout.cells:
            raise InputError(
                f"each cell needs an agent of its own, and the layout has {layout.cells:,} where there are "
                f"{len(listed):,}: give --fleet, or one --connect for each cell"
            )
        return listed
    fleet = Fleet.load(path)
    if layout.cells != len(fleet.sites):
        raise InputError(
            f"{fleet.path} has {len(fleet.sites):,} cells and the layout {layout.cells:,}: "
            "give the --layout that it was planned from"
        )
    endpoints = fleet.endpoints
    names = cell_names(layout)
    return {name: endpoints[name] for name in names} if set(names) == set(endpoints) else endpoints


def _common_status(agents: Agents, deciders: RemoteDeciders) -> Reply:
    """Return one agent's status, after checking that all which reply run their cells the same way."""
    answers = agents.ask_all(Status())
    silent = failures(answers)
    statuses = list(replies(answers).values())
    if not statuses:
        raise next(iter(silent.values()))
    for name in silent:
        deciders.mark_down(name)
    if not all("settings" in status for status in statuses):
        raise InputError("an agent is of an earlier release, and does not say how its cell works")
    if (
        len({(status["settings"]["keeps_misses"], status["settings"]["overwrites"]) for status in statuses})
        > 1
    ):
        raise InputError("the agents differ in --keeps-misses or --overwrites: start them all alike")
    return statuses[0]
