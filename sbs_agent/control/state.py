"""Holds all that a controller has learned, and saves and restores it across a restart.

docs/explanation/controller.md lists the members of the saved file.
"""

from copy import copy
from dataclasses import dataclass, field
from typing import Annotated, Self

import msgspec
import numpy as np

from sbs_agent import archive
from sbs_agent.archive import expect
from sbs_agent.arrays import Array
from sbs_agent.control import tuning
from sbs_agent.control.observations import MAX_AMOUNT, Decision, Seconds
from sbs_agent.control.offload.measured_overlap import BANDS, MeasuredOverlap
from sbs_agent.control.offload.prefetch_budget import PrefetchBudget
from sbs_agent.control.offload.window import Window
from sbs_agent.control.popularity.ages import CLASSES
from sbs_agent.control.popularity.announcements import COLUMNS, Announcements
from sbs_agent.control.popularity.pace import ExchangeAge, Volume
from sbs_agent.control.popularity.tracker import OWN, Tracker
from sbs_agent.control.settings import Settings
from sbs_agent.control.unit import HIGHEST_STEP, LOWEST_STEP, Unit
from sbs_agent.errors import InputError
from sbs_agent.ids import ContentId
from sbs_agent.tables import NonNegative

FORMAT_VERSION = 1
MAX_STATE_BYTES = 2**34
_HUGE = 1e250


class _Room(msgspec.Struct):
    """The window of a cell that does not overwrite, under the names that format 1 has for it."""

    share: Annotated[float, msgspec.Meta(ge=0, le=1)] = tuning.FIRST_SHARE
    overflow: Annotated[float, msgspec.Meta(ge=0, le=1)] = 0.0


class _Header(msgspec.Struct, frozen=True, kw_only=True):
    """The part of a saved state that is not arrays. Members with a default are absent from older files."""

    room: _Room
    budget: PrefetchBudget = msgspec.field(name="ledger")
    step: Annotated[int, msgspec.Meta(ge=LOWEST_STEP, le=HIGHEST_STEP)]
    rate: NonNegative | None
    run: ContentId | None
    time: Seconds | None
    decision: Decision | None
    marks: dict[str, int] = msgspec.field(name="senders")
    window: Window = msgspec.field(default_factory=Window)
    volume: Volume = msgspec.field(default_factory=Volume)
    fleet_volume: Volume = msgspec.field(default_factory=Volume)
    freshness: ExchangeAge = msgspec.field(default_factory=ExchangeAge)
    now: Annotated[float, msgspec.Meta(ge=1, le=1e30)] = 1.0


class Snapshot:
    """What a `Controller` had learned at one moment.

    It is quick to take, and safe to encode on any thread.
    """

    def __init__(self, state: "State") -> None:
        tracker = state.tracker
        catalogue = state.tracker.catalogue
        self._ids = {"ids": list(catalogue.ids)}
        self._arrays: dict[str, Array] = {
            "size": catalogue.size[: len(catalogue)].copy(),
            "counts": catalogue.counts[: len(catalogue)] / tracker.inflation,
            "active": catalogue.active.copy(),
            "held": catalogue.held.copy(),
            "heard": catalogue.heard.copy(),
            "totals": tracker.totals.copy(),
            "moments": tracker.blend.moments.copy(),
            "weights": tracker.blend.weights.copy(),
            "first": catalogue.first[: len(catalogue)].copy(),
            "last": catalogue.last[: len(catalogue)].copy(),
            "by_age": np.array([tracker.ages.forecast, tracker.ages.came]),
            "past_classes": catalogue.past_classes.astype(np.uint8),
            "past_forecasts": catalogue.past_forecasts.copy(),
            "band_heard": state.measured_overlap.heard.copy(),
            "band_missing": state.measured_overlap.missing.copy(),
        }
        if state.announcements.ids:
            self._ids["announced_ids"] = list(state.announcements.ids)
            self._arrays["announced"] = state.announcements.table.copy()
        self._header = _Header(
            step=state.unit.step,
            room=_Room(state.window.share, 1 - state.window.survival),
            **{name: copy(getattr(state, name)) for name in _OF_THE_STATE},
            **{name: copy(getattr(tracker, name)) for name in _OF_THE_TRACKER},
            now=tracker.ages.now,
        )

    def to_bytes(self) -> bytes:
        """Encode the snapshot with a version and a checksum.

        `Controller.restore` takes the result, in this and any later release.
        """
        names = {name: archive.json_list(ids) for name, ids in self._ids.items()}
        return archive.pack(FORMAT_VERSION, self._header, names | self._arrays, compress=False)


_OF_THE_TRACKER = ("volume", "fleet_volume", "freshness")
_OF_THE_STATE = ("budget", "rate", "run", "time", "decision", "marks", "window")


