"""Builds the text and plots of the report that `sbs-emulate replay` writes."""

import math
from functools import partial
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from precompute.plot import policy_figure
from precompute.topology.layout import Geometry, Layout
from sbs_emulator.reports.report import Section, new_figure, write_report
from sbs_emulator.reports.results import Results

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SCORES = """Offload is the share of requested bytes that the cells served. Net offload subtracts what they
prefetched, so it is the backhaul traffic saved. Overlap is what the cells in range held beyond what served,
per request. Peak backhaul compares the busiest interval with that of a network with no caches.
The first fifth of the requests warms the caches and is not scored."""
_POLICY = """How fast a cell prefetches a content, by the content's popularity and the part of it that the
cell lacks. Each panel is one of the solved games."""
_TIME_UNITS = (("days", 86_400), ("hours", 3600), ("minutes", 60))
# In percent. The axis stops here, as filling empty disks can cost many times a step's demand.
_LOWEST_SHOWN = -25


def write_page(folder: Path, title: str, results: Results) -> Path:
    layout = results.scenario.layout
    sections = [
        Section("Offload over time", results.setting(), figure=partial(offload_over_time, results)),
        Section("Policies side by side", _SCORES, results.table(), partial(_side_by_side, results)),
    ]
    if results.warnings:
        sections.insert(
            0,
            Section(
                "Warnings", "\n\n".join(f"{text.capitalize()[0]}{text[1:]}." for text in results.warnings)
            ),
        )
    if results.assumed:
        sections.append(Section("What was assumed", "\n\n".join(results.assumed)))
    if layout.cells > 1:
        sections.append(Section("The cells", _about(layout), figure=partial(_cell_map, layout)))
    if results.tables:
        sections.append(Section("The policy table", _POLICY, figure=partial(policy_figure, results.tables)))
    return write_report(folder, title, sections, {**results.summary(), "timelines": results.timelines()})


def offload_over_time(results: Results) -> "Figure":
    scenario = results.scenario
    figure = new_figure(8.5, 3.4)
    axes = figure.subplots()
    span = scenario.dt * scenario.intervals
    unit, length = next(((name, size) for name, size in _TIME_UNITS if span >= 3 * size), ("seconds", 1))
    unit, length = (unit, length) if scenario.timed else ("requests", 1)
    for number, name in enumerate(results.scores):
        series = results.series(name)
        shares = [100 * step.net_offload if step.requested else math.nan for _, step in series]
        style = ("-", "--", ":")[number // 10 % 3]
        axes.plot([time / length for time, _ in series], shares, style, label=name, marker=".", markersize=3)
    axes.set(
        xlabel=f"{unit} from the start", ylabel="net offload: backhaul saved, %", xlim=(0, span / length)
    )
    low, high = axes.get_ylim()
    axes.set_ylim(max(min(low, 0), _LOWEST_SHOWN), max(high, 1))
    axes.grid(axis="y")
    figure.legend(loc="outside right upper")
    return figure


def _side_by_side(results: Results) -> "Figure":
    figure = new_figure(8.5, 1.1 + 0.35 * len(results.scores))
    scores = results.scores
    axes = figure.subplots()
    net = [100 * score.net_offload for score in scores.values()]
    bars = axes.barh(list(scores), net, 0.6, color=[f"C{number}" for number in range(len(scores))])
    axes.bar_label(bars, fmt="%.1f%%", padding=4)
    axes.set(xlabel="net offload, %")
    axes.margins(x=0.1)
    axes.invert_yaxis()
    return figure


def _about(layout: Layout) -> str:
    if not (geometry := layout.geometry):
        return "The layout lists spots and has no positions, so there is no map and no radio model."
    edges = " Opposite edges of the map are joined." if geometry.torus else ""
    return (
        f"Each cell reaches {geometry.radio.radius:.3g} m. The simulated radio rate averages "
        f"{geometry.mean_rate:.3g} nat/s/Hz.{edges}"
    )


def _cell_map(layout: Layout) -> "Figure":
    figure = new_figure(8.5, 3.8 if layout.geometry else 2.6)
    if layout.geometry:
        _draw_sites(figure.add_subplot(1, 2, 1), layout.geometry)
    axes = figure.add_subplot(1, 2, 2) if layout.geometry else figure.add_subplot()
    axes.bar(range(1, len(layout.coverage) + 1), 100 * np.array(layout.coverage))
    axes.set(xlabel="cells in range", ylabel="users, %")
    axes.locator_params("x", integer=True)
    return figure


def _draw_sites(axes: "Axes", geometry: Geometry) -> None:
    from matplotlib.collections import PatchCollection
    from matplotlib.patches import Circle

    side = geometry.torus
    radius = geometry.radio.radius
    shifts = product((-side, 0, side), repeat=2) if side else [(0, 0)]
    discs = [Circle(site, radius) for shift in shifts for site in geometry.sites + np.array(shift)]
    axes.add_collection(PatchCollection(discs, facecolor="C0", edgecolor="C0", alpha=0.16))
    east, north = geometry.sites.T
    axes.scatter(east, north, s=min(40, 4000 / len(geometry.sites)), marker="^", color="#1c2530")
    axes.set(aspect="equal", xlabel="metres east", ylabel="metres north")
    if side:
        axes.set(xlim=(0, side), ylim=(0, side))
