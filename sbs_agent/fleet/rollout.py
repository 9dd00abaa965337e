"""Changing a fleet's tables: all check the file, a few may try it, and then all take it or none keeps it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from sbs_agent.errors import InputError
from sbs_agent.fleet.agents import Agents, RepliesByAgent, failures, replies
from sbs_agent.fleet.canary import BLOCKS, LEAST_REQUESTS, CanaryLead, Watch, polling
from sbs_agent.tables import Tables
from sbs_agent.wire.messages import Check, Rollback, Status, Swap

SETTLING_BLOCKS = 3  # After a swap, in which the disks are rearranged.


@dataclass
class Rollout:
    """How it ended. `cells` has each living agent's digest, and `failed` what went wrong with any agent."""

    tables: str
    rolled_back: str | None = None  # Why.
    canary: CanaryLead | None = None
    warnings: dict[str, list[str]] = field(default_factory=dict)
    cells: dict[str, str] = field(default_factory=dict)
    failed: dict[str, str] = field(default_factory=dict)


class FleetSwap:
    """`say` is told of each step."""

    def __init__(self, agents: Agents, tables: Tables, say: Callable[[str], None]) -> None:
        self._agents = agents
        self._tables = tables
        self._say = say
        self._result = Rollout(tables.digest)
        self._before: dict[str, str] = {}
        self._sent: list[str] = []

    def run(self, force: bool, canaries: int, canary_ticks: int) -> Rollout:
        """Raises `InputError` only while no agent has changed."""
        result = self._result
        due = self._check(force)
        first = _spread(due, canaries)
        if canaries and due:
            if len(first) == len(self._before):
                raise InputError(f"--canary {canaries} leaves no other cell to compare with")
            watch = Watch(polling(self._agents, list(self._before)), first, canary_ticks)
            self._say(f"Measuring {', '.join(first)} against the other cells, before the swap")
            self._say(f"This waits for {BLOCKS * LEAST_REQUESTS:,} requests or more there. Ctrl-C stops it")
            before = watch.measure()
        try:
            if canaries and due and self._swap(first):
                self._say("Measuring them on the new tables")
                self._judge(watch, before)
            if not result.rolled_back:
                self._swap([name for name in due if name not in first])
        except BaseException:  # Ctrl-C must not leave the fleet split.
            result.rolled_back = "the swap was interrupted"
            raise
        finally:
            if result.rolled_back:
                self._note(self._agents.ask_all(Rollback(result.tables), self._sent))
        self._verify()
        return result

    def _check(self, force: bool) -> list[str]:
        """The agents that answer, and are not on these tables yet."""
        answers = self._agents.ask_all(Check(self._tables.data))
        for name, failure in failures(answers).items():
            if isinstance(failure, InputError):
                raise InputError(f"nothing was swapped, since {name} refuses the file: {failure}")
        self._note(answers)
        self._before = {name: reply["active"] for name, reply in replies(answers).items()}
        due = [name for name, digest in self._before.items() if digest != self._tables.digest]
        warnings = self._result.warnings
        warnings |= {
            name: reply["warnings"]
            for name, reply in replies(answers).items()
            if name in due and reply["warnings"]
        }
        if warnings and not force:
            name = next(iter(warnings))
            who = name + (f" and {len(warnings) - 1} more" if len(warnings) > 1 else "")
            raise InputError(
                f"nothing was swapped. On {who}: {'; '.join(warnings[name])}. To go ahead, give --force"
            )
        return due

    def _swap(self, names: Sequence[str]) -> bool:
        self._sent += names
        answers = self._agents.ask_all(Swap(self._tables.data), names)
        self._note(answers)
        for name, failure in failures(answers).items():
            if isinstance(failure, InputError):
                self._result.rolled_back = f"{name} could not take the tables"
        return not self._result.rolled_back

    def _judge(self, watch: Watch, before: list[float]) -> None:
        try:
            self._result.canary = verdict = CanaryLead.of(before, watch.measure(SETTLING_BLOCKS))
        except InputError as error:
            self._result.rolled_back = str(error)
        else:
            self._result.rolled_back = str(verdict) if verdict.fell else None

    def _verify(self) -> None:
        """An agent may have restarted meanwhile, so ask again."""
        result = self._result
        answers = self._agents.ask_all(Status(), self._before)
        self._note(answers)
        result.cells = {name: status["tables"] for name, status in replies(answers).items()}
        for name, digest in result.cells.items():
            if digest != (self._before[name] if result.rolled_back else result.tables):
                result.failed[name] = f"it is on the tables {digest[:12]}" + (
                    f": {result.failed[name]}" if name in result.failed else ""
                )
            elif not result.rolled_back:
                result.failed.pop(name, None)

    def _note(self, answers: RepliesByAgent) -> None:
        for name, failure in failures(answers).items():
            self._result.failed.setdefault(name, str(failure))


def _spread(names: Sequence[str], count: int) -> list[str]:
    """Evenly through the list, in which neighbours tend to stand together."""
    count = min(count, len(names))
    return [names[place * len(names) // count] for place in range(count)]
