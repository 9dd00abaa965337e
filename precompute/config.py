"""The solver's settings, and reading them from TOML. docs/reference/config.md explains each key."""

import difflib
import re
import tomllib
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import msgspec
import numpy as np
from msgspec import Meta
from scipy import special

from precompute.topology.radio import MAX_CELLS_IN_RANGE, Radio
from sbs_agent import text
from sbs_agent.errors import InputError
from sbs_agent.files import PathLike, read_limited
from sbs_agent.ids import ContentId
from sbs_agent.tables import MAX_OFFLOAD_NODES, Discount, Unit

MAX_CONFIG_BYTES = 2**24

Positive = Annotated[float, Meta(ge=1e-12, le=1e15)]
NonNegative = Annotated[float, Meta(ge=0, le=1e15)]
Share = Annotated[float, Meta(ge=0, le=1)]
Probability = Annotated[float, Meta(ge=1e-12, le=1)]
Points = Annotated[int, Meta(ge=3, le=2001)]
Reversion = Annotated[float, Meta(ge=0, le=1e6)]
Volatility = Annotated[float, Meta(ge=0, le=1e3)]


class StrictTable(msgspec.Struct, frozen=True, forbid_unknown_fields=True, kw_only=True):
    """A TOML table in which a misspelt key is an error."""


class Content(StrictTable, frozen=True, kw_only=True):
    id: ContentId = "content"
    size: Positive = 1.0
    storage: Positive = 1.0
    mean_popularity: Probability = 0.4
    initial_popularity: Probability | None = None
    share: Probability | None = None
    reversion: Reversion | None = None
    volatility: Volatility | None = None

    @property
    def start(self) -> float:
        return self.initial_popularity or self.mean_popularity


class InitialQ(StrictTable, frozen=True, kw_only=True):
    """The normal law of Q / C at time 0."""

    mean: Share = 0.7
    sd: Share = 0.05


class PaperGrid(StrictTable, frozen=True, kw_only=True):
    x: Points = 31
    q: Points = 61
    t: Annotated[int, Meta(ge=1, le=100_000)] | None = None
    x_spacing: Literal["linear", "geometric"] = "linear"


class OffloadGrid(StrictTable, frozen=True, kw_only=True):
    x: Annotated[int, Meta(ge=3, le=65)] = 13
    q: Annotated[int, Meta(ge=3, le=601)] = 61


class Common(StrictTable, frozen=True, kw_only=True, tag_field="objective"):
    rate: Annotated[float, Meta(ge=1e-12, le=1e6)] | None = None
    radio: Radio | None = None
    equally_popular: Annotated[float, Meta(ge=1, le=1e15)] = 20.0
    reversion: Reversion = 1.0
    theta: Positive = 1.0
    nu: Discount = 0.5
    max_iterations: Annotated[int, Meta(ge=1, le=100_000)] = 1000

    def __post_init__(self) -> None:
        for key in ("rate", "neighbours", "coverage"):
            if self.radio and getattr(self, key, None) is not None:
                raise InputError(f"`{key}` follows from `[radio]`: give one or the other")

    @property
    def nominal_rate(self) -> float:
        return self.radio.rate_bound if self.radio else self.rate or 4.7


class PaperConfig(Common, frozen=True, kw_only=True, tag="paper"):
    """The paper's finite-horizon game, one per content."""

    neighbours: NonNegative | None = None
    backhaul: Positive = 1.0
    discard_rate: NonNegative = 0.1
    cold_discard_rate: NonNegative | None = None
    storage_weight: NonNegative = 0.1
    terminal_weight: NonNegative = 1.0
    terminal_power: Annotated[float, Meta(gt=0, le=100)] = 2.0
    horizon: Positive = 1.0
    period: Annotated[float, Meta(ge=1e-9, le=1e15)] | None = None
    unit: Unit | None = None
    per_byte: bool = False
    volatility: Volatility = 0.1
    x_range: tuple[Probability, Probability] = (0.05, 0.95)
    initial_q: InitialQ = InitialQ()
    content: tuple[Content, ...] = ()
    classes: Annotated[int, Meta(ge=0, le=1000)] = 4
    class_storage: Positive = 1.0
    grid: PaperGrid = PaperGrid()
    tolerance: Positive = 1e-6

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high = self.x_range
        if high - low < 1e-6 * high:
            raise InputError("`x_range` must rise, as in [0.05, 0.95]")
        if not self.content and not self.classes:
            raise InputError("there is no game to solve: list a `[[content]]` or raise `classes`")
        if self.unit is None and (self.per_byte or any(content.share for content in self.content)):
            raise InputError(
                '`per_byte` and `share` are for a real catalogue, which needs a `unit`: try "auto"'
            )
        for name, count in Counter(content.id for content in self.content).items():
            if count > 1:
                raise InputError(f"{count} contents have the `id` {name!r}")
        for content in self.content:
            for key, x in ("mean_popularity", content.mean_popularity), ("initial_popularity", content.start):
                if not low <= x <= high:
                    raise InputError(f"`{key}` of {content.id!r} is {x}, outside `x_range` [{low}, {high}]")

    @property
    def others_in_range(self) -> float:
        if self.radio:
            return self.radio.cells_in_range
        return 4.0 if self.neighbours is None else self.neighbours

    def games(self) -> list[Content]:
        """The listed contents, then one stand-in for each class of unlisted ones."""
        means = np.geomspace(*self.x_range, 2 * self.classes + 1)[1::2]
        classes = [
            Content(id=f"class {mu:.4g}", storage=self.class_storage, mean_popularity=float(mu))
            for mu in means
        ]
        return [*self.content, *classes]

    def size_and_storage(self, content: Content) -> tuple[float, float]:
        """L and C in this content's game. A game that is played per byte has L = 1."""
        scale = content.size if self.per_byte else 1.0
        return content.size / scale, content.storage / scale

    def dynamics(self, content: Content) -> tuple[float, float]:
        """The reversion and volatility of this content's popularity: its own, or else the config's."""
        return (
            self.reversion if content.reversion is None else content.reversion,
            self.volatility if content.volatility is None else content.volatility,
        )


