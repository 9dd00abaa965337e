"""Joins the tracker to the planner that one set of tables calls for."""

import numpy as np

from sbs_agent.arrays import Indices
from sbs_agent.control import tuning
from sbs_agent.control.offload.planner import OffloadPlanner
from sbs_agent.control.paper.algorithm1 import PaperPlanner
from sbs_agent.control.paper.listed import with_listed_sizes
from sbs_agent.control.plan import CellState, Feedback, Interval, Planner, Terms
from sbs_agent.control.popularity.tracker import Forecast
from sbs_agent.control.settings import Settings, period_of
from sbs_agent.control.state import State
from sbs_agent.tables import Tables

PROBE_EVIDENCE = 1e12  # A probe is taken as certain.
_NO_PLACES = np.empty(0, np.intp)


class Planning:
    """All that a swap replaces. `listed` has the ids of the contents that have tables of their own."""

    def __init__(self, tables: Tables, settings: Settings, state: State) -> None:
        header = tables.header
        self.tables = tables
        self.cells_in_range = tables.cells_in_range
        self.listed = [game.id for game in header.games[: header.listed]]
        window = state.window if settings.keeps_misses else None
        self.planner: Planner = (
            PaperPlanner(tables, state.unit)
            if header.objective == "paper"
            else OffloadPlanner(tables, state.unit, state.budget, state.measured_overlap, window)
        )
        self._settings = settings
        self._announcements = state.announcements
        self._tracker = tracker = state.tracker
        tracker.theta = header.theta
        tracker.nu = header.nu
        # Tables with no unit are the paper's own setting, whose game says how popularity moves.
        tracker.heeds_age = settings.forgetting and (header.objective != "paper" or bool(header.unit))
        tracker.ages.acts_below = 1.0 if settings.keeps_misses else tuning.DEAD
        tracker.catalogue.activate(tracker.catalogue.enrol(self.listed))

    def close_interval(self, terms: Terms, interval: Interval) -> tuple[CellState, Feedback]:
        """Let the last interval pass in the tracker, and return the planner's inputs for the next."""
        header = self.tables.header
        catalogue = self._tracker.catalogue
        probe = interval.probe
        announced = self._activate_announced(interval.time)
        probed = catalogue.activate(catalogue.enrol(probe.ids)) if probe else _NO_PLACES
        feedback = Feedback(
            began_with=catalogue.expected,
            heard=catalogue.heard.copy(),
            missed=catalogue.missed if interval.missed_known else None,
            reported=interval.reported,
            window=catalogue.window,
            ghosts=catalogue.ghosts,
            wished=catalogue.wished,
        )
        forecast = self._tracker.close_interval(interval.elapsed, self.planner.horizon)
        if not header.unit:
            self.share_unseen(forecast, catalogue.active)
        if probe:
            forecast.x[probed] = np.clip(probe.x or probe.shares or (), 0, 1)
            forecast.evidence[probed] = PROBE_EVIDENCE
            np.copyto(forecast.mean, forecast.x, where=forecast.mean == 0)
        listed = catalogue.places[catalogue.find(self.listed)]
        has_heard = bool(self._tracker.totals.any())
        size = with_listed_sizes(catalogue.size.take(catalogue.active), listed, header, has_heard)
        slots = catalogue.find(interval.unavailable)
        unavailable = catalogue.places[slots[slots >= 0]]
        if len(announced):
            announcements = self._announcements
            announcements.fade(interval.time, float(feedback.heard @ size) / max(terms.capacity, 1e-30))
            # A count is set against the requests over which the forecast looks ahead.
            remembered = float(self._tracker.totals.max())
            announcements.raise_forecast(
                forecast, announced, min(self.planner.horizon or remembered, remembered)
            )
            unavailable = np.append(unavailable, announced[announcements.can_wait(interval.cheaper_from)])
        cell = CellState(
            terms.capacity,
            terms.whole_up_to,
            terms.budget,
            terms.price,
            terms.rate,
            forecast=forecast,
            held=(catalogue.held if interval.reported else catalogue.expected).copy(),
            size=size,
            cells_in_range=self.cells_in_range,
            overwrites=self._settings.overwrites,
            time=interval.time,
            dt=interval.dt,
            period=period_of(self.tables, self._settings, interval.dt),
            listed=listed,
            probed=probed,
            probe_is_x=bool(probe and probe.x),
            announced=announced,
            unavailable=unavailable[unavailable >= 0],
        )
        return cell, feedback

    def _activate_announced(self, time: float) -> Indices:
        """Return the places of the contents whose announcements are still in force."""
        announcements = self._announcements
        if not announcements.ids:
            return _NO_PLACES
        announcements.expire(time)
        catalogue = self._tracker.catalogue
        slots = catalogue.enrol(announcements.ids)
        announcements.fill_sizes(catalogue.size, slots)
        return catalogue.activate(slots)

    def share_unseen(self, forecast: Forecast, slots: Indices) -> None:
        """Divide the CRP's unseen mass among the listed contents that nobody has requested."""
        if self.listed:
            listed = self._tracker.catalogue.find(self.listed)
            unrequested = listed[self._tracker.forecast(listed).mean == 0]
            if len(unrequested):
                sharing = np.isin(slots, unrequested)
                forecast.mean[sharing] = forecast.x[sharing] = self._tracker.unseen() / len(unrequested)
