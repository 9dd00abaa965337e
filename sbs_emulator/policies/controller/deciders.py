"""The interface through which emulated cells get their decisions, from controllers or from agents."""

from collections.abc import Sequence
from typing import Protocol

from sbs_agent import Client, Controller, Decision, Tick
from sbs_agent.fleet.counts import merged
from sbs_agent.wire.codec import encode_message


class Deciders(Protocol):
    """Makes the decisions for all the cells of a scenario."""

    def decide(self, ticks: Sequence[Tick]) -> Sequence[Decision | None]:
        """Return a decision for each cell's tick, or None for a cell that must go on without one."""

    def exchange(self) -> float:
        """Let the cells share their counts, and return the bytes of the messages."""

    def warnings(self) -> list[list[str]]:
        """For each cell whose controller can be reached, list the warnings that its tables do not fit."""


class InTurn:
    """Asks one decider after another. Each is a controller in this process, or the client of an agent."""

    def __init__(self, deciders: Sequence[Controller | Client]) -> None:
        self._deciders = deciders

    def decide(self, ticks: Sequence[Tick]) -> list[Decision]:
        return [decider.tick(tick) for decider, tick in zip(self._deciders, ticks, strict=True)]

    def warnings(self) -> list[list[str]]:
        return [
            decider.status()["warnings"] if isinstance(decider, Client) else decider.misfits(decider.tables)
            for decider in self._deciders
        ]

    def exchange(self) -> float:
        parts = [decider.share() for decider in self._deciders]
        fleet = merged(parts)
        for decider in self._deciders:
            decider.observe_fleet(fleet)
        return sum(len(encode_message(part)) for part in parts) + len(encode_message(fleet)) * len(parts)
