"""Networks from reversible Markov models: mu is the stationary distribution and w the flow between states."""

from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from jaxbc.basics.structure import ArrayInput, By, square_frame
from jaxbc.errors import InputError
from jaxbc.model.arrays import real_array
from jaxbc.model.network import Network

if TYPE_CHECKING:
    from scipy.sparse import csr_array, sparray

MOST_STEPS, CONVERGED = 500, 1e-7
"""Of Newton's method. After a step this short, the error is its square."""
QUICK_MIXING = 200
"""Iterations in which conjugate gradients solve the Laplacian of a chain that mixes quickly."""


def from_transition_matrix(
    matrix: "ArrayInput | sparray", observed: Iterable[Hashable] = (), *, rtol: float = 1e-6, by: By = None
) -> tuple[Network, Float[Array, "n"]]:
    """The network and mu of a reversible Markov chain P with stationary distribution pi: mu = pi, w = diag(pi) P.

    Args:
        matrix: The row-stochastic P, (n, n), dense or sparse. A data frame is aligned by its labels.
        observed: The observed vertices, by label or by position.
        rtol: How far the row sums and detailed balance may be off, as a fraction. An entry within it below 0 is 0.
        by: "label" or "position", for integers in `observed` that could be either.

    Returns:
        The network, and mu (n,).

    Raises:
        InputError: If the matrix is not stochastic, reversible and connected.

    Examples:
        >>> jaxbc.from_transition_matrix([[0.7, 0.3], [0.1, 0.9]], observed=[0])[1].round(6).tolist()
        [0.25, 0.75]
    """
    from scipy.sparse.csgraph import breadth_first_order

    matrix, labels = square_frame(matrix, "transition matrix")
    p = _connected(matrix, "transition matrix", rtol)
    sums = p.sum(1)
    if np.abs(sums - 1).max() > rtol:
        row = np.abs(sums - 1).argmax()
        raise InputError(f"row {row} of the transition matrix sums to {sums[row]:.9g}, not 1 within rtol={rtol:g}")
    both_ways = p.minimum(p.T)
    order, parent = breadth_first_order(both_ways, 0, directed=False)
    if both_ways.nnz < p.nnz:
        raise InputError("the transition matrix is not reversible: some step has no step back")
    # Ratios along a spanning tree keep their relative accuracy where pi spans many orders of magnitude.
    log_pi = np.zeros(len(sums))
    child = order[1:]
    for x, step in zip(child, np.log(p[parent[child], child] / p[child, parent[child]]), strict=True):
        log_pi[x] = log_pi[parent[x]] + step
    pi = np.exp(log_pi - log_pi.max())
    flow = p.multiply(pi[:, None]).tocsr()
    rows, columns = (abs(flow - flow.T) > rtol * (flow + flow.T)).nonzero()
    if rows.size:
        imbalance = abs(flow - flow.T)[rows, columns] / (flow + flow.T)[rows, columns]
        x, y = (states[imbalance.argmax()] for states in (rows, columns))
        raise InputError(
            f"the transition matrix is not reversible: detailed balance fails by {imbalance.max():.2g} between states "
            f"{x} and {y}. If that is rounding, raise rtol from {rtol:g}. Otherwise estimate a reversible model, or "
            "pass the counts to from_count_matrix."
        )
    return _from_flow(flow + flow.T, observed, labels, by)


