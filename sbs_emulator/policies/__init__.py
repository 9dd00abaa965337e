"""Caching policies, and the names by which `sbs-emulate replay --policy` offers them.

A policy may import `scenario`, but not `scoring`, since none scores itself.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from sbs_agent import InputError
from sbs_cell.placement.stripes import MAX_STRIPES
from sbs_emulator.policies.base import Policy
from sbs_emulator.policies.controller.mfg import controlled
from sbs_emulator.policies.rivals import libcachesim
from sbs_emulator.policies.rivals.cooperation import Coded, FixedStripes, Lazy, Nearest, Rendezvous
from sbs_emulator.policies.rivals.fairness import better_of
from sbs_emulator.policies.rivals.fleetfill import fleet_fill
from sbs_emulator.policies.rivals.gradient import GradientAscent
from sbs_emulator.policies.rivals.hindsight import Hindsight
from sbs_emulator.policies.rivals.lru import Caches, lru
from sbs_emulator.policies.rivals.popular import FleetPopular, MostPopular
from sbs_emulator.policies.rivals.qlru import QlruDelta
from sbs_emulator.policies.rivals.tinylfu import fleet_tinylfu
from sbs_emulator.scenario import Scenario


@dataclass(frozen=True)
class Setting:
    """A policy's one parameter. It is a whole number if its default is."""

    name: str
    default: float
    most: int

    def read(self, text: str, policy: str) -> float:
        whole = isinstance(self.default, int)
        try:
            value = int(text) if whole else float(text)
        except ValueError:
            value = math.nan
        if not 0 < value <= self.most:
            kind = "a whole number from 1" if whole else "a number above 0, up"
            raise InputError(
                f"the {self.name} of {policy} must be {kind} to {self.most:,}, not {text[:40]!r}"
            )
        return value


CACHES: dict[str, Caches] = {
    "lru": lru,
    "arc": libcachesim.arc,
    "s3fifo": libcachesim.s3fifo,
    "sieve": libcachesim.sieve,
    "wtinylfu": libcachesim.wtinylfu,
    "fleetlfu": fleet_tinylfu,
}
_STOCK: dict[str, Caches] = {"s3fifo": libcachesim.stock_s3fifo, "wtinylfu": libcachesim.stock_wtinylfu}
_FORMS: dict[str, tuple[Callable[..., Policy], Setting | None]] = {
    "": (Nearest, None),
    "lazy-": (Lazy, None),
    "rendezvous-": (Rendezvous, None),
    "striped-": (FixedStripes, Setting("k", 3, MAX_STRIPES)),
    "coded-": (Coded, Setting("k", 3, 256)),
}
_POLICIES: dict[str, tuple[Callable[..., Policy], Setting | None]] = {
    "mfg": (controlled, None),
    **{
        form + name: (
            partial(better_of, make, caches, _STOCK[name])
            if name in _STOCK
            else partial(make, caches=caches),
            setting,
        )
        for form, (make, setting) in _FORMS.items()
        for name, caches in CACHES.items()
    },
    "qlru": (QlruDelta, Setting("q", 0.1, 1)),
    "gradient": (GradientAscent, Setting("step", 0.01, 1)),
    "popular": (MostPopular, Setting("period", 20, 10**6)),
    "fleetpopular": (FleetPopular, Setting("k", 3, 256)),
    "fleetfill": (fleet_fill, Setting("k", 3, MAX_STRIPES)),
    "hindsight": (Hindsight, None),
}
NAMES = list(_POLICIES)


def policy_named(text: str) -> Callable[[Scenario], Policy]:
    """The maker of a policy given as `name` or `name:setting`."""
    name, colon, value = text.partition(":")
    if name not in _POLICIES:
        raise InputError(f"unknown policy {name[:40]!r}: choose from {', '.join(NAMES)}")
    make, setting = _POLICIES[name]
    if setting is None:
        if colon:
            raise InputError(f"the policy {name} takes no setting")
        return make
    return partial(make, **{setting.name: setting.read(value, name) if colon else setting.default})