@dataclass
class State:
    """What a controller has learned and last decided. It is kept when the tables are swapped."""

    tracker: Tracker
    window: Window = field(default_factory=Window)
    budget: PrefetchBudget = field(default_factory=PrefetchBudget)
    measured_overlap: MeasuredOverlap = field(default_factory=MeasuredOverlap)
    announcements: Announcements = field(default_factory=Announcements)
    unit: Unit = field(default_factory=Unit)
    rate: float | None = None
    run: ContentId | None = None
    time: float | None = None
    decision: Decision | None = None
    marks: dict[str, int] = field(default_factory=dict)

    @classmethod
    def from_bytes(cls, data: bytes, settings: Settings) -> Self:
        """Rebuild the state from the bytes of a `Snapshot`. Raises `InputError` if they are not valid."""
        header, arrays = archive.unpack(data, FORMAT_VERSION, _Header, MAX_STATE_BYTES)
        if not settings.overwrites:
            window = Window(header.room.share, 1 - header.room.overflow, header.window.ticks)
            header = msgspec.structs.replace(header, window=window)
        tracker = _tracker_from(arrays, settings.forgetting)
        for name in _OF_THE_TRACKER:
            setattr(tracker, name, getattr(header, name))
        tracker.ages.now = header.now
        measured_overlap = MeasuredOverlap()
        measured_overlap.heard = expect(arrays, "band_heard", (BANDS,), 0, 1e9).astype(float)
        measured_overlap.missing = np.minimum(
            expect(arrays, "band_missing", (BANDS,), 0, 1e9), measured_overlap.heard
        )
        return cls(
            tracker,
            measured_overlap=measured_overlap,
            announcements=_announcements_from(arrays),
            unit=Unit(header.step),
            **{name: getattr(header, name) for name in _OF_THE_STATE},
        )


def _ids_from(arrays: dict[str, Array], name: str) -> list[ContentId]:
    try:
        return msgspec.json.decode(expect(arrays, name, (None,), 0, 255).tobytes(), type=list[ContentId])
    except ValueError:
        raise InputError(f"its `{name}` are not a JSON list of integers and strings") from None


def _announcements_from(arrays: dict[str, Array]) -> Announcements:
    if "announced" not in arrays:
        return Announcements()
    ids = _ids_from(arrays, "announced_ids")
    given = {"announced": np.nan_to_num(arrays["announced"])}  # NaN stands for what was not given.
    expect(given, "announced", (len(ids), COLUMNS), -MAX_AMOUNT, MAX_AMOUNT)
    return Announcements(ids, arrays["announced"].astype(float))


def _tracker_from(arrays: dict[str, Array], forgetting: bool) -> Tracker:
    ids = _ids_from(arrays, "ids")
    tracker = Tracker(forgetting)
    if len(expect(arrays, "totals", (None,), 0, 1e40)) > OWN:
        tracker.add_fleet_timescales()
    catalogue = tracker.catalogue
    timescales = len(tracker.totals)
    catalogue.enrol(ids)
    if len(catalogue) != len(ids):
        raise InputError("its `ids` name a content twice")
    catalogue.size[: len(ids)] = expect(arrays, "size", (len(ids),), 0, 1e30)
    catalogue.counts[: len(ids)] = expect(arrays, "counts", (len(ids), timescales), 0, 1e40)
    places = catalogue.activate(expect(arrays, "active", (None,), 0, len(ids) - 1).astype(np.intp))
    catalogue.held[places] = expect(arrays, "held", places.shape, 0, 1)
    catalogue.heard[places] = expect(arrays, "heard", places.shape, 0, 1e30)
    catalogue.expected[:] = catalogue.held
    tracker.heard = float(catalogue.heard.sum())
    tracker.totals = expect(arrays, "totals", (timescales,), 0, 1e40).astype(float)
    tracker.blend.weights = expect(arrays, "weights", (timescales,), 0, _HUGE).astype(float)
    tracker.blend.moments = expect(arrays, "moments", (timescales, timescales + 1), 0, _HUGE).astype(float)
    if "by_age" in arrays:
        tracker.ages.forecast, tracker.ages.came = expect(arrays, "by_age", (2, CLASSES), 0, _HUGE).astype(
            float
        )
        catalogue.first[: len(ids)] = expect(arrays, "first", (len(ids),), 0, 1e30)
        catalogue.last[: len(ids)] = expect(arrays, "last", (len(ids),), 0, 1e30)
        catalogue.past_classes[:, places] = expect(arrays, "past_classes", (2, len(places)), 0, CLASSES - 1)
        catalogue.past_forecasts[:, places] = expect(arrays, "past_forecasts", (2, len(places)), 0, 1e30)
    return tracker
