"""The controller of one cell. It takes in observations, and gives out decisions."""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from sbs_agent.arrays import floats
from sbs_agent.control.inventory import Inventory
from sbs_agent.control.misfits import StarvationCheck, misfits
from sbs_agent.control.observations import (
    Amounts,
    Announcement,
    Counts,
    Decision,
    Estimate,
    Popularity,
    Query,
    Report,
    Requests,
    Share,
    Tick,
    Timing,
)
from sbs_agent.control.plan import Interval, Terms
from sbs_agent.control.planning import Planning
from sbs_agent.control.popularity import pruning, sharing
from sbs_agent.control.popularity.tracker import Tracker
from sbs_agent.control.settings import Settings, period_of, schedules
from sbs_agent.control.state import Snapshot, State
from sbs_agent.control.traffic import Traffic, TrafficLog
from sbs_agent.errors import InputError
from sbs_agent.ids import ContentId
from sbs_agent.tables import Tables


class Controller:
    """Tracks popularity and runs Algorithm 1 for one cell. It does no I/O and reads no clock.

    A call that raises `InputError` changes nothing. It is not safe to share between threads.

    Example:
        controller = Controller(Tables.load("tables.npz"), Settings(keeps_misses=True))
        controller.observe(Requests(["/a", "/b"], counts=[30, 2], sizes=[4e6, 1e6]))
        decision = controller.tick(Tick(seq=1, time=0, dt=60, storage=Storage(capacity=5e9)))
    """

    def __init__(self, tables: Tables, settings: Settings | None = None) -> None:
        self._settings = settings or Settings()
        self._report: Report | None = None
        self._probe: Popularity | None = None
        self._reported = False  # Whether a report has come since the last decision.
        self._missed_known = True  # Whether every request since then said how much it missed.
        self._has_decided = False
        self._last_dt = self._served_elsewhere = 0.0
        self._price, self._backhaul = schedules(self._settings)
        self._traffic = TrafficLog()
        self._starvation = StarvationCheck()
        self._adopt(State(Tracker(self._settings.forgetting)), tables)

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def tables(self) -> Tables:
        return self._planning.tables

    @property
    def tracked(self) -> int:
        """How many contents have counts."""
        return len(self._tracker.catalogue)

    @property
    def announced(self) -> int:
        """How many contents have an announcement in force."""
        return len(self._state.announcements.ids)

    @property
    def seq(self) -> int | None:
        """The number of the last decision."""
        return self._state.decision.seq if self._state.decision else None

    @property
    def run(self) -> ContentId | None:
        """The `run` of the last tick that had one."""
        return self._state.run

    @property
    def time(self) -> float | None:
        """The `time` of the last decision."""
        return self._state.time

    @property
    def disk(self) -> tuple[float, float]:
        """The bytes held and the capacity, as last reported."""
        return self._inventory.used, self._inventory.capacity

    @property
    def unit(self) -> float | None:
        """The share of requests that is now a popularity of 1 in the tables, or None if they have no unit."""
        return self._planning.planner.unit

    @property
    def marks(self) -> dict[str, int]:
        """Yours to fill: how far each of your input streams has been applied. It is saved with the counts."""
        return self._state.marks

    @property
    def traffic(self) -> dict[str, dict[str, float]]:
        """The bytes asked for, served and prefetched, and the net saving, `lately` and `in_all`.

        What the cells in range served, and so the saving, is there only if requests carry `missed`.
        """
        spans = {"lately": self._traffic.lately, "in_all": self._traffic.in_all}
        return {name: traffic.figures(self._planning.cells_in_range) for name, traffic in spans.items()}

    def misfits(self, tables: Tables) -> list[str]:
        """A sentence for each way in which these tables do not suit how the cell is run."""
        period = period_of(tables, self._settings, self._last_dt)
        found = misfits(tables, self._settings.keeps_misses, period, self._last_dt, self._state.rate)
        return found + self._starvation.warnings(tables)

    def snapshot(self) -> Snapshot:
        """All that has been learned. `snapshot().to_bytes()` is what `restore` takes."""
        return Snapshot(self._state)

    @classmethod
    def restore(cls, data: bytes, tables: Tables, settings: Settings | None = None) -> Self:
        """A controller that goes on from a snapshot's bytes. Its first report of storage must be a full one.

        Raises:
            InputError: The bytes are damaged, or of a later format.
        """
        controller = cls(tables, settings)
        controller._adopt(State.from_bytes(data, controller.settings), tables)
        controller._missed_known = not controller._tracker.heard  # Their `missed` is not saved.
        return controller

    def swap(self, tables: Tables) -> None:
        """Use these tables from the next decision on. What was learned of popularity stays."""
        self._planning = Planning(tables, self._settings, self._state)
        self._inventory.unsettle()

    def observe(self, requests: Requests) -> None:
        """Count requests that the cell heard."""
        if not requests.ids:
            return
        self._inventory.unsettle()
        places = self._inventory.enrol(requests)
        counts = np.ones(len(places)) if requests.counts is None else floats(requests.counts)
        if requests.elsewhere is not None:
            catalogue = self._tracker.catalogue
            elsewhere = np.minimum(floats(requests.elsewhere), counts)
            counts = counts - elsewhere
            self._served_elsewhere += float(elsewhere @ catalogue.size[catalogue.active[places]])
        self._tracker.hear(places, counts)
        if requests.missed is not None:
            np.add.at(self._tracker.catalogue.missed, places, floats(requests.missed))
        else:
            self._missed_known = False
        self._forget_excess()

    def share(self, limit: int = 1000) -> Counts:
        """The requests of the intervals decided since the last call, for at most `limit` contents."""
        return sharing.take_unshared(self._tracker, Share(limit).limit)

    def observe_fleet(self, counts: Counts) -> None:
        """Learn from the sum of what all cells shared, this one included, since the last such call."""
        if sharing.count_in(self._tracker, counts, self._planning.cells_in_range):
            self._inventory.unsettle()
            self._forget_excess()

    def expect(self, announcement: Announcement) -> None:
        """Take in demand that no request has shown yet.

        Raises:
            InputError: With `code` "too_large" if more than 100,000 contents would be announced.
        """
        self._state.announcements.add(announcement)
        self._inventory.unsettle()

    def report(self, report: Report) -> None:
        """Take in the state of the cell, for the next decision.

        Raises:
            InputError: With `code` "no_storage" if the storage is partial and no full one came before.
        """
        if report.storage.partial and self._report is None:
            raise InputError(
                "`storage` is `partial`, but the agent has no full report: send one", "no_storage"
            )
        self._inventory.take(report.storage)
        if report.rate is not None:
            self._state.rate = report.rate
        elif report.sinr_db is not None:
            self._state.rate = math.log1p(10 ** (report.sinr_db / 10))
        self._report = report
        self._probe = report.popularity or self._probe
        self._reported = True
        if report.requests:
            self.observe(report.requests)
        self._forget_excess()
        self._inventory.add_up()

    def decide(self, time: float, dt: float) -> Decision:
        """Decide for the `dt` seconds from `time`. With no new report, earlier decisions count as done.

        Raises:
            InputError: With `code` "no_storage" if nothing was reported yet.
        """
        interval = Timing(time, dt)
        return self._decide((self.seq or 0) + 1, interval.time, interval.dt)

    def tick(self, tick: Tick) -> Decision:
        """Report and decide in one step. A repeated `seq` gets the same decision and counts nothing.

        Raises:
            InputError: With `code` "stale_seq" if `seq` is older than the last of this `run`, or as `report`.
        """
        new_run = tick.run is not None and tick.run != self._state.run
        if self._state.decision and not new_run:
            if tick.seq == self._state.decision.seq:
                return self._state.decision
            if tick.seq < self._state.decision.seq:
                raise InputError(
                    f"`seq` {tick.seq} is older than the last, {self.seq}: send a new `run` to start again",
                    "stale_seq",
                )
        self.report(tick)
        if new_run:
            self._state.run = tick.run
            self._state.time = None
        return self._decide(tick.seq, tick.time, tick.dt)

    def query(self, ids: Sequence[ContentId]) -> Estimate:
        """The popularity of these contents, as shares of all requests; 0 for one that is not tracked."""
        slots = self._tracker.catalogue.find(Query(ids).ids)
        known = slots >= 0
        forecast = self._tracker.forecast(slots[known])
        self._planning.share_unseen(forecast, slots[known])
        mean, x = np.zeros((2, len(slots)))
        mean[known] = forecast.mean
        x[known] = forecast.x
        if self._tracker.heeds_age:
            x[known] *= self._tracker.ages.factors(slots[known])
        return Estimate(mean.tolist(), x.tolist(), self._tracker.unseen())

    def _adopt(self, state: State, tables: Tables) -> None:
        self._state = state
        self._tracker = state.tracker
        self._inventory = Inventory(state.tracker.catalogue, self._settings.overwrites)
        self.swap(tables)

    def _decide(self, seq: int, time: float, dt: float) -> Decision:
        report = self._report
        state = self._state
        if report is None:
            raise InputError("report the storage before asking for a decision", "no_storage")
        elapsed = dt if state.time is None or time <= state.time else time - state.time
        # One short interval must not make the time before it count as many.
        intervals = elapsed / max(dt, self._last_dt)
        backhaul = report.backhaul
        if backhaul is None:
            backhaul = self._backhaul.mean(time, dt) if self._backhaul else math.inf
        terms = Terms(
            capacity=report.storage.capacity,
            whole_up_to=report.storage.whole_up_to,
            budget=backhaul * dt,
            price=self._price.mean(time, dt) if report.prefetch_price is None else report.prefetch_price,
            rate=self.tables.header.rate if state.rate is None else state.rate,
        )
        # A cell that has heard nothing and done as it was told needs no new plan.
        if state.decision and self._reported and not self._probe and self._inventory.plan_stands(terms):
            self._tracker.fade(intervals)
            self._traffic.add(Traffic())
            prefetch = Amounts([], [])
            discard = state.decision.discard if self._settings.overwrites else Amounts([], [])
        else:
            follows_schedule = report.prefetch_price is None
            interval = Interval(
                time,
                dt,
                intervals,
                self._probe,
                report.unavailable or (),
                self._reported,
                missed_known=self._missed_known and self._has_decided,
                cheaper_from=self._price.next_below(terms.price, time) if follows_schedule else math.inf,
            )
            self._probe = None
            prefetch, discard = self._plan(terms, interval)
        state.decision = Decision(seq, self.tables.digest, prefetch, discard)
        state.time = time
        self._last_dt = dt
        self._reported = False
        self._missed_known = self._has_decided = True
        return state.decision

    def _plan(self, terms: Terms, interval: Interval) -> tuple[Amounts, Amounts]:
        """Return what to prefetch, and what to discard."""
        planning = self._planning
        cell, feedback = planning.close_interval(terms, interval)
        self._starvation.note(planning.tables, cell)
        discard, prefetch = planning.planner.plan(cell, feedback)
        catalogue = self._tracker.catalogue
        asked = float(feedback.heard @ cell.size) + self._served_elsewhere
        self._served_elsewhere = 0.0
        missed = float(catalogue.missed @ cell.size) * self._missed_known
        fates = self._inventory.follow_prefetches(feedback.heard, cell.size) if interval.reported else ()
        self._traffic.add(
            Traffic(asked, asked * self._missed_known, missed, float(prefetch @ cell.size), *fates)
        )
        catalogue.missed.fill(0.0)
        # A limit on the backhaul may have left work for later, and some inputs hold only for a while.
        is_passing = interval.probe or interval.unavailable or self.announced
        is_complete = not is_passing and (terms.budget == math.inf or not prefetch.any())
        stands = terms if planning.planner.stationary and is_complete else None
        amounts = self._inventory.note_plan(cell.held, discard, prefetch, stands)
        pruning.deactivate_cold(
            self._tracker, planning.listed, cell.forecast.x, cell.held, cell.size, cell.capacity
        )
        self._forget_excess()
        return amounts

    def _forget_excess(self) -> None:
        pruning.forget_excess(self._tracker, self._planning.listed, self._settings.max_tracked)
