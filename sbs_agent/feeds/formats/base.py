"""What the reader needs from a text format."""

from abc import ABC, abstractmethod
from collections.abc import Iterable

from sbs_agent.feeds.records import Record

Numbered = Iterable[tuple[int, str]]


class TextFormat(ABC):
    name: str

    @property
    def shows_status(self) -> bool:
        """Whether the log says how each request was answered."""
        return True

    @abstractmethod
    def parse(self, line: str) -> Record | None:
        """The line's request, or None if it is sound but asks for no content. May raise UnreadableError."""

    def entries(self, lines: Numbered) -> Numbered:
        """Regroup the next lines into entries for `parse`, each with the number of its first line."""
        return lines

    def unfinished(self) -> Numbered:
        """The entry that was still open when the file ended, if there is one."""
        return ()

    def recognises(self, line: str) -> bool:
        """Whether this one line shows the format."""
        return False

    def passes_over(self, line: str) -> bool:
        """Whether the line holds no record. It may still say how to read the next."""
        return line.lstrip()[:1] in ("", "#")

    def parse_clean(self, lines: list[str]) -> list[Record] | None:
        """A shortcut to what `parse` gives, if every line is a plain request; otherwise None."""
        return None

    def describe(self) -> str:
        """The format and what is taken from where."""
        return self.name

    def warnings(self) -> list[str]:
        return []
