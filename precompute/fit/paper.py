"""Fits a `paper` config to a real catalogue. docs/reference/config.md gives the reason for each rule."""

import math
from collections import defaultdict
from collections.abc import Iterable
from typing import Any

from precompute.config import parse_config
from precompute.fit.draft import Draft, rounded
from precompute.fit.summary import LogSummary
from precompute.fit.volatility import fit_each
from precompute.solver import solve
from precompute.topology.layout import Layout
from sbs_agent.feeds import Request
from sbs_agent.ids import ContentId
from sbs_agent.tables import Tables

CONTENTS = 300  # Listed by default. Their tables take about 25 kB each.
MOST_LISTED = 10_000
LEAST_CONTENTS = 20  # Past these, a content is listed by default only if it was requested more than once.
THRESHOLD = 1 / 16  # The x at which prefetching starts. Since x ends at 1, the law tells 16 : 1 apart.
COLD = 0.4  # Of THRESHOLD. The tables start here. A content below it is cold, and is discarded fast.
# With k cells in range, a cell holds at most MOST_COPIES / k of a content, and FIRST_COPIES / k of one that
# is twice as popular as the threshold.
MOST_COPIES, FIRST_COPIES = 2.4, 0.7
PERIODS_PER_REQUEST = 8  # For the marginal content, at one cell. So a cell acts well before the next.
# The copies of one content that the cells in range may together fetch in a period, and those they discard.
FETCHED, DISCARDED, DISCARDED_COLD = 2.0, 0.0025, 0.2
TREND = 4.0  # How much more the log's last request counts than its first, toward a content's present share.


class PaperDraft(Draft):
    """Lists the log's top `contents`, or by default those that are worth a table of their own."""

    def __init__(self, layout: Layout, contents: int | None = None) -> None:
        super().__init__(layout, {"objective": "paper", "unit": "auto", "per_byte": True})
        self._contents = contents
        self._fit_layout()

    def make_solvable(self) -> Tables:
        """The games differ little, so the classes stand for all."""
        return solve(parse_config({**self.config, "content": []}))

    def _fit_layout(self) -> None:
        """Shape the terminal cost so that neighbours share a content, and do not each hold it whole.

        With a terminal cost of weight * (Q / C) ** power, the law comes to rest at the fraction

            C (1 - (threshold / x) ** (1 / (power - 1))),   where threshold = C / (power * weight * R * B)
        """
        cells = self._layout.mean_in_range
        storage = rounded(min(MOST_COPIES / cells, 1.0))
        power = rounded(1 - 1 / math.log2(1 - FIRST_COPIES / cells / storage))
        backhaul = rounded(min(FETCHED / cells, 1.0))
        rate = parse_config({"rate": self.config.get("rate")}).nominal_rate
        self.config |= {
            "neighbours": rounded(cells - 1),
            "class_storage": storage,
            "backhaul": backhaul,
            "discard_rate": rounded(DISCARDED / cells),
            "cold_discard_rate": rounded(DISCARDED_COLD / cells),
            "terminal_power": power,
            "terminal_weight": rounded(storage / (power * THRESHOLD * rate * backhaul)),
            "storage_weight": 0.0,
            "x_range": [rounded(COLD * THRESHOLD), 1.0],
            "reversion": 0.0,
            "volatility": 0.0,
            "grid": {"x": 21, "q": 31, "x_spacing": "geometric"},
        }

    def _fit_game(self, log: Iterable[Request], summary: LogSummary, marginal: int | None) -> None:
        if marginal is None:
            self.notes.append("the disks hold every content of this log, so `period` is a guess")
        marginal = marginal or 1
        periods = self._heard_by_a_cell(marginal) * PERIODS_PER_REQUEST
        if not summary.seconds:
            self.notes.append("the log has no times, so `period` counts one request a second")
        self._adopt(period=(summary.seconds or summary.requests) / periods)
        unit = marginal / summary.requests / THRESHOLD
        self.measured |= {"marginal_share": marginal / summary.requests, "expected_unit": unit}
        listed = self._listed(summary)
        recent = _recent_shares(log, set(listed), summary.requests)
        stream = (request.content for request in log)
        swings = fit_each(stream, summary.counts, listed, summary.requests / periods)
        self.config["content"] = [
            self._content(name, summary, unit, recent[name], swing)
            for name, swing in zip(listed, swings, strict=True)
        ]

    def _listed(self, summary: LogSummary) -> list[ContentId]:
        repeated = sum(count > 1 for _, count in summary.ranked[:CONTENTS])
        wanted = max(repeated, LEAST_CONTENTS) if self._contents is None else self._contents
        return [name for name, _ in summary.ranked[:wanted]]

    def _content(
        self,
        name: ContentId,
        summary: LogSummary,
        unit: float,
        recent: float,
        swing: tuple[float, float] | None,
    ) -> dict[str, Any]:
        low, high = self.config["x_range"]
        size = summary.sizes.get(name) or 1.0
        mean, now = (
            min(max(rounded(share / unit), low), high)
            for share in (summary.counts[name] / summary.requests, recent)
        )
        # Where no swing stands out from noise, popularity is taken to stand still.
        reversion, volatility = swing or (0.0, 0.0)
        return {
            "id": name,
            "size": size,
            "storage": round(size * self.config["class_storage"], 6),
            "share": rounded(recent),
            "mean_popularity": mean,
            "initial_popularity": now,
            "reversion": rounded(reversion),
            "volatility": rounded(volatility * mean),
        }


def _recent_shares(log: Iterable[Request], listed: set[ContentId], requests: int) -> dict[ContentId, float]:
    """Each listed content's share of the requests, of which the later ones count for more."""
    weights: defaultdict[ContentId, float] = defaultdict(float)
    total = 0.0
    for row, request in zip(range(requests), log, strict=False):
        weight = TREND ** (row / requests)
        total += weight
        if request.content in listed:
            weights[request.content] += weight
    return {name: weight / total for name, weight in weights.items()}
