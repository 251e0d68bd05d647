"""Steps 1 to 5 of the boundary control method, a function for each object. Public as ``jaxbc.paper``.

Gao, Li and Yang, arXiv:2603.20710. Functions of time and vertex are flattened with time first, and the paper's T
needs 2T - 1 steps of data. ``docs/method.md`` says where this departs from the paper.
"""

from typing import Annotated

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbc.inverse.linalg import dot, solve_positive, truncated_solve
from jaxbc.model.network import Network

__all__ = [
    "centrality",
    "connecting_operator",
    "controls",
    "harmonic_basis",
    "harmonic_products",
    "heat_response",
    "source_to_solution",
    "transition_probabilities",
    "w_star_phi",
]


def transition_probabilities(r: Annotated[Array, "steps b b"]) -> Annotated[Array, "steps+1 b b"]:
    """u(t) = P^t between observed vertices: u(0) = I and u(t)[x, y] = sum over s of r(s)[x, y] u(t - s)[y, y].

    This renewal equation equals the paper's nested sum, at a cost of steps^2 b^2.
    """

    def advance(ahead: Annotated[Array, "steps b b"], _: None) -> tuple[Array, Array]:
        """``ahead`` holds what the returns so far add to each coming u, so its first entry is complete."""
        return jnp.pad(ahead[1:], ((0, 1), (0, 0), (0, 0))) + r * jnp.diagonal(ahead[0]), ahead[0]

    r = jnp.asarray(r, float)
    return jnp.concatenate([jnp.eye(r.shape[1])[None], lax.scan(advance, r, length=len(r))[1]])


def _blocks(u: Annotated[Array, "times b b"], lag: Annotated[np.ndarray, "i j"]) -> Annotated[Array, "i*b j*b"]:
    """The block matrix with u(lag[i, j]) in block (i, j), and zero where the lag is negative."""
    blocks = jnp.where((lag >= 0)[..., None, None], u[np.maximum(lag, 0)], 0)
    return blocks.transpose(0, 2, 1, 3).reshape(lag.shape[0] * u.shape[1], -1)


def heat_response(u: Annotated[Array, "2T b b"], f: Annotated[Array, "T b"]) -> Annotated[Array, "2T b"]:
    """Step 1: U^f on the observed vertices, for a source f that acts during the first T steps."""
    lag = np.arange(len(u))[:, None] - 1 - np.arange(len(f))
    return dot(_blocks(u, lag), jnp.ravel(f)).reshape(len(u), -1)


def source_to_solution(u: Annotated[Array, "2T b b"]) -> Annotated[Array, "T*b T*b"]:
    """Step 1: Lambda_mu, block Toeplitz with u(t - 1 - s) in block (t, s)."""
    t = np.arange(len(u) // 2)
    return _blocks(u, t[:, None] - 1 - t)


def connecting_operator(u: Annotated[Array, "2T b b"]) -> Annotated[Array, "T*b T*b"]:
    """Step 2: W*W, block Hankel with u(2T - 2 - t - s) in block (t, s)."""
    half, b = len(u) // 2, u.shape[1]
    strip = u[-2::-1].transpose(1, 0, 2).reshape(b, -1)
    if half > 32:
        return _blocks(u, 2 * half - 2 - np.add.outer(np.arange(half), np.arange(half)))
    return jnp.concatenate([strip[:, t * b : (t + half) * b] for t in range(half)])  # slices are faster, if few


def laplacian(net: Network) -> Annotated[Array, "n n"]:
    """L = diag(deg) - w."""
    return net.degree[:, None] * np.eye(net.structure.size, dtype=bool) - net.to_dense()


def harmonic_basis(net: Network) -> Annotated[Array, "n b"]:
    """Column j is harmonic on the hidden vertices, 1 on the j-th observed vertex and 0 on the others."""
    unknown, b = net.structure.unknown, len(net.observed)
    rows = laplacian(net)[unknown]
    inside = solve_positive(rows[:, unknown], -rows[:, net.observed])
    parts = jnp.concatenate([jnp.eye(b), inside, jnp.zeros((len(net.structure.unreachable), b))])
    return parts[np.argsort(np.concatenate([net.observed, unknown, net.structure.unreachable]))]


def w_star_phi(
    u: Annotated[Array, "2T b b"], net: Network, mu_observed: Annotated[Array, "b"], phi: Annotated[Array, "n b"]
) -> Annotated[Array, "T*b b"]:
    """Step 3: W*phi = R Lambda_mu R (Delta phi on B) + phi on B. The source is constant, so Lambda_mu is a sum."""
    b = len(mu_observed)
    delta_phi = -dot(laplacian(net)[net.observed], phi) / mu_observed[:, None]
    t = np.arange(len(u) // 2)
    summed = dot((t[:, None] + t <= len(t) - 2).astype(u.dtype), u[: len(t)].reshape(len(t), -1))
    return (dot(summed.reshape(-1, b), delta_phi).reshape(-1, b, b) + phi[net.observed]).reshape(-1, b)


def controls(
    connecting: Annotated[Array, "T*b T*b"], w_star: Annotated[Array, "T*b b"], tol: Annotated[Array, ""]
) -> tuple[Annotated[Array, "T*b b"], Annotated[Array, "T*b"]]:
    """Step 4: h = pinv(W*W) W*phi without the singular values up to ``tol``, and all the singular values."""
    h, factors = truncated_solve(connecting, w_star, jnp.asarray(tol, float), False)
    return h, factors.values


def harmonic_products(net: Network, phi: Annotated[Array, "n b"]) -> Annotated[Array, "m b*(b+1)/2"]:
    """H: a column phi_j phi_k for each j <= k, on the hidden vertices that walks reach."""
    j, k = np.triu_indices(phi.shape[1])
    inside = phi[net.structure.unknown]
    return inside[:, j] * inside[:, k]


def product_equations(
    products: Annotated[Array, "m pairs"],
    mu_observed: Annotated[Array, "b"],
    h: Annotated[Array, "T*b b"],
    w_star: Annotated[Array, "T*b b"],
) -> tuple[Annotated[Array, "rows m"], Annotated[Array, "rows 1"]]:
    """The system H^T mu = h^T (I x diag(mu_B)) W*phi - diag(mu_B), with zero rows added to make it tall."""
    b, (m, pairs) = len(mu_observed), products.shape
    inner = dot(h.T, jnp.tile(mu_observed, len(h) // b)[:, None] * w_star) - jnp.diag(mu_observed)
    padding = ((0, max(m - pairs, 0)), (0, 0))
    return jnp.pad(products.T, padding), jnp.pad(inner[np.triu_indices(b)][:, None], padding)


def centrality(
    products: Annotated[Array, "m pairs"],
    mu_observed: Annotated[Array, "b"],
    h: Annotated[Array, "T*b b"],
    w_star: Annotated[Array, "T*b b"],
    tol: Annotated[Array, ""],
) -> Annotated[Array, "m"]:
    """Step 5: mu on the hidden vertices, or its projection on the range of H. The paper omits the weight mu_B."""
    return truncated_solve(*product_equations(products, mu_observed, h, w_star), jnp.asarray(tol, float), False)[0][
        :, 0
    ]
