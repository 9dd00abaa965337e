"""The table file: write, verify, look up. docs/reference/tables.md describes the format."""

import hashlib
import itertools
from collections.abc import Mapping
from typing import Annotated, Any, Literal

import msgspec
import numpy as np

from sbs_agent import archive
from sbs_agent.arrays import Array, Floats, Indices, bracket
from sbs_agent.errors import InputError
from sbs_agent.files import PathLike, read_limited, write_atomically
from sbs_agent.ids import ContentId

FORMAT_VERSION = 2
MAX_UNPACKED_BYTES = 2**29
MAX_OFFLOAD_NODES = 2**20
_TINY, _HUGE = 1e-30, 1e30
_SHARE = msgspec.Meta(ge=0, le=1)

Positive = Annotated[float, msgspec.Meta(ge=_TINY, le=_HUGE)]
NonNegative = Annotated[float, msgspec.Meta(ge=0, le=_HUGE)]
Discount = Annotated[float, msgspec.Meta(ge=0, lt=1)]
Unit = Annotated[float, msgspec.Meta(ge=1e-12, le=1e12)] | Literal["auto"]


class GameSummary(msgspec.Struct, frozen=True, omit_defaults=True):
    """One solved game: a listed content, or a class of mean popularity.

    A listed content of a real catalogue also has its size in `bytes`, and its `share` of the requests.
    """

    id: ContentId
    mean_popularity: Positive
    size: Positive
    storage: Positive
    cost: float
    iterations: int
    exploitability: float
    mean_final_q: float | None = None
    bytes: Positive | None = None
    share: Annotated[float, _SHARE] | None = None


class Header(msgspec.Struct, frozen=True, omit_defaults=True):
    """What the control law and tracker need beside the arrays. The first `listed` games are contents.

    `paper` tables may also say how they map onto real traffic. `period` is the seconds that their horizon
    lasts. `unit` is the share of requests at which x is 1, or "auto" if the agent finds it as it runs.
    `cold_discard_rate` takes the place of `discard_rate` for a content whose x is below the tables' range.
    """

    objective: Literal["paper", "offload"]
    rate: Positive
    backhaul: Positive
    discard_rate: NonNegative
    barrier_weight: Positive
    theta: Positive
    nu: Discount
    listed: Annotated[int, msgspec.Meta(ge=0)]
    games: Annotated[list[GameSummary], msgspec.Meta(min_length=1)]
    config: dict[str, Any]
    period: Positive | None = None
    unit: Unit | None = None
    cold_discard_rate: NonNegative | None = None

    @property
    def format_version(self) -> int:
        """The oldest version that can hold this header. An agent must refuse keys that it would ignore."""
        return 1 if (self.period, self.unit, self.cold_discard_rate) == (None, None, None) else 2


