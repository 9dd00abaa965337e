"""Answering messages. Whatever one holds, it is applied whole or refused."""

import asyncio
import time
from collections.abc import Callable, Sequence

from sbs_agent.control.controller import Controller
from sbs_agent.control.misfits import gist
from sbs_agent.control.observations import (
    MAX_ANNOUNCED,
    MAX_LIST_LENGTH,
    MAX_SHARED,
    Announcement,
    Counts,
    Decision,
    Query,
    Report,
    Requests,
    Share,
    Tick,
)
from sbs_agent.control.settings import described
from sbs_agent.errors import InputError
from sbs_agent.ids import MAX_ID_LENGTH
from sbs_agent.service.clock import Clock
from sbs_agent.service.host import Host, corrected
from sbs_agent.service.monitor import Monitor
from sbs_agent.service.staleness import Staleness
from sbs_agent.service.swap import Swapper
from sbs_agent.tables import Tables
from sbs_agent.wire import codec
from sbs_agent.wire.codec import Fields
from sbs_agent.wire.messages import Check, Envelope, Rollback, Status, Swap

MAX_SENDERS = 1024
MAX_WAITING_SWAPS = 16
DOUBT_EVERY = 16  # Ticks.
_OWN_CLOCK = "this agent keeps its own clock: send `report`, not `tick`"

Send = Callable[[bytes], None]


