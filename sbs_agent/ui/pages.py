"""Renders HTML pages from Jinja2 templates. Values are escaped, so they appear as text and not as markup."""

import math
from collections.abc import Sequence
from functools import cache
from typing import Any

from jinja2 import ChoiceLoader, Environment, PackageLoader, StrictUndefined

from sbs_agent.ui.console import printable

MAP_SIZE, MAP_MARGIN = 100.0, 9.0


def render(package: str, template: str, **values: Any) -> str:
    """Render a template from a package's `templates` folder. It may extend the templates of `sbs_agent`."""
    return _environment(package).get_template(template).render(**values)


def on_map(east: Sequence[float], north: Sequence[float]) -> list[tuple[float, float]]:
    """Scale points on a plane to fit the square map on a page, with north up."""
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
