"""The hub's rounds: it adds up the agents' counts, hands them back, and keeps what the live page shows."""

import time
from collections import deque
from dataclasses import dataclass, field

import msgspec

from sbs_agent.control.observations import Counts, Share
from sbs_agent.errors import NoAnswerError
from sbs_agent.fleet.agents import Agents, Failure, replies
from sbs_agent.fleet.canary import traffic_between
from sbs_agent.fleet.counts import DEFAULT_LIMIT, merged
from sbs_agent.fleet.overview import Overview
from sbs_agent.ids import ContentId
from sbs_agent.wire.connection import Reply
from sbs_agent.wire.messages import Status

HISTORY = 120  # Rounds.
MOST_EVENTS = 50
TOP_CONTENTS = 10
# In one round from all agents together. A larger fleet sends fewer each, as its favourites stand out sooner.
MOST_IDS = 100_000
LEAST_IDS = 50


@dataclass
class History:
    """What is known of one cell. Each round adds its saving, or None, and whether its tables changed."""

    status: Reply | Failure = field(default_factory=NoAnswerError)
    last_heard: Reply | None = None
    history: deque[tuple[float | None, bool]] = field(default_factory=lambda: deque(maxlen=HISTORY))


class Hub:
    """It keeps nothing that matters: an agent that hears no more from it goes back to its own counts."""

    def __init__(self, agents: Agents) -> None:
        self._agents = agents
        self._limit = min(max(MOST_IDS // len(agents.names), LEAST_IDS), DEFAULT_LIMIT)
        self.records = {name: History() for name in agents.names}
        self.fleet: deque[tuple[float | None, bool]] = deque(maxlen=HISTORY)
        self.events: deque[tuple[float, str, str]] = deque(maxlen=MOST_EVENTS)
        self.top: list[tuple[ContentId, float]] = []
        self._living = agents.names

    def run_round(self) -> None:
        """Only an agent that has just died is waited for, and only once."""
        living = set(self._living)
        statuses = self._agents.ask_all(Status(), self._living)
        statuses |= self._agents.probe([name for name in self.records if name not in living], Status())
        self._living = list(replies(statuses))
        self._exchange()
        asked = saved = 0.0
        swapped = False
        for name, record in self.records.items():
            status = statuses.get(name, record.status)
            changed = self._note_events(name, record, status)
            more = None
            if isinstance(status, dict):
                more = record.last_heard and traffic_between(record.last_heard, status)
                record.last_heard = status
            more_asked, more_saved = more or (0.0, 0.0)
            lately = (
                status.get("traffic", {}).get("lately", {})
                if isinstance(status, dict) and not status["stale"]
                else {}
            )
            record.status = status
            record.history.append((lately.get("net_saving"), changed))
            asked = asked + more_asked
            saved = saved + more_saved
            swapped = swapped or changed
        self.fleet.append((saved / asked if asked else None, swapped))

    def _exchange(self) -> None:
        parts = []
        for reply in replies(self._agents.ask_all(Share(self._limit), self._living)).values():
            try:
                parts.append(msgspec.convert(reply, Counts))
            except msgspec.ValidationError:
                continue
        fleet = merged(parts)
        # Even empty counts are sent. They tell the agents that the last ones still hold, so a fill goes on.
        self._agents.ask_all(fleet, self._living)
        if fleet.total:
            self.top = [
                (content, count / fleet.total)
                for content, count in zip(fleet.ids[:TOP_CONTENTS], fleet.counts, strict=False)
            ]

    def _note_events(self, name: str, record: History, status: Reply | Failure) -> bool:
        """Return whether the cell's tables changed."""
        was = Overview.of(name, record.status)
        now = Overview.of(name, status)
        last = record.last_heard
        changed = bool(isinstance(status, dict) and last and last["tables"] != status["tables"])
        news = [f"swapped to {now.tables}"] * changed
        if not now.alive and (was.alive or not record.history):
            news.append("does not answer")
        elif now.alive and not was.alive and record.history:
            news.append("is back")
        if now.alive:
            known = {words.partition(":")[0] for words in was.trouble}
            news += [words for words in now.trouble if words.partition(":")[0] not in known]
        self.events.extendleft((time.time(), name, words) for words in news)
        return changed
