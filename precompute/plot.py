"""A picture of the policy that a table file holds."""

from typing import TYPE_CHECKING

import numpy as np

from sbs_agent.errors import require_extra
from sbs_agent.tables import Tables
from sbs_agent.ui.console import printable

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS = 4


def policy_figure(tables: Tables) -> "Figure":
    """Draw p*(x, Q) of up to four games spread over the file; under `paper`, halfway to the horizon."""
    header = tables.header
    moment = len(tables.t) // 2
    games = np.unique(np.linspace(0, len(header.games) - 1, MAX_PANELS + 2).round().astype(int)[1:-1])
    if header.listed:
        games[0] = 0
    policies = [tables.p_star(game)[moment] for game in games]
    highest = max(policy.max() for policy in policies) or 1.0
    figure: Figure = require_extra("matplotlib.figure", "plots", "a plot").Figure(
        figsize=(1.5 + 2.8 * len(games), 3.4), layout="constrained"
    )
    panels = figure.subplots(1, len(games), sharey=True, squeeze=False, gridspec_kw={"wspace": 0.12})[0]
    for panel, game, policy in zip(panels, games, policies, strict=True):
        mesh = panel.pcolormesh(tables.x, tables.q, policy.T, vmin=0, vmax=highest, shading="gouraud")
        panel.set_title(printable(str(header.games[game].id))[:30], parse_math=False)
        if header.objective == "offload":
            panel.set_xscale("log", base=2)
            panel.xaxis.set_major_formatter("{x:g}")
            panel.set(xlabel="popularity over its mean")
        else:
            panel.set(xlabel="popularity x")
    panels[0].set_ylabel("remaining storage Q / C")
    when = f" at t = {tables.t[moment]:.3g}" if header.objective == "paper" else ""
    figure.colorbar(mesh, ax=panels, label=f"prefetch rate p*{when}")
    return figure