class OffloadConfig(Common, frozen=True, kw_only=True, tag="offload"):
    """The stationary game for a shared disk, one per class of mean popularity."""

    coverage: Annotated[tuple[Share, ...], Meta(min_length=1, max_length=MAX_CELLS_IN_RANGE)] | None = None
    backhaul: Positive = 2.0
    discard_rate: Positive = 8.0
    barrier_weight: Positive = 1.0
    reversion: Reversion = 3.0
    death_rate: Annotated[float, Meta(ge=1e-4, le=1e4)] = 0.2
    volatility: Volatility = 0.6
    x_range: tuple[Annotated[float, Meta(ge=1e-3, lt=1)], Annotated[float, Meta(gt=1, le=1e3)]] = (0.125, 8.0)
    class_range: tuple[Annotated[float, Meta(ge=1e-3, le=1)], Annotated[float, Meta(ge=2, le=1e6)]] = (
        0.125,
        512.0,
    )
    classes: Annotated[int, Meta(ge=2, le=200)] = 25
    grid: OffloadGrid = OffloadGrid()
    tolerance: Positive = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.coverage and abs(sum(self.coverage) - 1) > 0.02:
            raise InputError(
                f"`coverage` holds shares of users and must sum to 1, not {sum(self.coverage):g}"
            )
        if self.radio and self.radio.cells_in_range > MAX_CELLS_IN_RANGE / 2:
            raise InputError(f"`[radio]` puts more than {MAX_CELLS_IN_RANGE // 2} cells in range of a user")
        if self.classes * self.grid.x * self.grid.q > MAX_OFFLOAD_NODES:
            raise InputError(f"`classes` times the `grid` is past the limit of {MAX_OFFLOAD_NODES:,} points")

    @property
    def shares_in_range(self) -> tuple[float, ...]:
        """The share of covered users in range of 1, 2, ... cells."""
        if self.radio is None:
            return self.coverage or (0.2, 0.5, 0.3)
        mean = self.radio.cells_in_range
        cells = np.arange(1, int(mean + 6 * mean**0.5) + 3)
        poisson = special.softmax(cells * np.log(mean) - special.gammaln(cells + 1))
        return tuple(poisson.tolist())

    def games(self) -> list[Content]:
        means = np.geomspace(*self.class_range, self.classes)
        return [Content(id=f"class {mu:.4g}", mean_popularity=float(mu)) for mu in means]


Config = PaperConfig | OffloadConfig
_OBJECTIVES: dict[str, type[Config]] = {"paper": PaperConfig, "offload": OffloadConfig}


def parse_config(keys: Mapping[str, Any]) -> Config:
    """Check a mapping with the keys in docs/reference/config.md.

    Raises `InputError`, naming the key at fault.
    """
    objective = str(keys.get("objective", "offload" if "coverage" in keys else "paper")).strip().lower()
    if objective not in _OBJECTIVES:
        raise InputError(f'`objective` must be "paper" or "offload", not {objective[:40]!r}')
    try:
        return msgspec.convert({**keys, "objective": objective}, _OBJECTIVES[objective])
    except msgspec.ValidationError as error:
        raise InputError(_explain(str(error), objective)) from None


def why_objective(path: PathLike) -> tuple[str, bool]:
    """Why a sound config file has its objective, and whether it said anything that chose it."""
    keys = tomllib.loads(text.decode(read_limited(path, MAX_CONFIG_BYTES), path))
    if "objective" in keys:
        return "the config says so", True
    if "coverage" in keys:
        return "the config gives `coverage`", True
    return "the config gives neither `objective` nor `coverage`", False


def load_config(path: PathLike) -> Config:
    """Read and check a TOML config file. Raises `InputError`, naming the file and the key at fault."""
    data = read_limited(path, MAX_CONFIG_BYTES)
    try:
        return parse_config(tomllib.loads(text.decode(data, path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from None
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _explain(problem: str, objective: str) -> str:
    problem = problem.replace("`$.", "`").replace(" | null", "")
    unknown = re.match(r"Object contains unknown field `(.*?)`(?: - at `(\w+).*)?$", problem, re.DOTALL)
    if not unknown:
        return problem
    key, section = unknown.groups()
    top = _OBJECTIVES[objective]
    grid = PaperGrid if top is PaperConfig else OffloadGrid
    sections = {"content": Content, "radio": Radio, "initial_q": InitialQ, "grid": grid}
    message = f"unknown key {key[:80]!r}" + (f" in `{section}`" if section else "")
    if section and key in top.__struct_fields__:
        return f"{message}: move it above the first [table] heading"
    for name, owner in _OBJECTIVES.items():
        if not section and key in owner.__struct_fields__:
            return f'{message}: it belongs to objective = "{name}"'
    if not section and key in Radio.__struct_fields__:
        return f"{message}: it belongs under [radio]"
    known = ["objective", *sections.get(section, top).__struct_fields__]
    close = difflib.get_close_matches(key.lower(), known, n=1)
    return f"{message}: did you mean `{close[0]}`?" if close else message
