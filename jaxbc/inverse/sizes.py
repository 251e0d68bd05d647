"""What a Jacobian costs, and when that is too much."""

from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import TABLE_COST, is_sparse

MOST_DENSE_WORK = 4e10
"""With more multiplications a Jacobian takes many seconds."""
MOST_DENSE_UNKNOWNS = 1000
"""With more unknowns the factorisations take longer still."""
MOST_DENSE_COLUMN = 4e7
"""With more entries, one column of the Jacobian takes over 300 MB."""


def jacobian_work(structure: Structure, steps: int, unknowns: int) -> float:
    """About how many multiplications a Fisher matrix takes."""
    n = structure.size
    b = len(structure.observed)
    step = TABLE_COST * (2 * len(structure.edges) + n) if is_sparse(structure) else n * n
    return float(steps * b * (unknowns + 1) * (b * unknowns + step))


def is_large(structure: Structure, steps: int, unknowns: int) -> bool:
    """Whether the Jacobian costs too much, so that the fit goes by gradients alone."""
    is_wide = unknowns > MOST_DENSE_UNKNOWNS or steps * len(structure.observed) * unknowns > MOST_DENSE_COLUMN
    return is_wide or jacobian_work(structure, steps, unknowns) > MOST_DENSE_WORK
