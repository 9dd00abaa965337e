"""What a run measured, and which of its checks failed."""

from dataclasses import dataclass, field
from typing import Any


@dataclass
class Outcome:
    figures: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, list[str]] = field(default_factory=dict)

    def check(self, holds: object, failure: str, evidence: object = "") -> None:
        if not holds:
            self.failures.setdefault(failure, []).append(str(evidence)[:400])
