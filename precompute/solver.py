"""From a config to its tables, or to one game's whole solution."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import msgspec
import numpy as np

from precompute.config import Config, Content, OffloadConfig, PaperConfig
from precompute.games.equilibrium import Equilibrium, find_equilibrium
from precompute.games.offload import OffloadGame
from precompute.games.paper import SAVED_TIMES, PaperGame, time_steps
from precompute.parallel import ordered_map
from sbs_agent import tables
from sbs_agent.arrays import Array, Floats
from sbs_agent.errors import InputError
from sbs_agent.ids import ContentId
from sbs_agent.tables import GameSummary, Tables
from sbs_agent.ui.console import Progress

_BATCH_NODES = 2_000_000  # Enough to hide the cost of each NumPy call, in about 100 MB.


@dataclass(frozen=True)
class Solution:
    """One game's equilibrium. Arrays run over (t, x, q), with q = Q / C; `overlap` runs over t.

    `density` is the mean field's mass at each node. Under `offload`, `t` has one point and `x` is the
    ratio of popularity to its mean.
    """

    summary: GameSummary
    t: Floats
    x: Floats
    q: Floats
    density: Floats
    value: Floats
    v_q: Floats
    p_star: Floats
    overlap: Floats


def solve(
    config: Config, *, jobs: int = 1, scheduler: str | None = None, progress: Progress | None = None
) -> Tables:
    """Solve every game of a config. The bytes do not depend on `jobs` or `scheduler`.

    Args:
        config: From `load_config` or `parse_config`.
        jobs: Processes on this machine.
        scheduler: In their place, the address of a Dask scheduler.
        progress: Is told the batches done and their total.

    Raises:
        InputError: A game does not converge.
        NoAnswerError: The scheduler has no worker.

    Example:
        solve(parse_config({"coverage": [0.2, 0.5, 0.3]})).save("tables.npz")
    """
    _warn_if_idle(config)
    parts = ordered_map(
        _solve_batch, list(_batches(config)), jobs=jobs, scheduler=scheduler, progress=progress
    )
    header = tables.Header(
        objective="paper" if isinstance(config, PaperConfig) else "offload",
        rate=config.nominal_rate,
        backhaul=config.backhaul,
        discard_rate=config.discard_rate,
        barrier_weight=1.0 if isinstance(config, PaperConfig) else config.barrier_weight,
        theta=config.theta,
        nu=config.nu,
        listed=len(config.content) if isinstance(config, PaperConfig) else 0,
        games=[summary for part in parts for summary in part.summaries],
        config=msgspec.to_builtins(config),
    )
    if isinstance(config, PaperConfig):
        header = msgspec.structs.replace(
            header, period=config.period, unit=config.unit, cold_discard_rate=config.cold_discard_rate
        )
    arrays = {name: np.concatenate([part.arrays[name] for part in parts]) for name in parts[0].arrays}
    return tables.build(header, parts[0].axes | arrays)


def solve_game(config: Config, id: ContentId) -> Solution:
    """Solve one listed content or class, keeping every time step. Raises `InputError` for no such `id`."""
    _warn_if_idle(config)
    content = next((game for game in config.games() if game.id == id), None)
    if content is None:
        examples = ", ".join(repr(game.id) for game in config.games()[:5])
        raise InputError(f"the config has no game {id!r}; its first ones are {examples}")
    game, equilibrium, (summary,) = _settle(config, [content])
    t, p_star, v_q, overlap = game.tabulate(equilibrium, len(game.t))
    shape = p_star.shape[1:]
    density = equilibrium.outcome.density.reshape(shape)
    value = equilibrium.response.value.reshape(shape)
    return Solution(summary, t, game.x, game.q, density, value, v_q[0], p_star[0], overlap[0])


@dataclass(frozen=True)
class _Part:
    summaries: list[GameSummary]
    axes: dict[str, Array]
    arrays: dict[str, Array]


def _batches(config: Config) -> Iterator[tuple[Config, list[Content]]]:
    games = config.games()
    size = 1
    if isinstance(config, PaperConfig):
        steps = time_steps(config)
        _check_file_size(config, len(games), min(steps + 1, SAVED_TIMES))
        size = max(1, _BATCH_NODES // (steps * config.grid.x * config.grid.q))
        # Every game shares one time axis, and no task carries the whole catalogue.
        grid = msgspec.structs.replace(config.grid, t=steps)
        config = msgspec.structs.replace(config, grid=grid, content=tuple(games[:1]), classes=0)
    for start in range(0, len(games), size):
        yield config, games[start : start + size]


def _check_file_size(config: PaperConfig, games: int, times: int) -> None:
    # Three bytes a node, a scale for each row, and room for each game's part of the header.
    most = tables.MAX_UNPACKED_BYTES // (times * (config.grid.x * (3 * config.grid.q + 4) + 8) + 1024)
    if games > most:
        raise InputError(
            f"a table file holds at most {most:,} games on this `grid`, not {games:,}: "
            "use a coarser `grid`, or leave the less popular contents to `classes`"
        )


def _solve_batch(task: tuple[Config, list[Content]]) -> _Part:
    game, equilibrium, summaries = _settle(*task)
    t, p_star, v_q, overlap = game.tabulate(equilibrium)
    return _Part(summaries, {"t": t, "x": game.x, "q": game.q}, tables.compact(p_star, v_q, overlap))


def _settle(
    config: Config, contents: Sequence[Content]
) -> tuple[PaperGame | OffloadGame, Equilibrium, list[GameSummary]]:
    game: PaperGame | OffloadGame
    if isinstance(config, OffloadConfig):
        game = OffloadGame(config, contents[0].mean_popularity)
    else:
        game = PaperGame(config, contents, time_steps(config))
    equilibrium = find_equilibrium(game, config.tolerance, config.max_iterations)
    summaries = []
    for n, content in enumerate(contents):
        gap = float(equilibrium.exploitability[n])
        if not gap <= config.tolerance:
            raise InputError(
                f"the game {content.id!r} did not converge in {config.max_iterations} iterations: its "
                f"exploitability is {gap:.2g}; raise `max_iterations`, or `tolerance` ({config.tolerance:g})"
            )
        cost = float(equilibrium.outcome.cost[n])
        iterations = int(equilibrium.iterations[n])
        summary = GameSummary(
            content.id, content.mean_popularity, content.size, content.storage, cost, iterations, gap
        )
        if isinstance(config, PaperConfig):
            final_q = float(equilibrium.outcome.density[-1, n].sum(axis=0) @ game.q)
            summary = _paper_summary(summary, config, content, final_q)
        summaries.append(summary)
    return game, equilibrium, summaries


def _paper_summary(
    summary: GameSummary, config: PaperConfig, content: Content, final_q: float
) -> GameSummary:
    """Add what only a `paper` game has. `final_q` is the mean of Q / C at the horizon."""
    size, storage = config.size_and_storage(content)
    return msgspec.structs.replace(
        summary,
        size=size,
        storage=storage,
        mean_final_q=storage * final_q,
        bytes=content.size if config.per_byte else None,
        share=content.share,
    )


def _warn_if_idle(config: Config) -> None:
    if isinstance(config, PaperConfig) and config.terminal_weight == 0:
        warnings.warn(
            "with `terminal_weight` = 0 nothing is ever prefetched: both running costs grow with caching, "
            "and only the terminal cost rewards it",
            stacklevel=3,
        )
