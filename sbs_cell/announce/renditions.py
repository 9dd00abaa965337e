"""Picks the renditions of a stream that the operator has asked for."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from sbs_agent import InputError, units


class Rendition(NamedTuple):
    """One quality of a stream. `bandwidth` is in bits a second."""

    bandwidth: int
    height: int | None

    def __str__(self) -> str:
        return f"{self.height}p at " * bool(self.height) + f"{self.bandwidth / 1000:g}kbit"


class Choice:
    """The value of --renditions. Raises `InputError` if it cannot be read."""

    def __init__(self, text: str) -> None:
        self._words = [word.strip() for word in text.split(",")]
        for word in self._words:
            if not re.fullmatch(
                r"all|highest|lowest|\d{1,5}p|[\d.]+ ?[kmg]?(bit|bps)(/s)?", word, re.IGNORECASE
            ):
                raise InputError(
                    "--renditions takes all, highest, lowest, a height such as 720p or a rate such as 3Mbit, "
                    f"not {word[:40]!r}"
                )

    def pick(self, offered: Sequence[Rendition]) -> list[int]:
        """Return the indices of the chosen renditions. Raises `InputError` if a word matches none."""
        chosen: set[Rendition] = set()
        for word in self._words if offered else ():
            if not (found := _matching(word.lower(), offered)):
                listed = ", ".join(map(str, list(dict.fromkeys(offered))[:20]))
                raise InputError(f"--renditions {word} matches none of {listed}")
            chosen.update(found)
        return [index for index, rendition in enumerate(offered) if rendition in chosen]


def _matching(word: str, offered: Sequence[Rendition]) -> Sequence[Rendition]:
    if word == "all":
        return offered
    if word.endswith("p"):
        return [rendition for rendition in offered if rendition.height == int(word[:-1])]
    # A stream may offer its sound alone, and that is not what its lowest quality means.
    offered = [rendition for rendition in offered if rendition.height] or offered
    if word not in ("highest", "lowest"):
        most = 8 * units.parse_rate("--renditions", word.removesuffix("/s"))
        offered = [rendition for rendition in offered if rendition.bandwidth <= most]
    best = (min if word == "lowest" else max)((rendition.bandwidth for rendition in offered), default=None)
    return [rendition for rendition in offered if rendition.bandwidth == best]
