"""What an agent counts and logs about itself."""

import math
import time
from collections.abc import Callable
from typing import Any

import structlog

from sbs_agent.errors import InputError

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
    def __init__(self) -> None:
        self.log: Any = structlog.get_logger("sbs_agent")
        self.counters: dict[str, float] = dict.fromkeys(COUNTERS, 0)
        self.time_tick: Callable[[float], None] = lambda seconds: None
        self._last_warning = -math.inf

    def as_refusal(self, error: BaseException) -> InputError:
        """A fault of the agent's own is logged, and costs only the message or file that met it."""
        if isinstance(error, InputError):
            return error
        self.log.error("internal error", exc_info=error)
        return InputError(f"internal error ({type(error).__name__}): see the agent's log", "internal")

    def refuse(self, error: InputError) -> None:
        """Count every refusal, and log one a second, so that a flood cannot fill the disk."""
        self.counters["refused"] += 1
        if time.monotonic() - self._last_warning >= 1:
            self._last_warning = time.monotonic()
            self.log.warning(
                "message refused", code=error.code, reason=str(error), total=self.counters["refused"]
            )
