"""The rival that knows the scored requests in advance, and gets the best fixed coded placement for free.

With n requests for a content of size s from a set of cells, the linear programme is

    maximise sum n s z,  with z <= 1,  z <= sum y over those cells,  and sum s y <= capacity in each cell.

Here y is the fraction that a cell holds, and z the fraction of a request that is served.

It is a yardstick, not a bound: a placement that changes over time can beat it.
"""

from collections import Counter
from itertools import islice
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from precompute.topology.layout import Cells
from sbs_agent import InputError
from sbs_agent.arrays import Flags, Floats, Indices
from sbs_agent.ids import ContentId
from sbs_emulator.policies.rivals.fractions import Placement
from sbs_emulator.scenario import Scenario


class Hindsight(Placement):
    """Solves the linear programme by column generation.

    A cell's rent is the number of hits that its last byte earns. A pair of a cell and a content joins the
    programme once the cell hears more requests for that content than its rent.
    """

    def __init__(self, scenario: Scenario) -> None:
        if not scenario.coded:
            raise InputError(
                "hindsight needs a code: it cannot run on stripes, or where one cell serves alone"
            )
        super().__init__(scenario)
        if not self.capacity:
            return
        demand = Counter(
            (self.columns[content], tuple(sorted(cells)))
            for _, cells, pieces in islice(scenario.reads(), scenario.warm_up, None)
            for content, _, _ in pieces
        )
        if not demand:
            return
        width = len(self.sizes)
        links = [(row, cell * width + column) for row, (column, cells) in enumerate(demand) for cell in cells]
        rows, places = np.array(links).T
        self._serves = sparse.csc_array(
            (np.ones(len(rows)), (rows, places)), (len(demand), self.fractions.size)
        )
        counts = np.array(list(demand.values()), float)
        self._worth = counts * self.sizes[[column for column, _ in demand]] / self.capacity
        heard = (counts @ self._serves).reshape(self.fractions.shape)
        chosen = np.zeros(heard.shape, bool)
        joining = self._most_heard(heard, (scenario.layout.mean_in_range + 1) * self.capacity)
        while joining.any():
            chosen |= joining
            rents = self._solve(np.flatnonzero(chosen))
            joining = ~chosen & (heard > rents[:, None] + 1e-6)

    def on_request(self, content: ContentId, size: float, cells: Cells, served: float) -> None:
        """The placement is fixed."""

    def _most_heard(self, heard: Floats, space: float) -> Flags:
        ranking = np.argsort(-heard, kind="stable")
        sizes = self.sizes[ranking]
        top = np.zeros(heard.shape, bool)
        np.put_along_axis(top, ranking, sizes.cumsum(axis=1) - sizes < space, axis=1)
        return top & (heard > 0)

    def _solve(self, places: Indices) -> Floats:
        """Solve the programme over these places of the flattened matrix, and return each cell's rent."""
        cells, columns = np.divmod(places, len(self.sizes))
        serves = self._serves[:, places].tocsr()
        rows = np.flatnonzero(np.diff(serves.indptr))
        count = len(self.fractions)
        disks = sparse.csr_array(
            (self.sizes[columns] / self.capacity, (cells, np.arange(len(places)))), (count, len(places))
        )
        blocks: Any = [[disks, None], [-serves[rows], sparse.eye_array(len(rows))]]
        limits: Any = sparse.block_array(blocks)  # SciPy's stubs take no sparse matrix here.
        result = linprog(
            np.append(np.zeros(len(places)), -self._worth[rows]),
            A_ub=limits,
            b_ub=np.append(np.ones(count), np.zeros(len(rows))),
            bounds=(0, 1),
            method="highs-ipm",
        )
        if result.x is None or not result.success:
            raise RuntimeError(f"the hindsight placement was not solved: {result.message}")
        self.fractions[cells, columns] = result.x[: len(places)].clip(0, 1)
        return -np.asarray(result.ineqlin.marginals[:count], float)
