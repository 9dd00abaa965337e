"""All that a controller has learned, and its saved form. docs/controller.md lists the members."""

from copy import copy
from dataclasses import dataclass, field
from typing import Annotated

import msgspec
import numpy as np

from sbs_agent.archive import expect
from sbs_agent.arrays import Array
from sbs_agent.control.ledger import Ledger
from sbs_agent.control.levels import FIRST_STEP, HIGHEST_STEP, LOWEST_STEP
from sbs_agent.control.observations import ContentId, Decision, Seconds
from sbs_agent.control.room import Room
from sbs_agent.control.tracker import HALF_LIVES, Tracker
from sbs_agent.control.usefulness import BANDS, Usefulness
from sbs_agent.control.window import Window
from sbs_agent.errors import InputError
from sbs_agent.tables import NonNegative

_HUGE = 1e250


@dataclass(frozen=True)
class Snapshot:
    """A copy that is quick to take, and can be encoded on another thread."""

    class Header(msgspec.Struct, frozen=True):
        room: Room
        ledger: Ledger
        step: Annotated[int, msgspec.Meta(ge=LOWEST_STEP, le=HIGHEST_STEP)]
        rate: NonNegative | None
        run: ContentId | None
        time: Seconds | None
        decision: Decision | None
        senders: dict[str, int]
        window: Window = msgspec.field(default_factory=Window)  # Older files have none.

    header: Header
    ids: list[ContentId]
    arrays: dict[str, Array]

    def members(self) -> tuple[Header, dict[str, Array]]:
        return self.header, {"ids": np.frombuffer(msgspec.json.encode(self.ids), np.uint8), **self.arrays}


@dataclass
class Memory:
    tracker: Tracker
    room: Room = field(default_factory=Room)
    window: Window = field(default_factory=Window)
    ledger: Ledger = field(default_factory=Ledger)
    usefulness: Usefulness = field(default_factory=Usefulness)
    step: int = FIRST_STEP
    rate: float | None = None
    run: ContentId | None = None
    time: float | None = None
    decision: Decision | None = None
    senders: dict[str, int] = field(default_factory=dict)  # The last message of each that the counts include.

    def snapshot(self) -> Snapshot:
        tracker, catalogue = self.tracker, self.tracker.catalogue
        arrays: dict[str, Array] = {
            "size": catalogue.size[: len(catalogue)].copy(),
            "counts": catalogue.counts[: len(catalogue)] / tracker.inflation,
            "active": catalogue.active.copy(),
            "held": catalogue.held.copy(),
            "heard": catalogue.heard.copy(),
            "totals": tracker.totals.copy(),
            "moments": tracker.blend.moments.copy(),
            "weights": tracker.blend.weights.copy(),
            "band_heard": self.usefulness.heard.copy(),
            "band_missing": self.usefulness.missing.copy(),
        }
        room, ledger, senders = copy(self.room), copy(self.ledger), copy(self.senders)
        header = Snapshot.Header(
            room, ledger, self.step, self.rate, self.run, self.time, self.decision, senders, copy(self.window)
        )
        return Snapshot(header, list(catalogue.ids), arrays)

    @classmethod
    def restore(cls, header: Snapshot.Header, arrays: dict[str, Array], forgetting: bool) -> "Memory":
        try:
            ids = msgspec.json.decode(expect(arrays, "ids", (None,), 0, 255).tobytes(), type=list[ContentId])
        except ValueError:
            raise InputError("its `ids` are not a JSON list of integers and strings") from None
        tracker, memories = Tracker(forgetting), len(HALF_LIVES)
        catalogue = tracker.catalogue
        catalogue.enrol(ids)
        if len(catalogue) != len(ids):
            raise InputError("its `ids` name a content twice")
        catalogue.size[: len(ids)] = expect(arrays, "size", (len(ids),), 0, 1e30)
        catalogue.counts[: len(ids)] = expect(arrays, "counts", (len(ids), memories), 0, 1e40)
        places = catalogue.activate(expect(arrays, "active", (None,), 0, len(ids) - 1).astype(np.intp))
        catalogue.held[places] = expect(arrays, "held", places.shape, 0, 1)
        catalogue.heard[places] = expect(arrays, "heard", places.shape, 0, 1e30)
        catalogue.expected[:] = catalogue.held
        tracker.heard = float(catalogue.heard.sum())
        tracker.totals = expect(arrays, "totals", (memories,), 0, 1e40).astype(float)
        tracker.blend.weights = expect(arrays, "weights", (memories,), 0, _HUGE).astype(float)
        tracker.blend.moments = expect(arrays, "moments", (memories, memories + 1), 0, _HUGE).astype(float)
        usefulness = Usefulness()
        usefulness.heard = expect(arrays, "band_heard", (BANDS,), 0, 1e9).astype(float)
        usefulness.missing = np.minimum(expect(arrays, "band_missing", (BANDS,), 0, 1e9), usefulness.heard)
        return cls(tracker, usefulness=usefulness, **msgspec.structs.asdict(header))
