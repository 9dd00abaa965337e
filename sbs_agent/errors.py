"""The caller's mistakes and the agent's silence, as different types."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """A message, file or setting was refused, and nothing changed. `code` is its name on the wire."""

    def __init__(self, message: str, code: str = "invalid") -> None:
        super().__init__(message)
        self.code = code


class NoAnswerError(TimeoutError):
    """The agent did not answer, even after the message was sent again."""


def require_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        advice = f"install the project again with `[{extra}]` after its path or name, as the README shows"
        raise InputError(f"{purpose} needs the `{extra}` extra: {advice}") from None
