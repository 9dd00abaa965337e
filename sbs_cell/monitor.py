"""What a cell or a gateway counts and logs about itself."""

import math
import time
from collections import Counter
from typing import Any

import structlog

WARNING_SECONDS = 10.0  # Between two warnings of one kind, so that a flood cannot fill a disk.


class Monitor:
    def __init__(self) -> None:
        self.log: Any = structlog.get_logger("sbs_cell")
        self.counters: Counter[str] = Counter()
        self._warned: dict[str, float] = {}

    def trouble(self, kind: str, message: str, count: int = 1, error: BaseException | None = None) -> None:
        """Count something that went wrong and was worked around."""
        self.counters[kind] += count
        if time.monotonic() - self._warned.get(kind, -math.inf) >= WARNING_SECONDS:
            self._warned[kind] = time.monotonic()
            traced = {"exc_info": error} if error else {}
            self.log.warning(message, **{kind: self.counters[kind]}, **traced)
