"""How many restarts a fit gets: the fewer, the more they cost."""

from typing import NamedTuple

import numpy as np

from jaxbc.basics.structure import Structure
from jaxbc.inverse.fit.problem import Budget
from jaxbc.inverse.sizes import jacobian_work
from jaxbc.inverse.symmetry import has_lookalikes

REPAIRS = 4
"""Further restarts for a sketched fit that stays stuck, in which only the neighbours of poor sensors start anew."""
UNKNOWNS_A_PAIR = 2
"""Each pair of sensors gives one equation that is linear in mu, and the rest of the data are not. With more hidden
vertices than this for each, the usual restarts miss so many rivals that up to 5% of the resolved values are wrong."""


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


def has_few_sensors(structure: Structure) -> bool:
    """Whether a fit has so many minima that only a search from all sides can rule out the rivals."""
    b = len(structure.observed)
    return len(structure.unknown) > UNKNOWNS_A_PAIR * b * (b + 1) / 2


def dense_budget(structure: Structure, steps: int, unknowns: int, restarts: int | None, iterations: int) -> Budget:
    """Fewer restarts when they cost more, unless the caller sets their number."""
    work = jacobian_work(structure, steps, unknowns)
    from_afar = STUCK.count(work) * has_few_sensors(structure)
    if restarts is not None:
        return _budget(iterations, restarts, from_afar + PASSING.most, from_afar)
    return _budget(iterations, from_afar + STUCK.count(work), from_afar + PASSING.count(work), from_afar)


def sketched_budget(structure: Structure, steps: int, restarts: int | None, iterations: int) -> tuple[Budget, int]:
    """The budget, and how many of its restarts are whole. Lookalikes, chains and few sensors call for those."""
    work = float(steps * len(structure.observed) * (2 * len(structure.edges) + structure.size))
    from_afar = SKETCHED_STUCK.count(work) * has_few_sensors(structure)
    has_rivals = has_lookalikes(structure) or bool(np.any(structure.neighbours[structure.unknown] <= 2))
    whole = max(SKETCHED_STUCK.count(work) * has_rivals, from_afar)
    if_stuck = whole + REPAIRS if restarts is None else restarts
    return _budget(iterations, if_stuck, max(SKETCHED_PASSING.count(work) * has_rivals, from_afar), from_afar), whole


def _budget(iterations: int, if_stuck: int, if_passing: int, from_afar: int) -> Budget:
    counts = np.minimum([iterations, if_stuck, min(if_passing, if_stuck), from_afar], np.iinfo(np.int32).max)
    return Budget(*counts.astype(np.int32))
