"""HTML pages from Jinja2 templates. Whatever is put in one is text, never markup."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from sbs_agent.ui.console import printable

MAP_SIZE, MAP_MARGIN = 100.0, 9.0


def render(package: str, template: str, **values: Any) -> str:
    """A template from the `templates` folder of a package, which may extend those of `sbs_agent`."""
    return _environment(package).get_template(template).render(**values)


def on_map(east: Sequence[float], north: Sequence[float]) -> list[tuple[float, float]]:
    """Points on a plane, fitted into the square of a page's map with north up."""
    span = max(max(east) - min(east), max(north) - min(north)) or math.inf
    scale = (MAP_SIZE - 2 * MAP_MARGIN) / span
    middle = MAP_SIZE / 2
    x, y = (max(east) + min(east)) / 2, (max(north) + min(north)) / 2
    return [
        (round(middle + scale * (e - x), 2), round(middle - scale * (n - y), 2))
        for e, n in zip(east, north, strict=True)
    ]


@cache
def _environment(package: str) -> Environment:
    return Environment(
        loader=ChoiceLoader([PackageLoader(package), PackageLoader("sbs_agent")]),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
