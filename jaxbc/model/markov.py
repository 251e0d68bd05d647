"""Networks from reversible Markov models: mu is the stationary distribution and w the flow between states."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from jaxbc.model.arrays import real_array
from jaxbc.model.errors import InputError
from jaxbc.model.network import Network


def from_transition_matrix(
    matrix: Shaped[Any, "n n"], observed: Iterable[int] = (), *, rtol: float = 1e-6
) -> tuple[Network, Float[Array, "n"]]:
    """The network and mu of a row-stochastic matrix P, dense or sparse: mu = pi and w = diag(pi) P.

    ``rtol`` is how far row sums and detailed balance may be off.
    """
    from scipy.sparse.csgraph import breadth_first_order

    p = _connected(matrix, "transition matrix")
    sums = p.sum(1)
    if np.abs(sums - 1).max() > rtol:
        row = np.abs(sums - 1).argmax()
        raise InputError(f"row {row} of the transition matrix sums to {sums[row]:.9g}, not 1")
    both_ways = p.minimum(p.T)
    order, parent = breadth_first_order(both_ways, 0, directed=False)
    if both_ways.nnz < p.nnz:
        raise InputError("the transition matrix is not reversible: some step has no step back")
    # Ratios along a spanning tree keep their relative accuracy where pi spans many orders of magnitude.
    log_pi, child = np.zeros(len(sums)), order[1:]
    for x, step in zip(child, np.log(p[parent[child], child] / p[child, parent[child]]), strict=True):
        log_pi[x] = log_pi[parent[x]] + step
    pi = np.exp(log_pi - log_pi.max())
    flow = p.multiply(pi[:, None]).tocsr()
    rows, columns = (abs(flow - flow.T) > rtol * (flow + flow.T)).nonzero()
    if rows.size:
        raise InputError(
            f"the transition matrix is not reversible: detailed balance fails between states {rows[0]} and "
            f"{columns[0]}. Estimate a reversible model, or pass the counts to from_count_matrix."
        )
    return _from_flow(flow + flow.T, observed)


def from_count_matrix(counts: Shaped[Any, "n n"], observed: Iterable[int] = ()) -> tuple[Network, Float[Array, "n"]]:
    """The network and mu of the reversible chain under which the transition counts C are most likely.

    The flow solves x_ij = (C_ij + C_ji) / (C_i / x_i + C_j / x_j), where C_i and x_i are row sums.
    """
    c = _connected(counts, "count matrix")
    flow = (c + c.T).tocoo()
    (i, j), both, visits = flow.coords, flow.data, c.sum(1)
    pi = visits / visits.sum()
    for _ in range(1_000_000):
        flow.data = both / (visits[i] / pi[i] + visits[j] / pi[j])
        previous, pi = pi, np.bincount(i, flow.data) / flow.data.sum()
        if np.abs(pi / previous - 1).max() < 1e-13:
            return _from_flow(flow.tocsr(), observed)
    raise InputError("the reversible estimate did not converge; estimate it elsewhere and use from_transition_matrix")


def _connected(matrix: Shaped[Any, "n n"], name: str) -> Any:
    from scipy.sparse import csr_array, issparse
    from scipy.sparse.csgraph import connected_components

    matrix = matrix if issparse(matrix) else np.asarray(matrix, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] < 2:
        raise InputError(f"the {name} must be square with at least two states, not of shape {matrix.shape}")
    sparse = csr_array(matrix, dtype=float, copy=True)
    sparse.eliminate_zeros()
    if not np.all(np.isfinite(sparse.data) & (sparse.data > 0)):
        raise InputError(f"the {name} has a negative, infinite or NaN entry")
    pieces = connected_components(sparse, connection="strong")[0]
    if pieces > 1:
        raise InputError(f"the {name} has {pieces} strongly connected sets of states; keep only the largest")
    return sparse


def _from_flow(flow: Any, observed: Iterable[int]) -> tuple[Network, Float[Array, "n"]]:
    from scipy.sparse import triu

    flow = flow / flow.sum()
    upper = triu(flow, 1)
    return Network.from_scipy(upper + upper.T, observed), real_array("mu", flow.sum(1))
