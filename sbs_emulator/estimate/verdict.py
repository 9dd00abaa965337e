"""From a study's scores to figures and plain words."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.special import stdtrit

from sbs_agent.control.schedule import DAY, HOUR
from sbs_agent.units import format_duration, format_size
from sbs_emulator.estimate.study import OURS, PLAIN, Findings
from sbs_emulator.scoring import Tally, total

BLOCKS = 10  # Stretches of the log, long enough to be nearly independent.
LEAST_LEAD = 0.005  # A smaller one would not repay a change of cache.
SAMPLE_ERROR = 0.01  # Allows for the gap between a lead from a sample and that of a whole run.


@dataclass(frozen=True)
class Verdict:
    """Savings and the lead are shares of the requested bytes.

    `lead_margin` is half of a 95% interval, if known.
    """

    saving: float
    rival: str
    lead: float
    lead_margin: float | None
    ahead: bool
    bytes_saved_a_day: float | None
    bytes_saved_in_peak_hour: float | None
    warm: bool

    @classmethod
    def of(cls, study: Findings) -> "Verdict":
        scenario = study.scenario
        scores = {name: outcome.score for name, outcome in study.outcomes.items()}
        rival = max((study.rival, PLAIN), key=lambda name: scores[name].net_offload)
        first = int(
            np.cumsum([tally.requests for tally in scores[OURS].timeline]).searchsorted(scenario.warm_up)
        )
        ours, theirs = (scores[name].timeline[first + 1 :] or scores[name].timeline for name in (OURS, rival))
        saving = scores[OURS].net_offload
        margin = _margin(ours, theirs)
        if margin is not None and study.sampled < 1:
            margin += SAMPLE_ERROR
        lead = saving - scores[rival].net_offload
        a_day = peak = None
        if scenario.timed and scenario.real_sizes:
            a_day = saving * scenario.survey.bytes * DAY / (scenario.dt * scenario.intervals)
            peak = _saved_in_peak_hour(ours, scenario.dt)
        filled = total(scores[PLAIN].timeline[: first + 1]).backhaul
        holds_at_pace = study.pace_check is None or study.pace_check.lead > -LEAST_LEAD
        ahead = margin is not None and lead > max(margin, LEAST_LEAD) and holds_at_pace
        return cls(
            saving,
            rival,
            lead,
            margin,
            ahead,
            a_day,
            peak,
            filled >= scenario.capacity * scenario.layout.cells,
        )

    def sentences(self) -> list[str]:
        amount = f"{self.saving:.1%} of the backhaul"
        if self.bytes_saved_a_day is not None and self.bytes_saved_in_peak_hour is not None:
            a_day, peak = map(format_size, (self.bytes_saved_a_day, self.bytes_saved_in_peak_hour))
            amount += f": {a_day} a day, and {peak} in the peak hour"
        margin = "" if self.lead_margin is None else f", give or take {100 * self.lead_margin:.1f}"
        side = "more" if self.lead >= 0 else "less"
        lead = f"{abs(100 * self.lead):.1f} points {side} than {label(self.rival)}{margin}"
        if self.ahead:
            return [f"sbs-cell would save {amount}.", f"That is {lead}. It was the best alternative tried."]
        return [
            f"A plain cache would do as well here: {label(self.rival)}.",
            f"sbs-cell would save {amount}. That is {lead}.",
        ]

    def warnings(self, study: Findings) -> list[str]:
        scenario = study.scenario
        found = []
        if study.not_run:
            reason = next(iter(study.not_run.values()))
            found.append(f"the lead may be too high, as {', '.join(study.not_run)} could not run: {reason}")
        if study.sampled < 1 and not self.ahead and self.lead > LEAST_LEAD:
            found.append("the lead comes from a sample, and is too small to be sure of: try --whole-log")
        if study.pace_check and study.pace_check.lead <= -LEAST_LEAD:
            found.append("sbs-cell falls behind at a real cell's pace, so no lead is claimed")
        if not self.warm:
            found.append(
                "the log is too short to warm the disks: they were not full when scoring began, so a "
                "longer log would show more"
            )
        if self.bytes_saved_a_day is not None and (span := scenario.dt * scenario.intervals) < 0.9 * DAY:
            found.append(
                f"the log covers {format_duration(span)}, so the figure for a day is scaled up from that"
            )
        return found


def label(policy: str) -> str:
    form, _, cache = policy.partition(":")[0].rpartition("-")
    cache = {"s3fifo": "S3-FIFO"}.get(cache, cache.upper())
    forms = {
        "": "{} in the nearest cell",
        "lazy": "lazy {}",
        "rendezvous": "{} with rendezvous hashing",
        "striped": "{} on fixed stripes",
    }
    return "sbs-cell" if policy == OURS else forms[form].format(cache)


def _margin(ours: list[Tally], theirs: list[Tally]) -> float | None:
    """By Student's t, over stretches with equal counts of requests. Both policies met the very same ones."""
    heard = np.cumsum([tally.requests for tally in ours])
    edges = sorted({0, *(heard.searchsorted(heard[-1] * np.arange(1, BLOCKS + 1) / BLOCKS) + 1).tolist()})
    pairs = [(total(ours[start:end]), total(theirs[start:end])) for start, end in pairwise(edges)]
    requested = np.array([one.requested for one, _ in pairs])
    if np.count_nonzero(requested) < 3:
        return None
    gained = np.array([other.backhaul - one.backhaul for one, other in pairs])
    residuals = gained - requested * gained.sum() / requested.sum()
    error = residuals.std(ddof=1) * math.sqrt(len(pairs)) / requested.sum()
    return float(stdtrit(len(pairs) - 1, 0.975) * error)


def _saved_in_peak_hour(timeline: list[Tally], dt: float) -> float:
    width = min(max(round(HOUR / dt), 1), len(timeline))
    start = int(np.convolve([tally.requested for tally in timeline], np.ones(width), "valid").argmax())
    peak = total(timeline[start : start + width])
    return (peak.served - peak.prefetched) * HOUR / (width * dt)
