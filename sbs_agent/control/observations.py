"""What a cell tells the controller and what it hears back. Each value checks itself when it is made."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from functools import cache
from typing import Annotated, Any

import msgspec
from msgspec import Meta, Struct

from sbs_agent.errors import InputError
from sbs_agent.ids import ContentId

MAX_LIST_LENGTH = 1_000_000
MAX_SHARED = 10_000  # Contents in one exchange with the fleet.
MAX_ANNOUNCED = 100_000  # Contents whose announcements are in force.
MAX_AMOUNT = 1e18
SLACK = 1e-6  # Senders add fractions up in floating point.

Amount = Annotated[float, Meta(ge=0, le=MAX_AMOUNT)]
Fraction = Annotated[float, Meta(ge=-SLACK, le=1 + SLACK)]
Missed = Annotated[float, Meta(ge=-SLACK, le=MAX_AMOUNT)]
Seconds = Annotated[float, Meta(ge=-MAX_AMOUNT, le=MAX_AMOUNT)]
Duration = Annotated[float, Meta(ge=1e-9, le=MAX_AMOUNT)]


@cache
def _twin(cls: type[Struct]) -> type[Struct]:
    """The same fields without the hook. msgspec compiles a struct's types once, and others at every call."""
    return msgspec.defstruct("Twin", [(field.name, field.type) for field in msgspec.structs.fields(cls)])


class Checked(Struct, frozen=True, omit_defaults=True):
    """Holds a value made in Python to the same annotations as one that came over the wire."""

    def __post_init__(self) -> None:
        fields = msgspec.structs.asdict(self)
        twin = _twin(type(self))
        try:
            checked = msgspec.structs.asdict(msgspec.convert(fields, twin))
        except msgspec.ValidationError:
            checked = {name: _mend(name, fields[name], kind) for name, kind in twin.__annotations__.items()}
        for name, value in checked.items():
            if value is not fields[name]:
                msgspec.structs.force_setattr(self, name, value)
            if isinstance(value, (list, tuple)):
                self._check_length(name, len(value))

    def _check_length(self, name: str, length: int) -> None:
        if length > MAX_LIST_LENGTH:
            raise InputError(f"`{name}` is longer than the limit of {MAX_LIST_LENGTH:,}", "too_large")
        ids = getattr(self, "ids", None)
        if ids is not None and length != (expected := len(ids)):
            raise InputError(f"`{name}` has {length} items but `ids` has {expected}")


def _mend(name: str, value: Any, kind: Any) -> Any:
    """Read arrays, ranges and the like as lists, or name the field that is wrong."""
    with suppress(msgspec.ValidationError):
        return msgspec.convert(value, kind)
    try:
        return msgspec.convert(msgspec.to_builtins(value, enc_hook=_as_builtin, builtin_types=[bytes]), kind)
    except msgspec.ValidationError as error:
        raise InputError(f"`{name}`: {error}".replace("`$", f"`{name}")) from None


def _as_builtin(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Iterable):
        return list(value)
    raise msgspec.ValidationError(f"Unexpected `{type(value).__name__}`")


class Requests(Checked, frozen=True):
    """Requests that the cell heard, whichever cell served them. The lists run side by side.

    Args:
        ids: The contents, as strings or integers. One may come more than once.
        counts: The requests for each; by default 1.
        sizes: Each whole content's bytes. None keeps the last known size, which starts at 1.
        missed: For each, the sum over its requests of the fraction that no cell in range held.
        sizes_at_least: The sizes may fall short, as in a log of bytes sent, so a larger known one stays.
        elsewhere: For each, how many of its requests another cell served with a copy that cannot be divided.
            They count in the traffic, but are no reason for this cell to hold it too.
    """

    ids: Sequence[ContentId]
    counts: Sequence[Amount] | None = None
    sizes: Sequence[Amount | None] | None = None
    missed: Sequence[Missed] | None = None
    sizes_at_least: bool = False
    elsewhere: Sequence[Amount] | None = None

    @property
    def total(self) -> int | float:
        total = float(len(self.ids) if self.counts is None else sum(self.counts))
        return int(total) if total.is_integer() and total < 2**53 else total


class Storage(Checked, frozen=True):
    """What the cell holds. The lists run side by side.

    Args:
        capacity: The disk, in bytes.
        ids: The contents, each once.
        held: The fraction of each, from 0 to 1.
        sizes: Each whole content's bytes, as in `Requests`.
        partial: The lists name only what changed since the last report.
        whole_up_to: Contents of at most so many bytes are held whole or not at all.
    """

    capacity: Amount
    ids: Sequence[ContentId] = ()
    held: Sequence[Fraction] = ()
    sizes: Sequence[Amount | None] | None = None
    partial: bool = False
    whole_up_to: Amount = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(set(self.ids)) != len(self.ids):
            raise InputError("`ids` names a content twice")