def from_count_matrix(
    counts: "ArrayInput | sparray", observed: Iterable[Hashable] = (), *, by: By = None
) -> tuple[Network, Float[Array, "n"]]:
    """The network and mu of the reversible Markov chain under which some transition counts C are most likely.

    The flow is x_ij = (C_ij + C_ji) / (exp z_i + exp z_j), for the z that minimises a convex function. Newton's method
    finds it in a few steps, however slowly the chain mixes.

    Args:
        counts: How often state i was followed by j, (n, n). A data frame is aligned by its labels.
        observed: The observed vertices, by label or by position.
        by: "label" or "position", for integers in `observed` that could be either.

    Returns:
        The network, and mu (n,), which is the stationary distribution.

    Raises:
        InputError: If the counts are not valid, or do not connect all states.

    Examples:
        >>> jaxbc.from_count_matrix([[8, 2], [2, 28]], observed=[0])[1].round(6).tolist()
        [0.25, 0.75]
    """
    from scipy.sparse import coo_array

    counts, labels = square_frame(counts, "count matrix")
    c = _connected(counts, "count matrix")
    both = (c + c.T).tocoo()
    (i, j) = both.coords
    z = _balance(c)
    log_flow = np.log(both.data) - np.logaddexp(z[i], z[j])
    return _from_flow(coo_array((np.exp(log_flow - log_flow.max()), (i, j))).tocsr(), observed, labels, by)


def _balance(c: "csr_array") -> Shaped[np.ndarray, "n"]:
    """Minimise the sum of C_ij log(1 + exp(z_j - z_i)) over i != j. Its Hessian is a Laplacian."""
    from scipy.sparse import coo_array, diags_array, triu
    from scipy.sparse.linalg import cg, spsolve
    from scipy.special import expit

    n = c.shape[0]
    (i, j) = triu(c + c.T, 1).tocoo().coords
    forth = c[i, j]
    back = c[j, i]
    z = np.zeros(n)
    for _ in range(MOST_STEPS):
        up = expit(z[i] - z[j])
        down = expit(z[j] - z[i])
        net = back * up - forth * down
        stiffness = (forth + back) * up * down
        gradient = np.bincount(i, net, n) - np.bincount(j, net, n)
        links = coo_array((stiffness, (i, j)), (n, n))
        degree = links.sum(0) + links.sum(1)
        free = np.arange(n) != degree.argmax()  # a common shift changes nothing
        hessian = (diags_array(degree) - links - links.T).tocsr()[free][:, free]
        step = np.zeros(n)
        # Conjugate gradients are quick where a factorisation fills in, and slow where it does not.
        step[free], failed = cg(
            hessian, -gradient[free], rtol=1e-12, maxiter=QUICK_MIXING, M=diags_array(1 / degree[free])
        )
        if failed:
            step[free] = spsolve(hessian.tocsc(), -gradient[free])
        largest = np.abs(step[i] - step[j]).max()
        if largest < CONVERGED:
            return z + step
        z += step * np.log1p(largest) / largest  # the Hessian changes by at most exp(largest), so this descends
    raise InputError("the reversible estimate did not converge; the counts span more than a float can hold")


def _connected(given: "ArrayInput | sparray", name: str, rounding: float = 0) -> "csr_array":
    from scipy.sparse import csr_array, issparse
    from scipy.sparse.csgraph import connected_components

    matrix: np.ndarray | sparray = given if issparse(given) else np.asarray(given, dtype=float)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or matrix.shape[0] < 2:
        raise InputError(f"the {name} must be square with at least two states, not of shape {matrix.shape}")
    sparse = csr_array(matrix, dtype=float, copy=True)
    sparse.sum_duplicates()  # SciPy's search for components never ends on repeated entries
    sparse.data[(-rounding <= sparse.data) & (sparse.data < 0)] = 0
    sparse.eliminate_zeros()
    if not np.all(np.isfinite(sparse.data) & (sparse.data > 0)):
        raise InputError(f"the {name} has a negative, infinite or NaN entry")
    pieces = connected_components(sparse, connection="strong")[0]
    if pieces > 1:
        raise InputError(f"the {name} has {pieces} strongly connected sets of states; keep only the largest")
    return sparse


def _from_flow(
    flow: "csr_array", observed: Iterable[Hashable], labels: Sequence[Hashable] | None, by: By
) -> tuple[Network, Float[Array, "n"]]:
    from scipy.sparse import triu

    flow = flow / flow.sum()
    upper = triu(flow, 1)
    return Network.from_scipy(upper + upper.T, observed, labels=labels, by=by), real_array("mu", flow.sum(1))
