"""What a fit costs, and from that how its curvature is held and how many restarts it gets."""

import numpy as np

from jaxbc.inverse.fit.problem import Budget
from jaxbc.inverse.symmetry import has_lookalikes
from jaxbc.model.graph import TABLE_COST, is_sparse
from jaxbc.model.structure import Structure

MOST_DENSE_WORK, MOST_DENSE_UNKNOWNS, MOST_DENSE_COLUMN = 4e10, 1000, 4e7
"""Beyond these a Jacobian takes many seconds, its factorisations more, or one column of it over 300 MB."""
STUCK_WORK, DOUBTFUL_WORK = 1e10, 3e9
"""Restarts cost about this many multiplications for each of their iterations: more for a fit that is plainly wrong."""
STUCK_RESTARTS = 3, 24
"""The fewest that try each kind of start, and the most that still find new minima."""
DOUBTFUL_RESTARTS, LOOKALIKE_RESTARTS = 6, 12
"""The most for a fit that passes its check. Swapping lookalikes takes every other pair of turns."""
SKETCHED_STUCK, SKETCHED_DOUBTFUL = (5e8, 8), (5e7, 3)
"""For a sketched fit: the multiplications of its restarts' forward passes, and their greatest number."""
REPAIRS = 4
"""Further restarts for a sketched fit that stays stuck, in which only the neighbours of poor sensors start anew."""


def jacobian_work(structure: Structure, steps: int, unknowns: int) -> float:
    """About how many multiplications a Fisher matrix takes."""
    n, b = structure.size, len(structure.observed)
    step = TABLE_COST * (2 * len(structure.edges) + n) if is_sparse(structure) else n * n
    return float(steps * b * (unknowns + 1) * (b * unknowns + step))


def is_large(structure: Structure, steps: int, unknowns: int) -> bool:
    """Whether the Jacobian costs too much, so that the fit goes by gradients alone."""
    too_wide = unknowns > MOST_DENSE_UNKNOWNS or steps * len(structure.observed) * unknowns > MOST_DENSE_COLUMN
    return too_wide or jacobian_work(structure, steps, unknowns) > MOST_DENSE_WORK


def budget(
    structure: Structure, steps: int, unknowns: int, large: bool, restarts: int | None, iterations: int
) -> Budget:
    """Fewer restarts when they cost more, unless the caller sets their number."""
    if large:
        work = float(steps * len(structure.observed) * (2 * len(structure.edges) + structure.size))
        risky = has_lookalikes(structure) or bool(
            np.any(structure.neighbours[structure.unknown] <= 2)
        )  # chains have mirrors
        whole, doubtful = (int(np.clip(x / work, 1, most)) * risky for x, most in (SKETCHED_STUCK, SKETCHED_DOUBTFUL))
        stuck = whole + REPAIRS
    else:
        work = jacobian_work(structure, steps, unknowns)
        enough = LOOKALIKE_RESTARTS if has_lookalikes(structure) else DOUBTFUL_RESTARTS
        whole = stuck = int(np.clip(STUCK_WORK / work, *STUCK_RESTARTS))
        doubtful = int(np.clip(DOUBTFUL_WORK / work, 1, enough)) if restarts is None else enough
    stuck = stuck if restarts is None else restarts
    counts = np.minimum([iterations, stuck, min(doubtful, stuck), whole], np.iinfo(np.int32).max)
    return Budget(*counts.astype(np.int32))
