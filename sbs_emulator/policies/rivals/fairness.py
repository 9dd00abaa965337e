"""Gives a rival the better of two settings, since neither is best on every log."""

from collections.abc import Callable
from itertools import islice

from sbs_emulator.policies.base import Policy
from sbs_emulator.policies.rivals.libcachesim import LEAST_SLICED_BYTES
from sbs_emulator.policies.rivals.lru import Caches
from sbs_emulator.scenario import WARM_UP_PARTS, Scenario

TRIAL_REQUESTS = 250_000  # The choice is made on so many of the first.


def better_of(
    make: Callable[..., Policy], fitted: Caches, stock: Caches, scenario: Scenario, **setting: float
) -> Policy:
    """Make a policy on the caches `fitted` to the contents' sizes, or on the library's `stock` ones."""
    chosen = fitted
    if scenario.real_sizes and scenario.capacity >= LEAST_SLICED_BYTES:
        chosen = max(
            fitted, stock, key=lambda caches: _served(make(scenario, caches=caches, **setting), scenario)
        )
    return make(scenario, caches=chosen, **setting)


def _served(policy: Policy, scenario: Scenario) -> float:
    warm_up = min(scenario.requests, TRIAL_REQUESTS) // WARM_UP_PARTS
    total = 0.0
    for row, (_, cells, pieces) in enumerate(islice(scenario.reads(), TRIAL_REQUESTS)):
        for content, size, read in pieces:
            served = min(sum(policy.held(content, cells)), 1.0)
            total += served * read * (row >= warm_up)
            policy.on_request(content, size, cells, served)
    return total
