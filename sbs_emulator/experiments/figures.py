"""One plot for each experiment."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

from sbs_emulator.experiments.comparison import Comparison, PolicyCost
from sbs_emulator.experiments.confidence import SampleMean
from sbs_emulator.experiments.study import HEAT_MAP_POPULARITIES, HEAT_MAP_ROWS, Study
from sbs_emulator.reports.report import new_figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BLUE, _ORANGE, _GREEN, _GREY = "#0072b2", "#d55e00", "#009e73", "#6b7580"
_COLOURS = {"mean field": _BLUE, "baseline": _ORANGE, "random": _GREEN, "never": _GREY}
_CELL_DENSITY = "cells per m²"


def policy(study: Study) -> "Figure":
    figure = new_figure()
    panels = figure.subplots(1, len(study.policies), sharey=True)
    highest = max(game.p_star.max() for game in study.policies)
    for panel, game in zip(panels, study.policies, strict=True):
        x = game.variant.popularity
        mesh = panel.pcolormesh(game.t, game.q, game.p_star.T, vmin=0, vmax=highest, shading="gouraud")
        edge = panel.contour(game.t, game.q, game.p_star.T, [x], colors="black", linewidths=1)
        panel.clabel(edge, fmt="p* = x", fontsize=9)
        mean = game.density @ game.q * game.q[1]
        panel.plot(game.t, mean, color="white", linestyle="--", label="mean Q of the cells")
        panel.set(title=f"x = {x}", xlabel="time t", xlim=(game.t[0], game.t[-1]), ylim=(0, 1))
    panels[0].set_ylabel("remaining storage Q")
    panels[0].legend(loc="lower left", labelcolor="white")
    figure.colorbar(mesh, ax=panels, label="prefetch rate p*")
    return figure


def mean_field(study: Study) -> "Figure":
    figure = new_figure(height=7)
    panels = figure.subplots(len(HEAT_MAP_ROWS), len(HEAT_MAP_POPULARITIES), sharex=True, sharey=True)
    highest = max(game.density.max() for game in study.mean_fields)
    for panel, game in zip(panels.flat, study.mean_fields, strict=True):
        mesh = panel.pcolormesh(game.t, game.q, game.density.T, vmax=highest, cmap="magma", shading="gouraud")
        row = f"{game.variant.user_density:g} users per m²\nQ, starting near {game.initial_q.mean}"
        panel.set(title=f"x = {game.variant.popularity}", xlabel="time t", ylabel=row, xticks=[0, 0.5, 1])
        panel.xaxis.set_major_formatter("{x:g}")
        panel.label_outer()
    figure.colorbar(mesh, ax=panels, label="density of cells", shrink=0.6)
    return figure


def iterations(study: Study) -> "Figure":
    figure = new_figure(height=2.6)
    panel = figure.subplots()
    rows = groupby(study.iterations, lambda effort: effort.initial_q)
    for (start, row), shift, colour in zip(rows, (-0.16, 0.16), (_BLUE, _ORANGE), strict=True):
        counts = {f"{effort.cell_density:g}": effort.iterations for effort in row}
        places = [place + shift for place in range(len(counts))]
        panel.bar(places, list(counts.values()), 0.3, color=colour, label=f"Q(0) ≈ {start}")
    panel.set_xticks(range(len(counts)), list(counts))
    panel.locator_params("y", integer=True)
    panel.set(xlabel=_CELL_DENSITY, ylabel="iterations")
    panel.legend(loc="upper left")
    return figure


def cost_by_user_density(study: Study) -> "Figure":
    figure = new_figure()
    panels = figure.subplots(1, len(study.by_user_density), sharey=True)
    for panel, point in zip(panels, study.by_user_density, strict=True):
        for name, score in point.informed.items():
            _cost_over_time(panel, point, score, color=_COLOURS[name], label=name)
        panel.set_title(f"{point.variant.user_density:g} users per m²")
    panels[1].set_ylabel("")
    panels[0].legend(loc="upper left")
    return figure


def cost_with_misprediction(study: Study) -> "Figure":
    figure = new_figure()
    point = study.reference
    panel = figure.subplots()
    for name, score in point.misinformed.items():
        _cost_over_time(panel, point, point.informed[name], color=_COLOURS[name], label=f"{name}, true x")
        _cost_over_time(panel, point, score, color=_COLOURS[name], linestyle="--", label=f"{name}, x + 0.2")
    panel.legend(loc="upper left")
    return figure


def increase_by_cell_density(study: Study) -> "Figure":
    figure = new_figure(height=3)
    sweep = study.by_cell_density
    panel = figure.subplots()
    densities = [point.variant.cell_density for point in sweep]
    for name in sweep[0].increase:
        _series(panel, densities, [point.increase[name] for point in sweep], _COLOURS[name], name)
    panel.set(xlabel=_CELL_DENSITY, ylabel="cost added by misprediction", xticks=densities, ylim=(0, None))
    panel.legend()
    return figure


def overlap_by_popularity(study: Study) -> "Figure":
    figure = new_figure()
    sweep = study.by_popularity
    panel = figure.subplots()
    starts = [point.variant.popularity for point in sweep]
    for name, colour in _COLOURS.items():
        _series(panel, starts, [point.informed[name].overlap for point in sweep], colour, name)
    panel.set(xlabel="initial and mean popularity x(0)", ylabel="overlap per unit of storage used")
    panel.legend(loc="center right", bbox_to_anchor=(1, 0.35))
    return figure


def deviation(study: Study) -> "Figure":
    figure = new_figure()
    rows = [list(row) for _, row in groupby(study.deviations, lambda point: point.coupling)]
    for panel, row in zip(figure.subplots(1, len(rows)), rows, strict=True):
        counts = [point.cells for point in row]
        first = row[0]
        _series(panel, counts, [point.foresight for point in row], _ORANGE, "foresight: upper bound")
        _series(panel, counts, [point.reacting for point in row], _BLUE, "reacting: lower bound")
        guide = [first.foresight.mean * (first.cells - 1) / (count - 1) for count in counts]
        panel.plot(counts, guide, color=_GREY, linestyle=":", label="1 / (N - 1)")
        panel.set(xscale="log", yscale="log", xlabel="cells N", title=f"coupling {first.coupling:g}")
        panel.set_xticks(counts)
    figure.axes[0].set_ylabel("gain, as a fraction of the cost")
    figure.axes[0].legend(loc="upper right")
    return figure


def rate(study: Study) -> "Figure":
    figure = new_figure()
    rows = [list(row) for _, row in groupby(study.rates, lambda point: point.user_density)]
    panels = figure.subplots(1, len(rows), sharey=True)
    for panel, row in zip(panels, rows, strict=True):
        densities = [point.cell_density for point in row]
        _series(panel, densities, [point.simulated for point in row], _BLUE, "simulated mean")
        panel.plot(densities, [point.bound for point in row], "s--", color=_ORANGE, label="paper's bound")
        panel.set(title=f"{row[0].user_density:g} users per m²", xlabel=_CELL_DENSITY, xticks=densities)
    panels[0].set(ylabel="rate, nat/s/Hz", ylim=(0, None))
    panels[0].legend(loc="center right")
    return figure


def _series(
    panel: "Axes", places: Sequence[float], estimates: Sequence[SampleMean], colour: str, label: str
) -> None:
    means = [e.mean for e in estimates]
    margins = [e.margin for e in estimates]
    panel.errorbar(places, means, margins, fmt="o-", markersize=4, capsize=3, color=colour, label=label)
    panel.grid(True)


def _cost_over_time(panel: "Axes", point: Comparison, score: PolicyCost, **style: Any) -> None:
    """The running cost, then a thin step up to the total with the terminal cost."""
    colour = style["color"]
    end = point.t[-1]
    total = score.cost
    panel.plot(point.t, score.running_cost, **style)
    panel.plot([end, 1.08 * end], [score.running_cost[-1], total.mean], ":", color=colour, linewidth=1)
    panel.errorbar(1.08 * end, total.mean, total.margin, fmt="o", markersize=4, capsize=3, color=colour)
    panel.set_xticks([0, end / 4, end / 2, 3 * end / 4, end])
    panel.set(xlabel="time t", ylabel="cost so far")
    panel.grid(True)
