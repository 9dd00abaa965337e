"""The equilibrium loop: it owns stopping and exploitability, and a game supplies the two equations.

With `respond` the HJB equation and `play` the Fokker-Planck equation, a policy's exploitability is

    cost of the policy in the field it creates  -  cost of the best response to that field

It is measured for the very policy that is returned. Games come in batches along the first axis.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sbs_agent.arrays import Floats, Indices


@dataclass(frozen=True)
class Response:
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
    def empty_field(self) -> Floats:
        """The mean field, over (game, feature), when no other cell caches."""

    def respond(self, field: Floats) -> Response: ...

    def play(self, response: Response) -> Outcome: ...

    def cost_scale(self, cost: Floats) -> Floats:
        """What exploitability is divided by."""


@dataclass(frozen=True)
class Equilibrium:
    """`response` answers `field`, and creates `outcome`."""

    field: Floats
    response: Response
    outcome: Outcome
    iterations: Indices
    exploitability: Floats


def find_equilibrium(game: Game, tolerance: float, max_iterations: int) -> Equilibrium:
    """Iterate until every game is within `tolerance`, or give up; the caller checks which."""
    field = game.empty_field()
    response = game.respond(field)
    iterations = np.ones(len(field), np.intp)
    step, residual = np.ones(len(field)), None
    while True:
        outcome = game.play(response)
        deviation = game.respond(outcome.field)
        exploitability = np.maximum(outcome.cost - deviation.cost, 0) / game.cost_scale(outcome.cost)
        unsettled = ~(exploitability <= tolerance)
        if not unsettled.any() or iterations.max() >= max_iterations:
            return Equilibrium(field, response, outcome, iterations, exploitability)
        previous, residual = residual, outcome.field - field
        if previous is not None:
            step = _secant_step(step, previous, residual)
        # A settled game keeps its field, so its result does not depend on the rest of the batch.
        moved = (step * unsettled)[:, None]
        field = (1 - moved) * field + moved * outcome.field
        response = deviation if (moved == 1).all() else game.respond(field)
        iterations += unsettled


def _secant_step(step: Floats, previous: Floats, residual: Floats) -> Floats:
    """Aitken's relaxation: the damping that would cancel the residual if the map were linear.

    Plain iteration cycles when the coupling is strong. A step of at most 1 keeps the field a mixture of
    fields that some policy creates, as in fictitious play.
    """
    change = residual - previous
    aitken = -step * (previous * change).sum(axis=1) / np.maximum((change**2).sum(axis=1), 1e-300)
    return np.asarray(np.clip(np.where(aitken > 0, aitken, step), 1e-3, np.minimum(1.0, 4 * step)))
