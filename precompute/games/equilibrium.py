"""The loop that finds a mean-field equilibrium, for both the paper's game and the offload game.

A game supplies two equations: `respond` solves the HJB equation, and `play` the Fokker-Planck equation. The
loop alternates them until the policy's exploitability is within the tolerance. Exploitability is

    cost of the policy in the field it creates  -  cost of the best response to that field

It is measured for the same policy that is returned. The first axis of a field runs over a batch of games.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sbs_agent.arrays import Floats, Indices

_CHECK_EVERY = 4
_SHRINK, _GROW = 0.6, 1.2


@dataclass(frozen=True)
class BestResponse:
    """The best response to a mean field: its download rate L p, cost to go, and expected cost."""

    download: Floats
    value: Floats
    cost: Floats


@dataclass(frozen=True)
class Outcome:
    """What happens when every cell follows one policy."""

    field: Floats
    density: Floats
    cost: Floats


class Game(Protocol):
    """What `find_equilibrium` needs from a batch of games."""

    def empty_field(self) -> Floats:
        """The mean field, over (game, feature), when no other cell caches."""

    def respond(self, field: Floats, guess: BestResponse | None) -> BestResponse:
        """Return the best response. A search may start from `guess`, the best response to a nearby field."""

    def play(self, response: BestResponse) -> Outcome: ...

    def cost_scale(self, cost: Floats) -> Floats:
        """Return the number by which exploitability is divided, to make it relative."""


@dataclass(frozen=True)
class Equilibrium:
    """The loop's result. `response` is the best response to `field`, and playing it gives `outcome`."""

    field: Floats
    response: BestResponse
    outcome: Outcome
    iterations: Indices
    exploitability: Floats


def find_equilibrium(game: Game, tolerance: float, max_iterations: int) -> Equilibrium:
    """Iterate until every game is within `tolerance`, or until `max_iterations` is reached.

    Failure to converge raises nothing, so the caller must check the result's `exploitability`.
    """
    field = game.empty_field()
    response = game.respond(field, None)
    iterations = np.zeros(len(field), np.intp)
    unsettled = np.ones(len(field), bool)
    step = np.ones(len(field))
    residual = None
    while True:
        outcome = game.play(response)
        deviation = None
        iterations += unsettled
        count = iterations.max()
        # A check costs more than an iteration, so a game that takes long is checked less often.
        if count < _CHECK_EVERY or count % _CHECK_EVERY == 0 or count == max_iterations:
            deviation = game.respond(outcome.field, response)
            exploitability = np.maximum(outcome.cost - deviation.cost, 0) / game.cost_scale(outcome.cost)
            unsettled = ~(exploitability <= tolerance)
            if not unsettled.any() or count == max_iterations:
                return Equilibrium(field, response, outcome, iterations, exploitability)
        previous = residual
        residual = outcome.field - field
        if previous is not None:
            step = _next_step(step, previous, residual, count)
        # A settled game keeps its field, so its result does not depend on the rest of the batch.
        moved = (step * unsettled)[:, None]
        field = (1 - moved) * field + moved * outcome.field
        response = deviation if deviation and (moved == 1).all() else game.respond(field, response)


def _next_step(step: Floats, previous: Floats, residual: Floats, count: int) -> Floats:
    """Shorten the step after an overshoot, and lengthen it while the residual keeps its direction.

    Plain iteration cycles when the coupling is strong. A step of at most 1 keeps the field a mixture of
    fields that some policy creates, as in fictitious play. Its floor keeps the step from dying
    away where the response is steep.
    """
    overshot = np.vecdot(previous, residual) < 0
    return np.clip(step * np.where(overshot, _SHRINK, _GROW), 0.05 / count, 1.0)
