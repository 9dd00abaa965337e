"""The picture of the demo's first act: the saving, one cell's prefetches, and the tables."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np

from sbs_agent import Tables
from sbs_emulator.demo.loop import (
    INTERVALS_AN_HOUR,
    LAST_HOUR,
    LRU,
    SWAP_HOUR,
    SWAPPED,
    TILT_HOUR,
    UNSWAPPED,
    Loop,
)
from sbs_emulator.reports.report import new_figure
from sbs_emulator.scoring import total

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

RANKS = 160  # The most popular contents, whose prefetches are drawn.
STEP = INTERVALS_AN_HOUR // 2  # The intervals in one point of a plot.
_STYLES = {SWAPPED: ("C0", "-"), UNSWAPPED: ("C1", "--"), LRU: ("#55616f", ":")}


def loop_figure(loop: Loop) -> "Figure":
    figure = new_figure(10, 5.6)
    panels = figure.subplot_mosaic([["saving", "first"], ["prefetches", "second"]], width_ratios=(2.6, 1))
    _draw_saving(panels["saving"], loop)
    _draw_prefetches(panels["prefetches"], loop)
    for name in ("saving", "prefetches"):
        panels[name].set_xlim(0, LAST_HOUR)
        for hour in (TILT_HOUR, SWAP_HOUR):
            panels[name].axvline(hour, color="#55616f", linewidth=0.8)
    _draw_table(panels["first"], loop.first_tables, "The first tables: a part of each")
    _draw_table(panels["second"], loop.second_tables, "After the swap: nearly whole")
    return figure


def _draw_saving(axes: "Axes", loop: Loop) -> None:
    starts = np.arange(0, LAST_HOUR * INTERVALS_AN_HOUR, STEP)
    for name, (colour, style) in _STYLES.items():
        timeline = loop.results.scores[name].timeline
        saved = [100 * total(timeline[start : start + STEP]).net_offload for start in starts]
        axes.plot((starts + STEP / 2) / INTERVALS_AN_HOUR, saved, style, color=colour, label=name)
    for hour, words in ((TILT_HOUR, " antennas tilted"), (SWAP_HOUR, " tables swapped")):
        axes.text(hour, 0.93, words, transform=axes.get_xaxis_transform())
    axes.set(title="Backhaul saved, net of prefetches", ylabel="%", ylim=(0, 80))
    axes.grid(axis="y")
    axes.legend(loc="lower right", fontsize="small")


def _draw_prefetches(axes: "Axes", loop: Loop) -> None:
    from matplotlib.colors import LogNorm

    top = Counter(request.content for request in loop.requests).most_common(RANKS)
    ranks = {content: rank for rank, (content, _) in enumerate(top)}
    fetched = np.zeros((RANKS, LAST_HOUR * INTERVALS_AN_HOUR // STEP + 1))
    for decision in loop.decisions:
        for content, fraction in zip(decision.prefetch.ids, decision.prefetch.fractions, strict=True):
            if content in ranks:
                fetched[ranks[content], decision.seq // STEP] += fraction
    image = axes.imshow(
        fetched[:, :-1],
        cmap="Blues",
        norm=LogNorm(0.001, 1),
        aspect="auto",
        extent=(0, LAST_HOUR, RANKS, 0),
        interpolation="nearest",
    )
    axes.set(title="What one cell prefetches", xlabel="hours", ylabel="content, by popularity")
    axes.figure.colorbar(image, ax=axes, label="fraction in half an hour", pad=0.01)


def _draw_table(axes: "Axes", tables: Tables, title: str) -> None:
    """The table of the most popular content, halfway through its period."""
    game = tables.header.games[0]
    held = (1 - tables.q) * game.storage / game.size
    p_star = tables.p_star(0)[len(tables.t) // 2]
    mesh = axes.pcolormesh(tables.x, held, p_star.T, cmap="Blues", vmin=0, vmax=1, shading="gouraud")
    axes.set(title=title, xscale="log", xlabel="popularity x", ylabel="fraction held", ylim=(0, 1))
    axes.figure.colorbar(mesh, ax=axes, label="prefetch rate p*")