class Dispatcher:
    def __init__(
        self, controller: Controller, swapper: Swapper, monitor: Monitor, staleness: Staleness
    ) -> None:
        self._controller = controller
        self._swapper = swapper
        self._monitor = monitor
        self.staleness = staleness
        self._change_warning: list[str] = []
        self._logged_doubts: set[str] = set()
        self.clock: Clock | None = None
        self.host: Host | None = None
        self.publish: Callable[[Decision], None] = lambda decision: None
        self.subscribers = 0
        self._shared = Counts((), ())  # The last reply to `share`, for a resend.
        self.revision = 0  # Rises with each message that changes what a save would hold.
        self.swaps: dict[tuple[object, int | None], asyncio.Task[Fields]] = {}

    def handle(self, frames: list[memoryview], send: Send | None, is_admin: Callable[[], bool]) -> None:
        """Apply one message. `send` is None for one that came by subscription."""
        reply = send
        try:
            if len(frames) != 1:
                raise InputError("a message must be one frame", "malformed")
            fields = codec.unpack(frames[0])
            reply = None if fields.get("reply") is False else send
            envelope, message = codec.parse(fields)
            reply = send if envelope.reply else None
            if send is None and not isinstance(message, Requests | Report):
                raise InputError("a subscription carries only `requests`, `report` and `tick`", "forbidden")
            if isinstance(message, Tick) and self.clock and send:
                raise InputError(_OWN_CLOCK, "own_clock")
            if isinstance(message, Swap | Check | Rollback):
                if not is_admin():
                    raise InputError(f"only an admin key may send `{envelope.type}`", "forbidden")
                self._change_tables(envelope, message, reply)
                return
            answer = self._answer(envelope, message)
            if reply:
                reply(codec.encode_reply(envelope.type, answer))
        except Exception as error:
            self._refuse(error, reply)

    def switch(self, tables: Tables) -> None:
        """Hand the controller new tables, however they came, and say what is doubtful about them."""
        self._change_warning = _change_of_objective(self._controller.tables, tables)
        self._controller.swap(tables)
        self._logged_doubts.clear()
        self.log_doubts(self._change_warning)

    def log_doubts(self, others: Sequence[str] = ()) -> None:
        """Log each doubt about the active tables once, however its figures move."""
        tables = self._controller.tables
        for warning in (*others, *self._controller.misfits(tables)):
            if gist(warning) not in self._logged_doubts:
                self._logged_doubts.add(gist(warning))
                self._monitor.log.warning("doubtful tables", reason=warning, tables=tables.digest)

    def announce(self, decision: Decision) -> None:
        """Publish a new decision. Now and then, and most often at the start, look at the tables again."""
        self.publish(decision)
        ticks = int(self._monitor.counters["ticks"])
        if ticks.bit_count() == 1 or ticks % DOUBT_EVERY == 0:
            self.log_doubts()

    def status(self) -> Fields:
        controller = self._controller
        previous = self._swapper.previous
        used, capacity = controller.disk
        traffic = controller.traffic
        if self.host:
            traffic = corrected(traffic, self.host, controller.tables.cells_in_range)
        return {
            "tables": controller.tables.digest,
            "objective": controller.tables.header.objective,
            "previous_tables": previous.digest if previous else None,
            "last_refused_swap": self._swapper.last_refused,
            "seq": controller.seq,
            "tracked": controller.tracked,
            "announced": controller.announced,
            "disk_used_bytes": used,
            "disk_capacity_bytes": capacity,
            "tick_age": self.staleness.age,
            "stale": self.clock.stale if self.clock else self.staleness.stale,
            "traffic": traffic,
            "warnings": controller.misfits(controller.tables),
            "settings": described(controller.settings, controller.tables),
            "unit": controller.unit,
            "nominal_rate": controller.tables.header.rate,
            "subscribers": self.subscribers,
            # msgpack has no integers past 64 bits.
            "counters": {name: n if n < 2**63 else float(n) for name, n in self._monitor.counters.items()},
            "limits": {
                "message_bytes": codec.MAX_MESSAGE_BYTES,
                "nesting": codec.MAX_NESTING,
                "list_length": MAX_LIST_LENGTH,
                "shared_contents": MAX_SHARED,
                "announced": MAX_ANNOUNCED,
                "id_length": MAX_ID_LENGTH,
                "tracked": controller.settings.max_tracked,
            },
        }

    def _answer(
        self, envelope: Envelope, message: Requests | Report | Query | Status | Share | Counts | Announcement
    ) -> Fields:
        repeated = self._is_repeat(envelope)
        answer: Fields = {}
        if isinstance(message, Query):
            answer = codec.fields_of(self._controller.query(message.ids))
        elif isinstance(message, Status):
            answer = self.status()
        elif isinstance(message, Share):
            if not repeated:
                counts = self._controller.share(message.limit)
                self._shared = self.host.with_paths(counts) if self.host else counts
            answer = codec.fields_of(self._shared)
        elif isinstance(message, Counts):
            if not repeated:
                self._controller.observe_fleet(message)
                if self.host:
                    self.host.learn_paths(message)
                self._monitor.counters["fleet_updates"] += 1
        elif isinstance(message, Announcement):
            answer = {"accepted": len(message.ids)}
            if not repeated:
                self.expect(message)
        elif isinstance(message, Requests):
            answer = {"accepted": message.total}
            if not repeated:
                self._controller.observe(message)
                self._count(message)
        elif isinstance(message, Tick) and not self.clock:
            answer = codec.fields_of(self.tick(message, repeated))
        elif not repeated:
            self._controller.report(message)
            self._count(message.requests)
            if self.clock:
                self.clock.note_report()
        self._note_number(envelope)
        return answer

    def expect(self, announcement: Announcement) -> None:
        self._controller.expect(announcement)
        self.revision += 1

    def tick(self, tick: Tick, repeated: bool = False) -> Decision:
        if self.clock:
            raise InputError(_OWN_CLOCK, "own_clock")
        started = time.perf_counter()
        controller = self._controller
        is_last = tick.seq == controller.seq and tick.run in (None, controller.run)
        if repeated and not is_last:
            raise InputError("this `number` was used before, and not for the last tick", "stale_seq")
        decision = controller.tick(tick)
        if not is_last:
            self._monitor.time_tick(time.perf_counter() - started)
            self._monitor.counters["ticks"] += 1
            self.staleness.note_decision(tick.dt)
            self._count(tick.requests)
            self.announce(decision)
        return decision

    def _count(self, requests: Requests | None) -> None:
        self.revision += 1
        self._monitor.counters["requests"] += requests.total if requests else 0

    def _change_tables(
        self, envelope: Envelope, message: Swap | Check | Rollback, reply: Send | None
    ) -> None:
        """Runs beside the ticks. A resend joins the change that it repeats."""
        name = object() if envelope.sender is None else envelope.sender, envelope.number

        async def change(repeated: bool) -> Fields:
            try:
                if isinstance(message, Check):
                    tables = await self._swapper.check(message.tables)
                    active = self._controller.tables
                    warnings = _change_of_objective(active, tables) + self._controller.misfits(tables)
                    return {"tables": tables.digest, "active": active.digest, "warnings": warnings}
                if repeated:
                    digest = self._swapper.active.digest
                elif isinstance(message, Swap):
                    digest = await self._swapper.swap(message.tables, "message")
                else:
                    digest = await self._swapper.rollback(message.away_from)
                self._note_number(envelope)
                warnings = self._change_warning + self._controller.misfits(self._controller.tables)
                return {"tables": digest, **({"warnings": warnings} if warnings else {})}
            finally:
                del self.swaps[name]

        def answer(done: asyncio.Task[Fields]) -> None:
            if done.cancelled():
                return
            if error := done.exception():
                self._refuse(error, reply)
            elif reply:
                reply(codec.encode_reply(envelope.type, done.result()))

        if name not in self.swaps:
            if len(self.swaps) >= MAX_WAITING_SWAPS:
                raise InputError(f"{MAX_WAITING_SWAPS} swaps are waiting already: try again", "busy")
            # Judged now: by the time the task runs, the sender's later messages may have overtaken it.
            self.swaps[name] = asyncio.create_task(change(self._is_repeat(envelope)))
        self.swaps[name].add_done_callback(answer)

    def _is_repeat(self, envelope: Envelope) -> bool:
        if envelope.sender is None or envelope.number is None:
            return False
        repeated = envelope.number <= self._controller.marks.get(envelope.sender, -1)
        self._monitor.counters["repeats"] += repeated
        return repeated

    def _note_number(self, envelope: Envelope) -> None:
        if envelope.sender is None or envelope.number is None:
            return
        self.revision += 1
        senders = self._controller.marks
        last = senders.pop(envelope.sender, envelope.number)
        senders[envelope.sender] = max(last, envelope.number)
        if gap := range(last + 1, envelope.number):
            waiting = [name for name in self.swaps if name[0] == envelope.sender and name[1] in gap]
            self._monitor.counters["lost_messages"] += gap.stop - gap.start - len(waiting)
        if len(senders) > MAX_SENDERS:
            del senders[next(iter(senders))]

    def _refuse(self, error: BaseException, reply: Send | None) -> None:
        refusal = self._monitor.as_refusal(error)
        self._monitor.refuse(refusal)
        if reply:
            reply(codec.encode_error(refusal))


def _change_of_objective(old: Tables, new: Tables) -> list[str]:
    before, after = old.header.objective, new.header.objective
    return [f"the objective changes from `{before}` to `{after}`"] * (before != after)
