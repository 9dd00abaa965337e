"""One line of the report."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """`met` is None for a figure that has no target."""

    what: str
    ours: str
    yardstick: str = ""
    result: str = ""
    target: str = ""
    met: bool | None = None

    def __str__(self) -> str:
        target = self.target + (" (**missed**)" if self.met is False else "")
        return f"| {self.what} | {self.ours} | {self.yardstick} | {self.result} | {target} |"


HEADING = "| What | Ours | Yardstick | Result | Target |\n|---|---|---|---|---|"


def at_most(what: str, ours: float, yardstick: float, unit: str, name: str, times: float) -> Row:
    """A row whose target is a ratio to the yardstick called `name`."""
    ratio = ours / yardstick
    figures = f"{ours:,.3g} {unit}", f"{name}: {yardstick:,.3g} {unit}"
    return Row(what, *figures, f"{ratio:.3g} times", f"at most {times:g} times", ratio <= times)
