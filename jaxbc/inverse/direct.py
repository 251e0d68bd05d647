"""The boundary control formula, with truncations that follow from the noise and a verdict on each vertex."""

from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbc.inverse import paper
from jaxbc.inverse.batching import looped_on_cpu
from jaxbc.inverse.linalg import Factors, dot, reciprocal_above, solve_positive, span, truncated_solve
from jaxbc.inverse.outcome import assemble, nothing_hidden
from jaxbc.model import limits
from jaxbc.model.arrays import concrete, epsilon, real_array
from jaxbc.model.errors import InputError
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import as_passages
from jaxbc.model.structure import Structure
from jaxbc.model.validation import first_status, problem_status, require_problem

CUTS = (1.0, 1.0)
"""Where W*W and H are cut, in units of the noise. ``experiments/truncation.py`` shows the error around these."""
NOISY_TOLERANCE = 0.25
"""With noisy data, a vertex is resolved if its error budget is below this fraction of its mu."""
CHUNK = 64


class BoundaryControl(NamedTuple):
    """The objects of the paper's algorithm, as one call of ``direct`` made them."""

    estimate: Estimate
    u: Annotated[Array, "2T b b"]
    """P^t between observed vertices. ``paper.heat_response(u, f)`` gives U^f."""
    source_to_solution: Annotated[Array, "T*b T*b"]
    connecting: Annotated[Array, "T*b T*b"]
    harmonic: Annotated[Array, "n b"]
    w_star_phi: Annotated[Array, "T*b b"]
    controls: Annotated[Array, "T*b b"]
    products: Annotated[Array, "m b*(b+1)/2"]
    connecting_values: Annotated[Array, "_"]
    """Singular values of W*W. By default these are its leading eigenvalues, at most n of them."""
    product_values: Annotated[Array, "m"]
    tolerances: Annotated[Array, "2"]
    """Where the two lists of values were cut."""


def direct(net: Network, mu_observed: Annotated[Any, "b"], data: Passages, tol: float | None = None) -> Estimate:
    """Recover mu by the boundary control formula: no iteration, and exact on exact data when H has full rank.

    ``tol`` is the absolute level at which both SVDs are cut, as in the paper. By default each cut follows from
    the noise in the counts. When H lacks rank the result is the projection of mu on its range, and ``resolved``
    marks the vertices on which the two agree.

    >>> import jaxbc
    >>> edge = jaxbc.Network.from_edges([(0, 1)], observed=[0])
    >>> data = jaxbc.Passages.exact(jaxbc.first_passage(edge, [2.0, 1.0], steps=3))
    >>> jaxbc.direct(edge, [2.0], data).mu.round(5).tolist()
    [2.0, 1.0]
    """
    arguments = _require(net, mu_observed, data, tol)
    if not len(net.structure.unknown):
        return nothing_hidden("direct", *arguments[:3], rank=jnp.zeros(2, jnp.int32))
    return _direct(*arguments)


def boundary_control(
    net: Network, mu_observed: Annotated[Any, "b"], data: Passages, tol: float | None = None
) -> BoundaryControl:
    """``direct``, with every intermediate object."""
    arguments = _require(net, mu_observed, data, tol)
    if not len(net.structure.unknown):
        raise InputError("the network has no hidden vertex that a walk can reach")
    return solve(*arguments)