class Tables:
    """The verified, immutable contents of a table file.

    The axes are `t`, `x` and `q`, where `q` is Q / C. Under `offload`, `t` has one point and `x` is the
    ratio of popularity to its mean.
    """

    def __init__(self, data: bytes, name: str = "the table file") -> None:
        try:
            self.header, arrays = archive.unpack(data, FORMAT_VERSION, Header, MAX_UNPACKED_BYTES)
            self.t = _axis(arrays, "t", 0, _HUGE)
            self.x = _axis(arrays, "x", _TINY, _HUGE)
            self.q = _axis(arrays, "q", 0, 1)
            shape = (len(self.header.games), len(self.t), len(self.x), len(self.q))
            self.overlap: Floats = archive.expect(arrays, "overlap", shape[:2], 0, _HUGE).astype(float)
            self._v_q = archive.expect(arrays, "v_q", shape, -1, 1)
            self._v_q_scale = archive.expect(arrays, "v_q_scale", shape[:3], 0, _HUGE).astype(float)
            self._p_star = archive.expect(arrays, "p_star", shape, 0, 255)
            self._p_star_scale = archive.expect(arrays, "p_star_scale", shape[:1], 0, _HUGE).astype(float)
            self._check_layout()
        except InputError as error:
            raise InputError(f"{name} cannot be used: {error}", "bad_tables") from None
        self.data = data
        self.digest = hashlib.sha256(data).hexdigest()

    @classmethod
    def load(cls, path: PathLike) -> "Tables":
        """Read a table file. Raises `InputError` if it is missing, damaged or of a later format."""
        return cls(read_limited(path, MAX_UNPACKED_BYTES), str(path))

    def save(self, path: PathLike) -> None:
        """Replace the file in one step, so that a watching agent never sees half. Raises `InputError`."""
        write_atomically(path, self.data)

    @property
    def cells_in_range(self) -> float:
        """How many cells hear one request, on average, in the layout that these tables were solved for."""
        try:
            if self.header.unit:  # Without a unit, `neighbours` describes the game and no real layout.
                return 1 + msgspec.convert(self.header.config.get("neighbours"), NonNegative)
            coverage = msgspec.convert(self.header.config.get("coverage"), list[Annotated[float, _SHARE]])
        except msgspec.ValidationError:
            return 1.0
        return max(sum(cells * share for cells, share in enumerate(coverage, 1)), 1.0)

    def p_star(self, game: int) -> Floats:
        """One game's prefetch rate at the nominal radio rate, over (t, x, q)."""
        return np.asarray(self._p_star[game] * self._p_star_scale[game])

    def v_q(self, game: int) -> Floats:
        """One game's marginal cost of free storage, over (t, x, q)."""
        return np.asarray(self._v_q[game] * self._v_q_scale[game][..., None])

    def look_up(self, games: Indices, t: float, x: Floats, q: Floats) -> tuple[Floats, Floats]:
        """Interpolate v_Q and the overlap in `paper` tables; outside the grid, take its edge."""
        (i, a), (j, b), (k, c) = bracket(self.t, t), bracket(self.x, x), bracket(self.q, q)
        times, populars, levels = self._v_q.shape[1:]
        moment = np.asarray(games) % len(self._v_q) * times + i
        row = moment * populars + j
        # Flat indices, since they are several times faster than one index for each axis.
        v_q: Floats = np.zeros(())
        for later, time_weight in ((0, 1 - a), (populars, a)):
            for higher, x_weight in ((0, 1 - b), (1, b)):
                corner = row + (later + higher)
                weight = time_weight * x_weight
                scale = self._v_q_scale.take(corner)
                node = corner * levels + k
                v_q = v_q + weight * (1 - c) * scale * self._v_q.take(node)
                v_q = v_q + weight * c * scale * self._v_q.take(node + 1)
        overlap = (1 - a) * self.overlap.take(moment) + a * self.overlap.take(moment + 1)
        return np.asarray(v_q), np.asarray(overlap)

    def _check_layout(self) -> None:
        header = self.header
        classes = [game.mean_popularity for game in header.games[header.listed :]]
        if min(len(self.x), len(self.q)) < 2 or self.q[0] != 0 or self.q[-1] != 1:
            raise InputError("`x` and `q` need two points or more, and `q` must run from 0 to 1")
        if len({game.id for game in header.games[: header.listed]}) != header.listed:
            raise InputError("`listed` does not match the ids of the games")
        if any(low >= high for low, high in itertools.pairwise(classes)):
            raise InputError("the classes' mean popularities do not rise")
        if header.objective == "paper":
            if len(self.t) < 2 or self.t[0] != 0:
                raise InputError("`paper` tables need two times or more, starting at 0")
        elif len(self.t) != 1 or header.listed or len(classes) < 2:
            raise InputError("`offload` tables need one time, no listed content and two classes or more")
        elif self._v_q.size > MAX_OFFLOAD_NODES:
            raise InputError(f"`offload` tables are limited to {MAX_OFFLOAD_NODES:,} grid points")


def compact(p_star: Floats, v_q: Floats, overlap: Floats) -> dict[str, Array]:
    """Round a batch of games, over (game, t, x, q), to the arrays that the file stores."""
    v_q_scale = np.maximum(np.abs(v_q).max(axis=3), _TINY).astype(np.float32)
    p_star_scale = np.maximum(p_star.max(axis=(1, 2, 3)), _TINY) / 255
    return {
        "overlap": overlap,
        "v_q": (v_q / v_q_scale[..., None]).astype(np.float16),
        "v_q_scale": v_q_scale,
        "p_star": np.rint(p_star / p_star_scale[:, None, None, None]).astype(np.uint8),
        "p_star_scale": p_star_scale,
    }


def build(header: Header, arrays: Mapping[str, Array]) -> Tables:
    """Make tables from the three axes and the output of `compact`."""
    return Tables(archive.pack(header.format_version, header, arrays, compress=True))


def _axis(arrays: Mapping[str, Array], name: str, low: float, high: float) -> Floats:
    axis = archive.expect(arrays, name, (None,), low, high).astype(float)
    if (np.diff(axis) <= 0).any():
        raise InputError(f"the axis `{name}` does not rise")
    return axis
