"""Steps 1 to 5 of the boundary control method, a function for each object. Public as ``jaxbc.paper``.

Gao, Li and Yang, arXiv:2603.20710. Functions of time and vertex are flattened with time first, and the paper's T
needs 2T - 1 steps of data, and makes no use of one more. In shapes, times is 2T or 2T + 1, and Tb is T b.
``docs/method.md`` says where this departs from the paper.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.errors import InputError
from jaxbc.forward.layout import Graph, Layout
from jaxbc.model import Network
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.linalg import dot, least_norm
from jaxbc.numerics.programs import run

BLOCK = 32
"""So many vertices are eliminated together, by a matrix product. Singly, each would pass over the whole table."""
FEW_BLOCKS = 32
"""Up to this T, slices build `W*W` faster than a gather."""


@entry_point
def transition_probabilities(r: Float[Array, "steps b b"]) -> Float[Array, "steps+1 b b"]:
    """Step 1: u(t) = P^t between the observed vertices, from their first passages.

        u(0) = I
        u(t)[x, y] = sum over s of r(s)[x, y] u(t - s)[y, y]

    This renewal equation equals the paper's nested sum, at a cost of steps^2 b^2. Only the returns u[y, y] need a loop.

    Args:
        r: The chances of first passage, (steps, b, b).

    Returns:
        u, (steps + 1, b, b).

    Examples:
        >>> jaxbc.paper.transition_probabilities(data.frequencies).shape
        (10, 1, 1)
    """
    r = jnp.asarray(r, float)
    steps = len(r)
    b = r.shape[1]
    first_returns = jnp.diagonal(r, 0, 1, 2).T

    def advance(ahead: Float[Array, "b steps"], _: None) -> tuple[Array, Array]:
        """``ahead`` holds what the returns so far add to each coming one, so its first entry is complete."""
        return jnp.pad(ahead[:, 1:], ((0, 0), (0, 1))) + first_returns * ahead[:, :1], ahead[:, 0]

    later = lax.scan(advance, first_returns, length=steps - 1)[1].T
    returns = jnp.concatenate([jnp.zeros((b, steps)), jnp.ones((b, 1)), later], 1)
    delayed = jax.vmap(lambda lag: lax.dynamic_slice_in_dim(returns, steps - lag, steps, 1), out_axes=1)
    return jnp.concatenate([jnp.eye(b)[None], dot(r.T, delayed(jnp.arange(steps))).T])


def _blocks(u: Float[Array, "times b b"], lag: Int[np.ndarray, "i j"]) -> Float[Array, "_ _"]:
    """The block matrix with u(lag[i, j]) in block (i, j), and zero where the lag is negative."""
    blocks = jnp.where((lag >= 0)[..., None, None], u[np.maximum(lag, 0)], 0)
    return blocks.transpose(0, 2, 1, 3).reshape(lag.shape[0] * u.shape[1], -1)


@entry_point
def heat_response(u: Float[Array, "times b b"], f: Float[Array, "T b"]) -> Float[Array, "times b"]:
    """Step 1: U^f on the observed vertices, for a source f that acts during the first T steps.

    Args:
        u: The transition probabilities between the observed vertices, (times, b, b).
        f: The source at each step and observed vertex, (T, b).

    Returns:
        U^f, (times, b).

    Examples:
        >>> jaxbc.paper.heat_response(u, jnp.ones((5, 1))).shape
        (10, 1)
    """
    lag = np.arange(len(u))[:, None] - 1 - np.arange(len(f))
    return dot(_blocks(u, lag), jnp.ravel(f)).reshape(len(u), -1)


@entry_point
def source_to_solution(u: Float[Array, "times b b"]) -> Float[Array, "Tb Tb"]:
    """Step 1: Lambda_mu, block Toeplitz with u(t - 1 - s) in block (t, s). T is half the number of times.

    Args:
        u: The transition probabilities between the observed vertices, (times, b, b).

    Returns:
        Lambda_mu, (T b, T b).

    Examples:
        >>> jaxbc.paper.source_to_solution(u).shape
        (5, 5)
    """
    t = np.arange(len(u) // 2)
    return _blocks(u, t[:, None] - 1 - t)


@entry_point
def connecting_operator(u: Float[Array, "times b b"]) -> Float[Array, "Tb Tb"]:
    """Step 2: `W*W`, block Hankel with u(2T - 2 - t - s) in block (t, s).

    Args:
        u: The transition probabilities between the observed vertices, (times, b, b).

    Returns:
        `W*W`, (T b, T b).

    Examples:
        >>> jaxbc.paper.connecting_operator(u).shape
        (5, 5)
    """
    half = len(u) // 2
    b = u.shape[1]
    strip = u[2 * half - 2 :: -1].transpose(1, 0, 2).reshape(b, -1)
    if half > FEW_BLOCKS:
        return _blocks(u, 2 * half - 2 - np.add.outer(np.arange(half), np.arange(half)))
    return jnp.concatenate([strip[:, t * b : (t + half) * b] for t in range(half)])


def _hitting_chances(graph: Graph) -> Float[Array, "m b"]:
    """The chance that a walk from each hidden vertex meets each sensor before any other.

    It is 0 where no walk goes, and NaN if weights of 0 cut a vertex off. A solve with the Laplacian subtracts weights
    from degrees, and so loses all that leaves a cluster by weak edges. The elimination of Grassmann, Taksar and Heyman,
    Oper. Res. 33 (1985) 1107, only adds, multiplies and divides positive numbers, so every chance keeps its digits.
    """
    b = graph.sensors
    is_off_diagonal = ~np.eye(len(graph.reached), dtype=bool)[b:]
    weights = jnp.where(is_off_diagonal, -graph.laplacian()[b:], 0)
    unknown = graph.unknown[:, None]
    return unknown * _exits(jnp.where(unknown, weights, 1), b)[:, :b]


def _exits(rows: Float[Array, "k n"], first: Int[Array, ""] | int) -> Float[Array, "k n"]:
    """From the odds of the moves out of k slots, from ``first`` on, to the chances of where a walk leaves them for.

    To eliminate x, each move into it is shared out among the moves out of it:

        odds[y, z] += odds[y, x] odds[x, z] / (sum over z' != x of odds[x, z'])
    """
    count, n = rows.shape
    if count == 1:
        onward = jnp.where(np.arange(n) == first, 0, rows)
        return onward / onward.sum()
    size = BLOCK if count > BLOCK else 1

    def eliminate(odds: Float[Array, "k n"], start: Int[Array, ""]) -> tuple[Array, None]:
        exits = _exits(lax.dynamic_slice_in_dim(odds, start, size), first + start)
        into = lax.dynamic_slice_in_dim(odds, first + start, size, 1)
        is_eliminated = (np.arange(n) >= first + start) & (np.arange(n) < first + start + size)
        odds = jnp.where(is_eliminated, 0, odds + (into * exits if size == 1 else dot(into, exits)))
        return lax.dynamic_update_slice_in_dim(odds, exits, start, 0), None

    starts = np.minimum(np.arange(0, count, size), count - size)  # to eliminate a vertex again changes nothing
    return lax.scan(eliminate, rows, jnp.asarray(starts))[0]


def harmonic_slots(graph: Graph) -> Float[Array, "n b"]:
    """``harmonic_basis`` by slot."""
    b = graph.sensors
    return jnp.concatenate([jnp.eye(b) * graph.reached[:b], _hitting_chances(graph)])


@entry_point
def harmonic_basis(net: Network) -> Float[Array, "n b"]:
    """Step 3: the functions phi_j that are harmonic on the hidden vertices, 1 on sensor j and 0 on the others.

    Args:
        net: The network, with its n vertices, of which b are observed.

    Returns:
        phi, (n, b).

    Examples:
        >>> jaxbc.paper.harmonic_basis(net.with_observed([0, 2])).round(6).tolist()
        [[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]]
    """
    return run(_harmonic_basis, net, chunk=None)


def _harmonic_basis(net: Network) -> Float[Array, "n b"]:
    layout = Layout.of(net, pad=False)
    return harmonic_slots(layout.graph(net.weights))[layout.slot]


def constant_response(
    u: Float[Array, "times b b"], delta_phi: Float[Array, "b k"], on_b: Float[Array, "b k"]
) -> Float[Array, "Tb k"]:
    """R Lambda_mu R (Delta phi on B) + phi on B. The source is constant, so Lambda_mu is a sum."""
    half = len(u) // 2
    responses = dot(u[: half - 1], delta_phi)
    summed = jnp.pad(lax.cumsum(responses[::-1], reverse=True), ((0, 1), (0, 0), (0, 0)))  # over s <= T - 2 - t
    return (summed + on_b).reshape(half * u.shape[1], -1)


@entry_point
def w_star_phi(
    u: Float[Array, "times b b"], net: Network, mu_observed: Float[Array, "b"], phi: Float[Array, "n b"]
) -> Float[Array, "Tb b"]:
    """Step 3: `W*phi`, from the values and the flux of phi at the observed vertices.

    Args:
        u: The transition probabilities between the observed vertices, (times, b, b).
        net: The network, with its n vertices, of which b are observed.
        mu_observed: mu at the observed vertices, (b,).
        phi: The harmonic basis, (n, b).

    Returns:
        `W*phi`, (T b, b).

    Examples:
        >>> jaxbc.paper.w_star_phi(u, net, mu[:1], jaxbc.paper.harmonic_basis(net)).shape
        (5, 1)
    """
    flux = dot(net.to_dense()[net.observed], phi) - net.degree[net.observed, None] * phi[net.observed]
    return constant_response(u, flux / mu_observed[:, None], phi[net.observed])


@entry_point
def controls(
    connecting: Float[Array, "Tb Tb"], w_star: Float[Array, "Tb b"], tol: Float[Array, ""] | float
) -> tuple[Float[Array, "Tb b"], Float[Array, "Tb"]]:
    """Step 4: the controls h = pinv(`W*W`) `W*phi`, which steer the walk's distribution to each harmonic function.

    Args:
        connecting: `W*W`, (T b, T b).
        w_star: `W*phi`, (T b, b).
        tol: Singular values up to this are left out.

    Returns:
        h, (T b, b), and all the singular values of `W*W`.

    Examples:
        >>> h, values = jaxbc.paper.controls(jnp.diag(jnp.array([2.0, 1e-9])), jnp.ones((2, 1)), tol=1e-6)
        >>> h.ravel().tolist()
        [0.5, 0.0]
    """
    h, factors = run(least_norm, connecting, w_star, jnp.asarray(tol, float), chunk=None)
    return h, factors.values


@entry_point
def harmonic_products(net: Network, phi: Float[Array, "n b"]) -> Float[Array, "m pairs"]:
    """Step 5: H, with a column phi_j phi_k for each j <= k, on the m hidden vertices that walks reach.

    Args:
        net: The network, with its n vertices, of which b are observed.
        phi: The harmonic basis, (n, b).

    Returns:
        H, (m, b (b + 1) / 2).

    Examples:
        >>> jaxbc.paper.harmonic_products(net, jaxbc.paper.harmonic_basis(net)).shape
        (2, 1)
    """
    return pair_products(phi[net.structure.unknown])


def pair_products(phi: Float[Array, "m b"]) -> Float[Array, "m pairs"]:
    """The product of each two columns j <= k."""
    j, k = np.triu_indices(phi.shape[1])
    return phi[:, j] * phi[:, k]


@entry_point
def inner_products(
    mu_observed: Float[Array, "b"], h: Float[Array, "Tb b"], w_star: Float[Array, "Tb b"]
) -> Float[Array, "pairs"]:
    """Step 5: its right-hand side, which is the sum of mu phi_j phi_k over the hidden vertices, for each j <= k.

    It is h' (I x diag(mu_B)) `W*phi` - diag(mu_B), where the last term is the observed vertices' own part. The paper
    omits the weight mu_B.

    Args:
        mu_observed: mu_B, which is mu at the observed vertices; (b,).
        h: The controls, (T b, b).
        w_star: `W*phi`, (T b, b).

    Returns:
        A value for each column of H, (b (b + 1) / 2,). With exact controls it equals H' mu.

    Examples:
        >>> paper = jaxbc.paper
        >>> w_star = paper.w_star_phi(u, net, mu[:1], paper.harmonic_basis(net))
        >>> h, _ = paper.controls(paper.connecting_operator(u), w_star, 1e-9)
        >>> paper.inner_products(mu[:1], h, w_star).round(4).tolist()  # 3 + 1.5
        [4.5]
    """
    known = jnp.asarray(mu_observed, float)
    b = len(known)
    if h.shape != w_star.shape or h.shape[1:] != (b,):
        raise InputError(f"h and w_star must both have shape (T * {b}, {b}), not {h.shape} and {w_star.shape}")
    inner = dot(h.T, jnp.tile(known, len(h) // b)[:, None] * w_star) - jnp.diag(known)
    return inner[np.triu_indices(b)]


def product_equations(
    products: Float[Array, "m pairs"],
    mu_observed: Float[Array, "b"],
    h: Float[Array, "Tb b"],
    w_star: Float[Array, "Tb b"],
) -> tuple[Float[Array, "rows m"], Float[Array, "rows 1"]]:
    """The system H^T mu = ``inner_products``, with zero rows added to make it tall."""
    (m, pairs) = products.shape
    padding = ((0, max(m - pairs, 0)), (0, 0))
    return jnp.pad(products.T, padding), jnp.pad(inner_products(mu_observed, h, w_star)[:, None], padding)


@entry_point
def centrality(
    products: Float[Array, "m pairs"],
    mu_observed: Float[Array, "b"],
    h: Float[Array, "Tb b"],
    w_star: Float[Array, "Tb b"],
    tol: Float[Array, ""] | float,
) -> Float[Array, "m"]:
    """Step 5: mu on the hidden vertices, or its projection on the range of H.

    It solves H' mu = `inner_products(mu_observed, h, w_star)`.

    Args:
        products: H, (m, b (b + 1) / 2).
        mu_observed: mu_B, which is mu at the observed vertices; (b,).
        h: The controls, (T b, b).
        w_star: `W*phi`, (T b, b).
        tol: Singular values of H up to this are left out.

    Returns:
        mu at the m hidden vertices that walks reach.

    Examples:
        >>> paper = jaxbc.paper
        >>> phi = paper.harmonic_basis(net)
        >>> w_star = paper.w_star_phi(u, net, mu[:1], phi)
        >>> h, _ = paper.controls(paper.connecting_operator(u), w_star, 1e-9)
        >>> hidden = paper.centrality(paper.harmonic_products(net, phi), mu[:1], h, w_star, 1e-9)
        >>> hidden.round(4).tolist()  # one sensor sees only the sum of 3 and 1.5
        [2.25, 2.25]
    """
    matrix, rhs = product_equations(products, mu_observed, h, w_star)
    return run(least_norm, matrix, rhs, jnp.asarray(tol, float), chunk=None)[0][:, 0]