def working_numbers(structure: Structure, steps: int) -> float:
    """About how many floats the formula holds at once."""
    n, b, m = structure.size, len(structure.observed), len(structure.unknown)
    return 5.0 * ((steps + 1) // 2 * b) ** 2 + 4.0 * n**2 + 5.0 * m * max(m, b * (b + 1) // 2) + 2.0 * steps**2 * b


def _require(net: Network, mu_observed: Any, data: Passages, tol: Any) -> tuple[Network, Array, Passages, Any]:
    known = require_problem(net, mu_observed, as_passages(data, "direct"))
    limits.require_memory("direct", working_numbers(net.structure, data.steps), "Use reconstruct (--method best).")
    if concrete(data.walks) and not np.all(np.asarray(data.walks) > 0):
        x, y = (net.labels[k] for k in net.observed[np.argwhere(np.asarray(data.walks) <= 0)[0]])
        raise InputError(f"the pair {x!r} -> {y!r} was not measured. {Status.MISSING_PAIRS.message}")
    if tol is not None:
        tol = real_array("tol", tol)
        if tol.shape or concrete(tol) and not 0 <= float(tol) < np.inf:
            raise InputError(f"tol must be None or one finite number that is not negative, not {tol}")
    return net, known, data, tol


@jax.jit
def _direct(net: Network, known: Annotated[Array, "b"], data: Passages, tol: Array | None) -> Estimate:
    small = working_numbers(net.structure, data.steps) < 2e4
    return looped_on_cpu(lambda *problem: solve(*problem).estimate, CHUNK if small else 1)(net, known, data, tol)


@jax.jit
def solve(
    net: Network, known: Annotated[Array, "b"], data: Passages, tol: Array | None, cuts: Any = CUTS
) -> BoundaryControl:
    """Steps 1 to 5 on checked arguments."""
    half = (data.steps + 1) // 2
    r = data.frequencies[: 2 * half - 1]
    u = paper.transition_probabilities(r)
    if tol is None:
        u = _reversible(u, known, data.walks)
    rounding = 2 * epsilon() * jnp.sqrt(half * jnp.sum(u * u.mT))
    noise = rounding if data.is_exact else rounding + _sampling_noise(r, data.walks)

    phi = paper.harmonic_basis(net)
    connecting, w_star = paper.connecting_operator(u), paper.w_star_phi(u, net, known, phi)
    weight = jnp.tile(known, half)[:, None]
    if tol is None:
        first_cut = cuts[0] * noise + rounding
        h, values = _low_rank_controls(connecting, w_star, jnp.sqrt(weight), first_cut, net, data.is_exact)
    else:
        first_cut = tol
        h, values = paper.controls(connecting, w_star, tol)

    products = paper.harmonic_products(net, phi)
    matrix, rhs = paper.product_equations(products, known, h, w_star)
    effort = jnp.sum(weight * h**2, 0)
    typical = jnp.mean(known / jnp.where(net.degree > 0, net.degree, jnp.inf)[net.observed])
    typical *= jnp.mean(net.degree[net.structure.unknown])
    null = 4 * epsilon() * jnp.sqrt(len(matrix) * jnp.sum(matrix**2))
    second_cut = null + cuts[1] * noise * effort.mean() / typical if tol is None else tol
    hidden, factors = truncated_solve(matrix, rhs, second_cut, False)

    state = lax.stop_gradient((net, known, u, connecting, phi, h, hidden[:, 0], effort * noise))
    resolved = _resolved(*lax.stop_gradient((factors, hidden[:, 0], second_cut, null)), _rhs_error(*state), data)
    status = first_status(
        (problem_status(net, known, data) != Status.OK, problem_status(net, known, data)),
        (jnp.any(data.walks <= 0), Status.MISSING_PAIRS),
    )
    rank = jnp.stack([jnp.sum(values > first_cut), jnp.sum(factors.values > second_cut)]).astype(jnp.int32)
    condition = lax.stop_gradient(factors.values[0] / factors.values[-1])
    estimate = assemble("direct", net, known, hidden[:, 0], resolved, status, condition, rank=rank)
    levels = jnp.stack([first_cut, second_cut])
    lambda_mu = paper.source_to_solution(u)
    return BoundaryControl(estimate, u, lambda_mu, connecting, phi, w_star, h, products, values, factors.values, levels)


def _sampling_noise(r: Annotated[Array, "steps b b"], walks: Annotated[Array, "b b"]) -> Annotated[Array, ""]:
    """The root of the summed variance along a row of W*W. One count is added to each pair, so it is never zero."""
    walks = jnp.maximum(walks, 1)
    return jnp.sqrt(jnp.sum((jnp.sum(r * (1 - r), 0) + 1 / walks) / walks) / len(walks))


def _reversible(
    u: Annotated[Array, "2T b b"], known: Annotated[Array, "b"], walks: Annotated[Array, "b b"]
) -> Annotated[Array, "2T b b"]:
    """mu_x u[x, y] and mu_y u[y, x] measure one number; average them by their precision."""
    flow, precision = known[:, None] * u, jnp.maximum(walks, 1) / known[:, None]
    share = precision / (precision + precision.T)
    return (share * flow + share.T * flow.mT) / known[:, None]


def _low_rank_controls(
    connecting: Annotated[Array, "T*b T*b"],
    w_star: Annotated[Array, "T*b b"],
    root: Annotated[Array, "T*b 1"],
    cut: Annotated[Array, ""],
    net: Network,
    exact: bool,
) -> tuple[Annotated[Array, "T*b b"], Annotated[Array, "_"]]:
    """Step 4 where W*W is symmetric. Its rank is at most n, so two subspace iterations shrink it to n by n."""
    matrix, rhs = root * connecting / root.T, root * w_star
    size, rank = len(matrix), net.structure.size
    if size < 1.5 * rank:
        h, factors = truncated_solve(matrix, rhs, cut, True)
        return h / root, factors.values
    basis: Any = np.linalg.qr(np.random.default_rng(0).normal(size=(size, rank)))[0].astype(matrix.dtype)
    for _ in range(2):
        basis = span(dot(matrix, basis) + 0.01 * cut * basis)  # the shift keeps the columns independent
    if exact:  # W*phi lies in the range, so turning the basis changes nothing to first order
        basis = lax.stop_gradient(basis)
    h, factors = truncated_solve(dot(basis.T, dot(matrix, basis)), dot(basis.T, rhs), cut, True)
    return dot(basis, h) / root, factors.values


def _rhs_error(
    net: Network,
    known: Annotated[Array, "b"],
    u: Annotated[Array, "2T b b"],
    connecting: Annotated[Array, "T*b T*b"],
    phi: Annotated[Array, "n b"],
    h: Annotated[Array, "T*b b"],
    hidden: Annotated[Array, "m"],
    noise: Annotated[Array, "b"],
) -> Annotated[Array, "pairs"]:
    """How wrong each equation of Step 5 may be, through noise and through controls that miss their target.

    The miss e = W h - phi is not seen, but its Dirichlet energy is: that of W h, from the data, less that of phi.
    The longest mean time to reach the observed set turns the energy into a bound on the norm of e.
    """
    unknown, laplacian = net.structure.unknown, paper.laplacian(net)
    b, half = len(known), len(u) // 2
    now = dot(connecting, h)
    latest = dot(u[: half - 1 : -1].transpose(1, 0, 2).reshape(b, -1), h)
    later = jnp.concatenate([latest, now[:-b]])  # W*W with u one step on is W*W moved down a block
    reached = dot(jnp.tile(known, half), h * (now - later))
    excess = jnp.abs(reached - jnp.sum(laplacian[net.observed] * phi.T, 1))
    times = solve_positive(laplacian[unknown][:, unknown], jnp.maximum(hidden, net.degree[unknown]))
    error = jnp.sqrt(noise + times.max() * jnp.maximum(excess - 2 * noise, 0))
    j, k = np.triu_indices(len(known))
    return error[j] * error[k]


def _resolved(
    factors: Factors,
    hidden: Annotated[Array, "m"],
    cut: Annotated[Array, ""],
    null: Annotated[Array, ""],
    rhs_error: Annotated[Array, "pairs"],
    data: Passages,
) -> Annotated[Array, "m"]:
    """A vertex is resolved if it lies in the range of H, and if noise and truncation leave it a small error."""
    left, values, right = factors
    inverse = dot(right * reciprocal_above(values, cut), left[: len(rhs_error)].T)
    lost = jnp.sum(right**2 * (values <= cut), 1) * jnp.mean(hidden**2)
    error = jnp.sqrt(jnp.sum((inverse * rhs_error) ** 2, 1) + lost)
    in_range = jnp.sum(right**2 * (values <= null), 1) < epsilon() ** (2 / 3)
    tolerance = epsilon() ** (1 / 3) if data.is_exact else NOISY_TOLERANCE
    return in_range & (error < tolerance * hidden)
