"""How many restarts a fit gets: the fewer, the more they cost."""

from typing import NamedTuple

import numpy as np

from jaxbc.basics.structure import Structure
from jaxbc.inverse.fit.problem import Budget
from jaxbc.inverse.sizes import jacobian_work
from jaxbc.inverse.symmetry import has_lookalikes

REPAIRS = 4
"""Further restarts for a sketched fit that stays stuck, in which only the neighbours of poor sensors start anew."""


class Allowance(NamedTuple):
    """Restarts for about so much ``work`` in each of their iterations, within limits."""

    work: float
    fewest: int
    most: int

    def count(self, work: float) -> int:
        """For restarts whose iterations take ``work`` multiplications."""
        return int(np.clip(self.work / work, self.fewest, self.most))


STUCK = Allowance(1e10, 3, 24)
"""The fewest try each kind of start, and beyond the most hardly any finds a new minimum."""
PASSING = Allowance(3e9, 1, 12)
"""Suspected rivals that are left untried widen the intervals."""
SKETCHED_STUCK = Allowance(5e8, 1, 8)
SKETCHED_PASSING = Allowance(5e7, 1, 3)
"""For a sketched fit, whose work is that of a forward pass."""


def dense_budget(structure: Structure, steps: int, unknowns: int, restarts: int | None, iterations: int) -> Budget:
    """Fewer restarts when they cost more, unless the caller sets their number."""
    if restarts is not None:
        return _budget(iterations, restarts, PASSING.most)
    work = jacobian_work(structure, steps, unknowns)
    return _budget(iterations, STUCK.count(work), PASSING.count(work))


def sketched_budget(structure: Structure, steps: int, restarts: int | None, iterations: int) -> tuple[Budget, int]:
    """The budget, and how many of its restarts are whole. Only lookalikes and chains, which have mirrors, need any."""
    work = float(steps * len(structure.observed) * (2 * len(structure.edges) + structure.size))
    has_rivals = has_lookalikes(structure) or bool(np.any(structure.neighbours[structure.unknown] <= 2))
    whole = SKETCHED_STUCK.count(work) * has_rivals
    if_stuck = whole + REPAIRS if restarts is None else restarts
    return _budget(iterations, if_stuck, SKETCHED_PASSING.count(work) * has_rivals), whole


def _budget(iterations: int, if_stuck: int, if_passing: int) -> Budget:
    counts = np.minimum([iterations, if_stuck, min(if_passing, if_stuck)], np.iinfo(np.int32).max)
    return Budget(*counts.astype(np.int32))