class Counts(Checked, frozen=True):
    """How often contents were requested, in one cell or the whole fleet. It holds nothing about who asked.

    Args:
        ids: At most 10,000 contents, best the most requested.
        counts: The requests for each, summed over the cells that heard them.
        sizes: Bytes, or None where unknown.
        total: All requests, those for contents left out included. By default, the sum of `counts`.
        paths: The path and query at which any cell may fetch each from its own origin, or None.
        codings: The Accept-Encoding that selects each at that path, or None if it takes none.
    """

    ids: Sequence[ContentId]
    counts: Sequence[Amount]
    sizes: Sequence[Amount | None] | None = None
    total: Amount | None = None
    paths: Sequence[Annotated[str, Meta(pattern="^/", max_length=2048)] | None] | None = None
    codings: Sequence[Annotated[str, Meta(max_length=128)] | None] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.ids) > MAX_SHARED:
            raise InputError(f"`ids` is longer than the limit of {MAX_SHARED:,}", "too_large")


class Announcement(Checked, frozen=True):
    """Demand that no request has shown yet, such as a premiere. The cell prefetches it, whatever the price.

    Args:
        ids: The contents. Announcing one again replaces what was said of it.
        sizes: Each whole content's bytes, as in `Requests`.
        counts: The requests that the cell should expect for each. By default they outrank all other contents.
            A count of 0 withdraws an announcement.
        start: When the demand begins, on the ticks' clock. By default it is now. On the wire this is `from`.
        until: When the announcement ends. By default it only fades.
    """

    ids: Sequence[ContentId]
    sizes: Sequence[Amount | None] | None = None
    counts: Sequence[Amount] | None = None
    start: Seconds | None = msgspec.field(default=None, name="from")
    until: Seconds | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.start is not None and self.until is not None and self.until <= self.start:
            raise InputError("`until` must be later than `from`")


class Share(Checked, frozen=True):
    """Asks for the cell's `Counts` since it was last asked, of at most `limit` contents."""

    limit: Annotated[int, Meta(ge=1, le=MAX_SHARED)] = 1000


class Popularity(Checked, frozen=True):
    """Probed popularity, which takes the place of the tracker's for one decision. Give `x` or `shares`.

    The two differ only under `paper` tables that have a unit of popularity.

    Args:
        ids: The contents.
        x: The paper's x for each, from 0 to 1. It enters the control law as it is.
        shares: Each one's share of the requests that the cell hears. The agent divides it by the unit.
    """

    ids: Sequence[ContentId]
    x: Sequence[Fraction] | None = None
    shares: Sequence[Fraction] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.x is None) == (self.shares is None):
            raise InputError("`popularity` needs either `x` or `shares`")


class Report(Checked, frozen=True, kw_only=True):
    """The state of the cell. Raises `InputError` for a value out of range, as all these values do.

    Args:
        storage: What the cell holds.
        requests: What it heard since the last report.
        popularity: Probed probabilities, if the cell has any.
        rate: The radio's mean rate, in nats a second per hertz. By default the last given, or the tables'.
        sinr_db: In place of `rate`, the signal to interference and noise ratio in decibels.
        backhaul: Bytes a second that prefetching may take. By default the limit in `Settings`, if any.
        prefetch_price: For this decision, in place of the one in `Settings`.
        unavailable: Contents that the cell cannot fetch now. The next decision spends nothing on them.
    """

    storage: Storage
    requests: Requests | None = None
    popularity: Popularity | None = None
    rate: Annotated[float, Meta(ge=0, le=1e6)] | None = None
    sinr_db: Annotated[float, Meta(ge=-300, le=300)] | None = None
    backhaul: Amount | None = None
    prefetch_price: Amount | None = None
    unavailable: Sequence[ContentId] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rate is not None and self.sinr_db is not None:
            raise InputError("give `rate` or `sinr_db`, not both")


class Tick(Report, frozen=True, kw_only=True):
    """A `Report` that asks for a decision.

    Args:
        seq: Rises from tick to tick. A repeat gets the same decision again.
        time: The start of the interval to decide, in seconds from any origin.
        dt: Its length in seconds.
        run: Names the sender's run. A new one lets `seq` and `time` start again.
    """

    seq: Annotated[int, Meta(ge=0)]
    time: Seconds
    dt: Duration
    run: ContentId | None = None


class Timing(Checked, frozen=True):
    time: Seconds
    dt: Duration


class Query(Checked, frozen=True):
    ids: Sequence[ContentId]


class Amounts(Struct, frozen=True):
    """Fractions of whole contents, from 0 to 1, side by side with their ids."""

    ids: list[ContentId]
    fractions: list[float]


class Decision(Struct, frozen=True):
    """What to do this interval: discard first, then prefetch. `tables` is the digest of those used."""

    seq: int
    tables: str
    prefetch: Amounts
    discard: Amounts


class Estimate(Struct, frozen=True):
    """The CRP mean and filtered popularity of each id, and the mass of all unrequested contents."""

    mean: list[float]
    x: list[float]
    unseen: float
