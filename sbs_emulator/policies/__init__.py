"""Caching policies, one to a file. `sbs-emulate replay --policy` offers those in POLICIES."""

from collections.abc import Callable

from sbs_emulator.policies.base import Policy
from sbs_emulator.policies.lru import NearestLru
from sbs_emulator.policies.mfg import MeanField
from sbs_emulator.scenario import Scenario

POLICIES: dict[str, Callable[[Scenario], Policy]] = {"mfg": MeanField.in_process, "lru": NearestLru}
