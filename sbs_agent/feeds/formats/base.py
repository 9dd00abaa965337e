"""What the reader needs from a text format."""

from abc import ABC, abstractmethod

from sbs_agent.feeds.records import Request


class TextFormat(ABC):
    name: str

    @abstractmethod
    def parse(self, line: str) -> Request | None:
        """The line's request, or None if it is sound but asks for no content. May raise UnreadableError."""

    def is_filler(self, line: str) -> bool:
        """Whether the line is there for the eye alone."""
        return line.lstrip()[:1] in ("", "#")

    def parse_clean(self, lines: list[str]) -> list[Request] | None:
        """A shortcut to what `parse` gives, if every line is a plain request; otherwise None."""
        return None
