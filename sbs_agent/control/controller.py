"""The controller of one cell: observations in, decisions out."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from msgspec import Meta
from msgspec.structs import force_setattr

from sbs_agent.arrays import Flags, Floats, Indices
from sbs_agent.control import starvation
from sbs_agent.control.misfits import misfits
from sbs_agent.control.observations import (
    MAX_AMOUNT,
    MAX_LIST_LENGTH,
    SLACK,
    Amount,
    Amounts,
    Checked,
    Counts,
    Decision,
    Duration,
    Estimate,
    Popularity,
    Query,
    Report,
    Requests,
    Share,
    Storage,
    Tick,
    Timing,
)
from sbs_agent.control.offload.planner import OffloadPlanner, Reserve
from sbs_agent.control.paper.algorithm1 import PaperPlanner
from sbs_agent.control.paper.listed import with_listed_sizes
from sbs_agent.control.plan import CellState, Feedback, Planner, Terms
from sbs_agent.control.popularity import pruning
from sbs_agent.control.popularity.tracker import Forecast, Tracker
from sbs_agent.control.state import Snapshot, State
from sbs_agent.control.traffic import Traffic, TrafficLog
from sbs_agent.errors import InputError
from sbs_agent.ids import ContentId
from sbs_agent.tables import Tables

PROBE_EVIDENCE = 1e12  # A probe is taken as certain.


# The default period is this very object, which tells it apart from a period of 1 s that somebody chose.
_UNCHOSEN_PERIOD = float("1")


class Settings(Checked, frozen=True, kw_only=True):
    """How the cell works. A value out of range raises `InputError`.

    Args:
        keeps_misses: The cell stores what a miss fetched, if it has room.
        prefetch_price: What a prefetched byte costs, in missed bytes. A report can override it.
        period: Seconds in the horizon of `paper` tables. By default the tables' own, or 1 if they have none.
        forgetting: Let old requests fade. Without it the estimate is the paper's plain CRP.
        max_tracked: The most contents to keep counts of. Held ones are never forgotten.
        overwrites: The cell keeps discards until a miss needs their space. Implies `keeps_misses`.
    """

    keeps_misses: bool = False
    prefetch_price: Amount = 1.0
    period: Duration = _UNCHOSEN_PERIOD
    forgetting: bool = True
    max_tracked: Annotated[int, Meta(ge=1, le=10**8)] = 250_000
    overwrites: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.overwrites:
            force_setattr(self, "keeps_misses", True)


def period_of(tables: Tables, settings: Settings, dt: float = 0.0) -> float:
    """The seconds that the horizon of these tables lasts, for a cell that decides every `dt` seconds.

    A period that was set by hand wins. The tables' own is stretched to one interval if it is shorter.
    """
    if tables.header.period and settings.period is _UNCHOSEN_PERIOD:
        return max(tables.header.period, dt)
    return settings.period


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
        self._tables = tables
        self._report: Report | None = None
        self._probe: Popularity | None = None
        self._reported = False  # Since the last decision.
        self._missed_known = True  # For every request since then.
        self._has_decided = False
        self._traffic = TrafficLog()
        self._disk_checked = False  # Found to be as the last plan left it.
        self._disk_use = (0.0, 0.0)
        self._last_dt = 0.0
        self._last_plan: tuple[str, CellState] | None = None  # The digest of its tables, and what it saw.
        self._adopt(State(Tracker(self._settings.forgetting)))

    @property
    def settings(self) -> Settings:
        return self._settings

    @property
    def tables(self) -> Tables:
        return self._tables

    @property
    def tracked(self) -> int:
        """How many contents have counts."""
        return len(self._catalogue)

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
        return self._disk_use

    @property
    def unit(self) -> float | None:
        """The share of requests that is now a popularity of 1 in the tables, or None if they have no unit."""
        return self._planner.unit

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
        return {name: traffic.figures(self._cells_in_range) for name, traffic in spans.items()}

    def misfits(self, tables: Tables) -> list[str]:
        """A sentence for each way in which these tables do not suit how the cell is run."""
        period = period_of(tables, self._settings, self._last_dt)
        found = misfits(tables, self._settings.keeps_misses, period, self._last_dt, self._state.rate)
        if last := self._last_plan:
            digest, cell = last
            if tables.digest == digest:
                found += starvation.why_empty(tables, cell, self._empty_decisions)
            elif len(tables.header.games) > tables.header.listed:  # Other tables are judged by their classes.
                found += starvation.why_empty(tables, replace(cell, listed=cell.listed[:0]), 0)
        return found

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
        controller._adopt(State.from_bytes(data, controller.settings.forgetting))
        controller._missed_known = not controller._tracker.heard  # Their `missed` is not saved.
        return controller

    def swap(self, tables: Tables) -> None:
        """Use these tables from the next decision on. What was learned of popularity stays."""
        header = tables.header
        self._planner: Planner = (
            PaperPlanner(tables, self._state)
            if header.objective == "paper"
            else OffloadPlanner(tables, self._state, self._reserve())
        )
        self._tables = tables
        self._settled: Terms | None = None  # Those of a complete plan, while nothing has happened since.
        self._empty_decisions = 0  # In a row, which found the disk nearly empty.
        self._cells_in_range = tables.cells_in_range
        self._tracker.theta = header.theta
        self._tracker.nu = header.nu
        self._listed = [game.id for game in header.games[: header.listed]]
        self._catalogue.activate(self._catalogue.enrol(self._listed))

    def observe(self, requests: Requests) -> None:
        """Count requests that the cell heard."""
        if not requests.ids:
            return
        self._settled = None
        places = self._activate(requests)
        self._tracker.hear(
            places, np.ones(len(places)) if requests.counts is None else _floats(requests.counts)
        )
        if requests.missed is not None:
            np.add.at(self._catalogue.missed, places, _floats(requests.missed))
        else:
            self._missed_known = False
        self._forget_excess()

    def share(self, limit: int = 1000) -> Counts:
        """The requests of the intervals decided since the last call, for at most `limit` contents."""
        catalogue = self._catalogue
        limit = Share(limit).limit
        slots = catalogue.unshared[: len(catalogue)].nonzero()[0]
        counts = catalogue.unshared[slots].astype(float)
        catalogue.unshared[slots] = 0.0
        top = np.argsort(-counts, kind="stable")[:limit]
        sizes = catalogue.size[slots[top]]
        return Counts(
            [catalogue.ids[slot] for slot in slots[top].tolist()],
            counts[top].tolist(),
            None if (sizes == 1).all() else sizes.tolist(),
            min(float(counts.sum()), MAX_AMOUNT),
        )

    def observe_fleet(self, counts: Counts) -> None:
        """Learn from the sum of what all cells shared, this one included, since the last such call."""
        amounts = _floats(counts.counts) / self._cells_in_range
        total = max(float(amounts.sum()), (counts.total or 0.0) / self._cells_in_range)
        if total:
            self._settled = None
            catalogue = self._catalogue
            known = len(catalogue)
            slots = catalogue.enrol(counts.ids)
            if counts.sizes is not None:  # The cell's own word on a size stands.
                self._set_sizes(slots, counts.sizes, where=slots >= known)
            catalogue.activate(slots)
            self._tracker.hear_fleet(slots, amounts, total)
            self._forget_excess()

    def report(self, report: Report) -> None:
        """Take in the state of the cell, for the next decision.

        Raises:
            InputError: With `code` "no_storage" if the storage is partial and no full one came before.
        """
        storage = report.storage
        if storage.partial:
            self._check_partial(storage)
        if storage.ids or not storage.partial:
            self._take_storage(storage)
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
        used = self._disk_use[0]
        catalogue = self._catalogue
        if not (self._settled and self._disk_checked):
            used = float(catalogue.held @ catalogue.size.take(catalogue.active))
        self._disk_use = used, storage.capacity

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
        slots = self._catalogue.find(Query(ids).ids)
        known = slots >= 0
        forecast = self._tracker.forecast(slots[known])
        self._share_unseen(forecast, slots[known])
        mean, x = np.zeros((2, len(slots)))
        mean[known] = forecast.mean
        x[known] = forecast.x
        return Estimate(mean.tolist(), x.tolist(), self._tracker.unseen())

    def _adopt(self, state: State) -> None:
        self._state = state
        self._tracker = state.tracker
        self._catalogue = state.tracker.catalogue
        self.swap(self._tables)

    def _reserve(self) -> Reserve | None:
        if self._settings.overwrites:
            return self._state.window
        return self._state.headroom if self._settings.keeps_misses else None

    def _take_storage(self, storage: Storage) -> None:
        catalogue = self._catalogue
        places = self._activate(storage)
        if not storage.partial:
            catalogue.held.fill(0.0)
        catalogue.held[places] = np.minimum(np.maximum(_floats(storage.held), 0), 1)
        self._disk_checked = False

    def _decide(self, seq: int, time: float, dt: float) -> Decision:
        report = self._report
        state = self._state
        if report is None:
            raise InputError("report the storage before asking for a decision", "no_storage")
        elapsed = dt if state.time is None or time <= state.time else time - state.time
        # One short interval must not make the time before it count as many.
        intervals = elapsed / max(dt, self._last_dt)
        terms = Terms(
            capacity=report.storage.capacity,
            whole_up_to=report.storage.whole_up_to,
            budget=math.inf if report.backhaul is None else report.backhaul * dt,
            price=self._settings.prefetch_price if report.prefetch_price is None else report.prefetch_price,
            rate=self._tables.header.rate if state.rate is None else state.rate,
        )
        if state.decision and self._plan_stands(terms):
            self._tracker.fade(intervals)
            self._traffic.add(Traffic())
            prefetch = Amounts([], [])
            discard = state.decision.discard if self._settings.overwrites else Amounts([], [])
        else:
            prefetch, discard = self._plan(terms, intervals, time, dt)
        state.decision = Decision(seq, self._tables.digest, prefetch, discard)
        state.time = time
        self._last_dt = dt
        self._reported = False
        self._missed_known = self._has_decided = True
        return state.decision

    def _plan_stands(self, terms: Terms) -> bool:
        """Whether the cell has heard nothing and done as it was told. Such a tick costs next to nothing."""
        if not self._settled or self._probe or not self._reported or not terms.add_nothing_to(self._settled):
            return False
        if not self._disk_checked:
            catalogue = self._catalogue
            planned = catalogue.expected + catalogue.window * self._settings.overwrites
            self._disk_checked = bool(np.abs(catalogue.held - planned).max(initial=0.0) <= SLACK)
        return self._disk_checked

    def _plan(self, terms: Terms, intervals: float, time: float, dt: float) -> tuple[Amounts, Amounts]:
        """What to prefetch, and what to discard."""
        catalogue = self._catalogue
        probe = self._probe
        self._probe = None
        probed = catalogue.activate(catalogue.enrol(probe.ids)) if probe else np.empty(0, np.intp)
        feedback = Feedback(
            began_with=catalogue.expected,
            heard=catalogue.heard.copy(),
            missed=catalogue.missed if self._missed_known and self._has_decided else None,
            reported=self._reported,
            window=catalogue.window,
            ghosts=catalogue.ghosts,
            wished=catalogue.wished,
        )
        forecast = self._tracker.close_interval(intervals, self._planner.horizons)
        header = self._tables.header
        if not header.unit:
            self._share_unseen(forecast, catalogue.active)
        if probe:
            forecast.x[probed] = np.clip(probe.x or probe.shares or (), 0, 1)
            forecast.evidence[probed] = PROBE_EVIDENCE
            np.copyto(forecast.mean, forecast.x, where=forecast.mean == 0)
        listed = catalogue.places[catalogue.find(self._listed)]
        has_heard = bool(self._tracker.totals.any())
        cell = CellState(
            terms.capacity,
            terms.whole_up_to,
            terms.budget,
            terms.price,
            terms.rate,
            forecast=forecast,
            held=(catalogue.held if self._reported else catalogue.expected).copy(),
            size=with_listed_sizes(catalogue.size.take(catalogue.active), listed, header, has_heard),
            cells_in_range=self._cells_in_range,
            time=time,
            dt=dt,
            period=period_of(self._tables, self._settings, dt),
            listed=listed,
            probed=probed,
            probe_is_x=bool(probe and probe.x),
        )
        self._last_plan = self._tables.digest, cell
        self._empty_decisions = self._empty_decisions + 1 if starvation.is_nearly_empty(cell) else 0
        discard, prefetch = self._planner.plan(cell, feedback)
        catalogue.expected[:] = np.maximum(cell.held - discard, 0) + prefetch
        catalogue.window[:] = discard
        asked = float(feedback.heard @ cell.size)
        missed = float(catalogue.missed @ cell.size) * self._missed_known
        self._traffic.add(Traffic(asked, asked * self._missed_known, missed, float(prefetch @ cell.size)))
        catalogue.missed.fill(0.0)
        amounts = self._amounts(prefetch), self._amounts(discard)
        complete = self._planner.stationary and not probe and (not amounts[0].ids or terms.budget == math.inf)
        self._settled = terms if complete else None
        self._disk_checked = False
        pruning.deactivate_cold(self._tracker, self._listed, cell)
        self._forget_excess()
        return amounts

    def _amounts(self, fractions: Floats) -> Amounts:
        chosen = fractions.nonzero()[0]
        return Amounts(self._catalogue.names(chosen), fractions[chosen].tolist())

    def _activate(self, contents: Requests | Storage) -> Indices:
        slots = self._catalogue.enrol(contents.ids)
        if contents.sizes is not None:
            self._set_sizes(slots, contents.sizes)
        return self._catalogue.activate(slots)

    def _set_sizes(self, slots: Indices, sizes: Sequence[float | None], where: Flags | bool = True) -> None:
        values = np.array(sizes, float)
        given = ~np.isnan(values) & where
        if self._settled and (self._catalogue.size[slots[given]] != values[given]).any():
            self._settled = None
        self._catalogue.size[slots[given]] = values[given]

    def _check_partial(self, storage: Storage) -> None:
        if self._report is None:
            raise InputError(
                "`storage` is `partial`, but the agent has no full report: send one", "no_storage"
            )
        held = self._catalogue.held
        most = 2 * MAX_LIST_LENGTH - len(storage.ids)
        if len(held) > most and np.count_nonzero(held) > most:
            raise InputError(f"`storage` would hold more than {2 * MAX_LIST_LENGTH:,} contents", "too_large")

    def _share_unseen(self, forecast: Forecast, slots: Indices) -> None:
        """Listed contents that nobody has requested share the unseen mass."""
        if self._listed:
            listed = self._catalogue.find(self._listed)
            unrequested = listed[self._tracker.forecast(listed).mean == 0]
            if len(unrequested):
                sharing = np.isin(slots, unrequested)
                forecast.mean[sharing] = forecast.x[sharing] = self._tracker.unseen() / len(unrequested)

    def _forget_excess(self) -> None:
        pruning.forget_excess(self._tracker, self._listed, self._settings.max_tracked)


def _floats(values: Sequence[float]) -> Floats:
    return np.fromiter(values, float, len(values))  # Twice as fast as np.array, which first finds the shape.
