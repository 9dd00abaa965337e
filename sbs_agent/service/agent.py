"""The agent: one controller behind its sockets."""

import asyncio
import secrets
from collections.abc import Callable, Coroutine, Iterable
from contextlib import ExitStack, suppress
from typing import Any, Self

import zmq

from sbs_agent.control.controller import Controller
from sbs_agent.control.observations import Announcement, Decision, Tick
from sbs_agent.control.settings import Settings
from sbs_agent.errors import InputError, require_extra
from sbs_agent.files import PathLike
from sbs_agent.service.clock import Clock
from sbs_agent.service.dispatcher import Dispatcher
from sbs_agent.service.host import Host
from sbs_agent.service.monitor import COUNTERS, Monitor
from sbs_agent.service.options import Options
from sbs_agent.service.sockets import Sockets
from sbs_agent.service.staleness import Staleness
from sbs_agent.service.state import StateFolder
from sbs_agent.service.swap import Swapper
from sbs_agent.tables import Tables
from sbs_agent.wire import codec

MAX_ADDRESS_BYTES = 1024


class Agent:
    """Serves one cell over ZeroMQ while its `async with` block runs.

    Entering raises `InputError` if the tables cannot be used, an address is taken, or another agent has the
    state folder.

    Args:
        tables: The tables, or the path of their file, which is then watched for changes.
        settings: How the cell works.
        options: Addresses, keys and the state folder.

    Example:
        async with Agent("tables.npz", options=Options(bind="ipc://cell.sock")) as agent:
            await agent.serve_forever()
    """

    endpoint: str
    """The bound address, with a port of `*` filled in."""

    lost_state = False
    """Whether the last save failed when the agent stopped, so that a restart knows less than it did."""

    def __init__(
        self, tables: Tables | PathLike, settings: Settings | None = None, options: Options | None = None
    ) -> None:
        self._source = tables
        self._settings = settings or Settings()
        self._options = options or Options()
        self._monitor = Monitor("sbs_agent", COUNTERS)
        self._run = secrets.token_hex(8)
        self._host_metrics: Callable[[], Iterable[Any]] = tuple

    async def __aenter__(self) -> Self:
        self._tasks: list[asyncio.Task[None]] = []
        self._stopping = asyncio.Event()
        self._failure: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        with ExitStack() as stack:
            await asyncio.to_thread(self._load, stack)
            self._open(stack)
            self._stack = stack.pop_all()
        self._start(self._swapper.watch())
        if clock := self._dispatcher.clock:
            self._start(clock.run(self._controller, self._dispatcher.staleness, self._dispatcher.announce))
        self._saver = self._start(self._keep_saving())
        self._monitor.log.info("agent started", endpoint=self.endpoint, tables=self._controller.tables.digest)
        self._dispatcher.log_doubts()
        return self

    async def __aexit__(self, *_: object) -> None:
        with self._stack:
            self._sockets.stop_reading()  # Whatever was acknowledged must be in the last save.
            await self._swapper.close()
            self._stopping.set()
            tasks = [*self._tasks, *self._dispatcher.swaps.values()]
            for task in tasks:
                if task is not self._saver:
                    task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
        self._monitor.log.info("agent stopped")

    async def serve_forever(self) -> None:
        """Wait until cancelled. Raises if one of the agent's own tasks fails."""
        await asyncio.shield(self._failure)

    @property
    def tables(self) -> Tables:
        """The active tables."""
        return self._controller.tables

    def tick(self, tick: Tick) -> Decision:
        """Decide for a cell in this process, as for a `tick` message. Call it on the agent's event loop.

        Raises `InputError` for a `seq` that is older than the last, or if the agent keeps its own clock.
        """
        return self._dispatcher.tick(tick)

    def expect(self, announcement: Announcement) -> None:
        """Announce demand, as an `expect` message does. Call it on the agent's event loop."""
        self._dispatcher.expect(announcement)

    def attach(self, host: Host, metrics: Callable[[], Iterable[Any]] = tuple) -> None:
        """Let a cell in this process exchange paths with the fleet, and report what it really prefetched.

        `metrics` returns the cell's own Prometheus metrics, which are served with the agent's.
        """
        self._dispatcher.host = host
        self._host_metrics = metrics

    def status(self) -> dict[str, Any]:
        """The agent's tables, saving, counters and limits, under the keys in docs/reference/protocol.md."""
        return self._dispatcher.status()

    async def swap(self, tables: Tables) -> str:
        """Make these tables the active ones, and return their digest."""
        return await asyncio.shield(self._swapper.swap(tables.data, "call"))

    async def rollback(self) -> str:
        """Go back to the tables before the last swap, and return their digest. `InputError` if none."""
        return await asyncio.shield(self._swapper.rollback())

    async def reload(self) -> str:
        """Return to the tables that the agent was started with, reading their file again."""
        return await asyncio.shield(self._swapper.reload())

    def _load(self, stack: ExitStack) -> None:
        state = self._options.state
        self._folder = StateFolder(state, self._monitor, stack) if state else None
        self._swapper = Swapper(self._source, self._folder, self._monitor)
        saved = self._folder and self._folder.load_controller(self._swapper.active, self._settings)
        self._controller = saved or Controller(self._swapper.active, self._settings)
        staleness = Staleness(self._options.stale_after)
        self._dispatcher = Dispatcher(self._controller, self._swapper, self._monitor, staleness)
        self._swapper.on_switch = self._dispatcher.switch

    def _open(self, stack: ExitStack) -> None:
        options = self._options
        dispatcher = self._dispatcher
        if options.interval:
            dispatcher.clock = Clock(options.interval, options.stale_after, self._monitor)
        if options.metrics:
            require_extra("prometheus_client", "metrics", "--metrics")
            from sbs_agent.service import metrics

            collects = metrics.of_agent(self._monitor, self.status), lambda: self._host_metrics()
            stack.enter_context(metrics.serving(options.metrics_address, self._monitor, *collects))
        self._sockets = Sockets(options, self._monitor, stack)
        if options.publish:
            self._publisher = self._sockets.publish(options.publish, self._on_subscriber)
            dispatcher.publish = self._publish
        for endpoint in options.subscribe:
            self._sockets.subscribe(endpoint, self._on_published)
        self._router = self._sockets.serve(options.bind, self._on_request)
        self.endpoint = self._router.socket.get_string(zmq.LAST_ENDPOINT)

    def _start(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        def check(task: asyncio.Task[None]) -> None:
            if not task.cancelled() and (error := task.exception()) and not self._failure.done():
                self._monitor.log.error("internal error", exc_info=error)
                self._failure.set_exception(error)

        self._tasks.append(task := asyncio.create_task(work))
        task.add_done_callback(check)
        return task

    def _on_request(self, frames: list[zmq.Frame]) -> None:
        # REQ clients put an empty frame between the return address and the message.
        end = next((n for n in range(1, len(frames) - 1) if not len(frames[n])), 0) + 1
        if sum(map(len, frames[:end])) > MAX_ADDRESS_BYTES:
            end = 1  # No address but extra frames, which are refused and not sent back.
        address = [frame.bytes for frame in frames[:end]]

        def send(reply: bytes) -> None:
            self._monitor.counters["dropped_replies"] += not self._router.reply(address, reply)

        body = [frame.buffer for frame in frames[end:]]
        self._dispatcher.handle(body, send, lambda: self._sockets.is_admin(frames[-1]))

    def _on_published(self, frames: list[zmq.Frame]) -> None:
        self._dispatcher.handle([frame.buffer for frame in frames], None, lambda: False)

    def _on_subscriber(self, frames: list[zmq.Frame]) -> None:
        self._dispatcher.subscribers += {b"\1": 1, b"\0": -1}.get(frames[0].bytes[:1], 0)

    def _publish(self, decision: Decision) -> None:
        fields = {**codec.fields_of(decision), "run": self._run, "time": self._controller.time}
        frames = [codec.encode_reply("tick", fields)]
        if not self._publisher.send(frames):
            # Refusing to drop showed the stall; now drop, so that the other subscribers are served.
            self._monitor.counters["subscriber_stalls"] += 1
            self._publisher.socket.xpub_nodrop = 0
            self._publisher.send(frames)
            self._publisher.socket.xpub_nodrop = 1

    async def _keep_saving(self) -> None:
        """Save whenever something has changed, and once more when stopping."""
        counters = self._monitor.counters
        saved = (0.0, 0)
        last_time = False
        while self._folder and not last_time:
            with suppress(TimeoutError):
                last_time = await asyncio.wait_for(self._stopping.wait(), self._options.save_every)
            progress = counters["ticks"], self._dispatcher.revision
            if progress == saved:
                continue
            try:
                await asyncio.to_thread(self._folder.save_tracker, self._controller.snapshot())
                saved = progress
                counters["saves"] += 1
            except InputError as error:
                counters["failed_saves"] += 1
                self.lost_state = last_time
                self._monitor.log.error("state not saved", reason=str(error))
