"""Gets the emulated cells' decisions from running agents, for `sbs-emulate live`.

If an agent is down, only its own cell goes without decisions.
"""

import secrets
from collections.abc import Callable, Sequence

import msgspec
from msgspec.structs import replace

from sbs_agent import Decision, InputError, Storage, Tick
from sbs_agent.fleet.agents import Agents, RepliesByAgent, failures, replies
from sbs_agent.ids import ContentId
from sbs_agent.wire.messages import Status


class RemoteDeciders:
    """Sends each cell's tick to its agent. The agents' names must be in the order of the cells.

    `say` is given a message when an agent goes down or comes back. `show` is given each decision of the first
    agent.
    """

    def __init__(
        self, agents: Agents, say: Callable[[str], None], show: Callable[[Decision], None] | None = None
    ) -> None:
        self._show = show
        self._agents = agents
        self._say = say
        self._run = secrets.token_hex(8)
        # A tick reports only changes, so we keep each cell's full storage for an agent that missed some.
        self._held: dict[str, dict[ContentId, float]] = {name: {} for name in agents.names}
        self._sizes: dict[ContentId, float | None] = {}
        self.down: set[str] = set()
        self.lost_ticks = dict.fromkeys(agents.names, 0)

    def decide(self, ticks: Sequence[Tick]) -> list[Decision | None]:
        back = set(replies(self._agents.probe(self.down, Status())))
        for name in back:
            self._say(f"{name} is back")
        self.down -= back
        due = {}
        for name, tick in zip(self._held, ticks, strict=True):
            tick = replace(tick, prefetch_price=None)  # Each agent goes by its own --prefetch-price.
            self._mirror(self._held[name], tick.storage)
            for sized in (tick.storage, tick.requests):
                if sized and sized.sizes:
                    self._sizes.update(
                        pair for pair in zip(sized.ids, sized.sizes, strict=True) if pair[1] is not None
                    )
            if name not in self.down:
                due[name] = self._whole(name, tick) if name in back else replace(tick, run=self._run)
        answers: RepliesByAgent = self._agents.ask(due)
        if restarted := [
            name
            for name, failure in failures(answers).items()
            if getattr(failure, "code", "") == "no_storage"
        ]:
            answers |= self._agents.ask({name: self._whole(name, due[name]) for name in restarted})
        for name, failure in failures(answers).items():
            if isinstance(failure, InputError) and failure.code != "no_storage":
                raise InputError(f"{name} refused a tick: {failure}")
            self.mark_down(name)
        for name in self.down:
            self.lost_ticks[name] += 1
        answered = replies(answers)
        decisions = [
            msgspec.convert(answered[name], Decision) if name in answered else None for name in self._held
        ]
        if self._show and decisions[0]:
            self._show(decisions[0])
        return decisions

    def mark_down(self, name: str) -> None:
        self.down.add(name)
        self._say(f"{name} does not answer: its cell goes on with what it holds")

    def exchange(self) -> float:
        """Do nothing, because running agents exchange their counts through the hub."""
        return 0.0

    def warnings(self) -> list[list[str]]:
        answers = self._agents.ask({name: Status() for name in self._held if name not in self.down})
        return [status.get("warnings", []) for status in replies(answers).values()]

    def _whole(self, name: str, tick: Tick) -> Tick:
        """Return the tick with all that the cell holds in place of the latest changes."""
        held = self._held[name]
        storage = replace(
            tick.storage,
            ids=list(held),
            held=list(held.values()),
            sizes=list(map(self._sizes.get, held)),
            partial=False,
        )
        return replace(tick, run=self._run, storage=storage)

    @staticmethod
    def _mirror(held: dict[ContentId, float], storage: Storage) -> None:
        if not storage.partial:
            held.clear()
        for content, fraction in zip(storage.ids, storage.held, strict=True):
            if fraction:
                held[content] = fraction
            else:
                held.pop(content, None)
