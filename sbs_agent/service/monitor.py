"""What an agent, a cell or a gateway counts and logs about itself."""

import math
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import structlog

from sbs_agent.errors import InputError

WARNING_SECONDS = 10.0  # Between two warnings of one kind, so that a flood cannot fill a disk.
REFUSAL_SECONDS = 1.0  # Refusals are logged more often, since their sender may be waiting to read why.

# An agent's counters, with the help texts of their metrics.
COUNTERS = {
    "ticks": "Decisions made",
    "requests": "Requests counted",
    "fleet_updates": "Times that the fleet's counts were given",
    "refused": "Messages refused",
    "repeats": "Resent messages, answered but not applied again",
    "lost_messages": "Numbered messages that never came or were refused",
    "dropped_replies": "Replies to a client that had gone or stalled",
    "subscriber_stalls": "Times that a subscriber's queue filled, after which it misses decisions",
    "skipped_ticks": "Intervals of the agent's own clock that passed with no decision",
    "resubscriptions": "Times that a publisher was dropped for an oversize frame or a failed handshake",
    "refused_keys": "Connections with an unlisted key",
    "swaps": "Swaps and rollbacks made",
    "refused_swaps": "Table files refused",
    "saves": "Times that the tracker was saved",
    "failed_saves": "Times that the tracker could not be saved",
}


class Monitor:
    """`logger` names the log. The given `counters` start at 0, and any other appears when it first counts."""

    def __init__(self, logger: str, counters: Iterable[str] = ()) -> None:
        self.log: Any = structlog.get_logger(logger)
        self.counters: defaultdict[str, float] = defaultdict(int, dict.fromkeys(counters, 0))
        self.time_tick: Callable[[float], None] = lambda seconds: None
        self._warned: dict[str, float] = {}

    def warn(self, kind: str, message: str, count: int = 1, error: BaseException | None = None) -> None:
        """Count something that went wrong and was worked around, and log it now and then."""
        self.counters[kind] += count
        if self._is_due(kind, WARNING_SECONDS):
            traced = {"exc_info": error} if error else {}
            self.log.warning(message, **{kind: self.counters[kind]}, **traced)

    def as_refusal(self, error: BaseException) -> InputError:
        """A fault of the agent's own is logged, and costs only the message or file that met it."""
        if isinstance(error, InputError):
            return error
        self.log.error("internal error", exc_info=error)
        return InputError(f"internal error ({type(error).__name__}): see the agent's log", "internal")

    def refuse(self, error: InputError) -> None:
        """Count every refusal, and log one a second, so that a flood cannot fill the disk."""
        self.counters["refused"] += 1
        if self._is_due("refused", REFUSAL_SECONDS):
            self.log.warning(
                "message refused", code=error.code, reason=str(error), total=self.counters["refused"]
            )

    def _is_due(self, kind: str, seconds: float) -> bool:
        is_due = time.monotonic() - self._warned.get(kind, -math.inf) >= seconds
        if is_due:
            self._warned[kind] = time.monotonic()
        return is_due
