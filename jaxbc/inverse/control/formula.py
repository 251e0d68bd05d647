"""Steps 1 to 5 in one program, with truncations that follow from the noise and a verdict on each vertex."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import Graph, Layout
from jaxbc.inverse.control import paper
from jaxbc.inverse.stages.conclusion import condition_number, with_sensors
from jaxbc.inverse.stages.problem import Packed
from jaxbc.model import Estimate, Passages
from jaxbc.model.display import displayed
from jaxbc.model.status import TOLERANCE, Status
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import Numbers, Scalar, epsilon, padded
from jaxbc.numerics.linalg import Factors, dot, least_norm, reciprocal_above, solve_positive, span, truncated_solve
from jaxbc.numerics.programs import program

Subspace = Float[Numbers, "Tb n"] | None


class Truncation(NamedTuple):
    """Where the two solves are cut, and how the first is made smaller."""

    cuts: tuple[float, float] = (1.0, 1.0)
    """Where W*W and H are cut, in units of the noise. ``experiments/truncation.py`` shows the error around these."""
    budget_margin: float = 2.5
    """The error budget leaves out how the controls vary with the noise, so it must stay this far below the
    tolerance."""
    worth_shrinking: float = 1.5
    """W*W is reduced to its rank first if it is at least this many times as large."""
    shift: float = 0.01
    """Of the cut. It keeps the columns of a subspace iteration independent, and changes no value that is kept."""


TRUNCATION = Truncation()


@displayed
class BoundaryControl(NamedTuple):
    """The objects of the paper's algorithm, as one call of ``direct`` made them."""

    estimate: Estimate
    u: Float[Array, "times b b"]
    """P^t between observed vertices. ``paper.heat_response(u, f)`` gives U^f."""
    source_to_solution: Float[Array, "Tb Tb"]
    connecting: Float[Array, "Tb Tb"]
    harmonic: Float[Array, "n b"]
    w_star_phi: Float[Array, "Tb b"]
    controls: Float[Array, "Tb b"]
    products: Float[Array, "m pairs"]
    connecting_values: Float[Array, "_"]
    """Singular values of W*W. By default these are its leading eigenvalues, at most n of them."""
    product_values: Float[Array, "m"]
    tolerances: Float[Array, "2"]
    """Where the two lists of values were cut."""


def final_status(packed: Packed) -> Int[Array, ""]:
    """The formula needs every pair that is not padding."""
    real = packed.graph.reached[: packed.graph.sensors]
    lacks_pair = jnp.any((packed.data.walks <= 0) & real[:, None] & real)
    return first_status((packed.status != Status.OK, packed.status), (lacks_pair, Status.MISSING_PAIRS))


def working_numbers(structure: Structure, steps: int) -> float:
    """About how many floats the formula holds at once."""
    n = structure.size
    b = len(structure.observed)
    m = len(structure.unknown)
    return 5.0 * ((steps + 1) // 2 * b) ** 2 + 4.0 * n**2 + 5.0 * m * max(m, b * (b + 1) // 2) + 2.0 * steps**2 * b


@lru_cache(maxsize=8)
def _subspace(half: int, sensors: int, rank: int, slots: tuple[int, int]) -> Float[np.ndarray, "Tb n"]:
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(half * sensors, rank)))[0]
    columns = min(slots[1], half * slots[0])
    return padded(basis.reshape(half, sensors, rank), (half, slots[0], columns)).reshape(-1, columns)


def first_subspace(layout: Layout, steps: int, dtype: np.dtype) -> Float[np.ndarray, "Tb n"] | None:
    """Where the subspace iteration starts; None if W*W is solved whole."""
    half = (steps + 1) // 2
    b = len(layout.structure.observed)
    n = layout.structure.size
    if half * b < TRUNCATION.worth_shrinking * n:
        return None
    return _subspace(half, b, n, (layout.sensors, layout.size)).astype(dtype)


@program()
def estimate(packed: Packed, subspace: Subspace) -> Estimate:
    """The paper's formula, by slot."""
    return solve(packed, subspace).estimate


@program()
def solve(
    packed: Packed, subspace: Subspace, cuts: tuple[Scalar | float, Scalar | float] = TRUNCATION.cuts
) -> BoundaryControl:
    """All the objects, by slot."""
    graph = packed.graph
    known = packed.sensor_mu()
    data = packed.data
    tol = packed.tol
    b = graph.sensors
    half = (data.steps + 1) // 2
    real = graph.reached[:b]
    unknowns = jnp.sum(graph.unknown)
    sensors = jnp.sum(real)
    r = data.frequencies[: 2 * half - 1]
    u = paper.transition_probabilities(r) * real
    if tol is None:
        u = reversible(u, known, data.walks)
    rounding = 2 * epsilon() * jnp.sqrt(half * jnp.sum(u * u.mT))
    noise = rounding if data.is_exact else rounding + sampling_noise(r, data.walks, real)

    phi = paper.harmonic_slots(graph)
    connecting = paper.connecting_operator(u)
    flux = dot(graph.laplacian()[:b], phi)
    w_star = paper.constant_response(u, -flux / known[:, None], phi[:b])
    weight = jnp.tile(known, half)[:, None]
    balanced = paper.connecting_operator(jnp.sqrt(known[:, None] / known) * u)
    if tol is None:
        first_cut = cuts[0] * noise + rounding
        h, values = _symmetric_controls(balanced, w_star, jnp.sqrt(weight), first_cut, subspace, data.is_exact)
    else:
        first_cut = tol[0]
        h, (_, values, _) = least_norm(connecting, w_star, first_cut)

    products = paper.pair_products(phi[b:])
    matrix, rhs = paper.product_equations(products, known * real, h, w_star)
    effort = jnp.sum(weight * h**2, 0)
    typical = jnp.sum(known / jnp.where(graph.degree[:b] > 0, graph.degree[:b], jnp.inf)) / sensors
    typical *= jnp.sum(graph.degree[b:] * graph.unknown) / jnp.maximum(unknowns, 1)
    equations = jnp.maximum(sensors * (sensors + 1) // 2, unknowns)
    null = 4 * epsilon() * jnp.sqrt(equations * jnp.sum(lax.stop_gradient(matrix) ** 2))
    by_noise = null + cuts[1] * noise * effort.sum() / sensors / jnp.where(typical > 0, typical, 1)
    second_cut = by_noise if tol is None else tol[1]
    hidden, factors = (truncated_solve if tol is None else least_norm)(matrix, rhs, second_cut)

    rhs_error = _rhs_error(*lax.stop_gradient((graph, known, u, balanced, flux, h, hidden[:, 0], effort * noise)))
    resolved = _resolved(*lax.stop_gradient((factors, hidden[:, 0], second_cut, null)), rhs_error, unknowns, data)
    rank = jnp.stack([jnp.sum(values > first_cut), jnp.sum(factors.values > second_cut)]).astype(jnp.int32)
    condition = condition_number(factors.values, unknowns)
    found = with_sensors("direct", graph, known, hidden[:, 0], resolved, final_status(packed), Status.OK, condition)
    lambda_mu = paper.source_to_solution(u)
    levels = jnp.stack([first_cut, second_cut])
    return BoundaryControl(
        replace(found, rank=rank), u, lambda_mu, connecting, phi, w_star, h, products, values, factors.values, levels
    )


def sampling_noise(r: Float[Array, "steps b b"], walks: Float[Array, "b b"], real: Bool[Array, "b"]) -> Scalar:
    """The root of the summed variance along a row of W*W. One count is added to each pair, so it is never zero."""
    walks = jnp.maximum(walks, 1)
    return jnp.sqrt(jnp.sum((jnp.sum(r * (1 - r), 0) + real[:, None] * real / walks) / walks) / real.sum())


def reversible(
    u: Float[Array, "times b b"], known: Float[Array, "b"], walks: Float[Array, "b b"]
) -> Float[Array, "times b b"]:
    """mu_x u[x, y] and mu_y u[y, x] measure one number; average them by their precision."""
    flow = known[:, None] * u
    precision = jnp.maximum(walks, 1) / known[:, None]
    share = precision / (precision + precision.T)
    return (share * flow + share.T * flow.mT) / known[:, None]


def _symmetric_controls(
    matrix: Float[Array, "Tb Tb"],
    w_star: Float[Array, "Tb b"],
    root: Float[Array, "Tb 1"],
    cut: Scalar,
    basis: Subspace,
    is_exact: bool,
) -> tuple[Float[Array, "Tb b"], Float[Array, "_"]]:
    """Step 4 on W*W balanced by ``root``. Its rank is at most n, so two subspace iterations shrink it to n by n."""
    rhs = root * w_star
    if basis is None:
        h, factors = truncated_solve(matrix, rhs, cut, True)
        return h / root, factors.values
    used = jnp.any(basis != 0, 0)
    for _ in range(2):
        image = dot(matrix, basis) + TRUNCATION.shift * cut * basis
        # On exact data W*phi lies in the range, so turning the basis changes nothing.
        basis = used * span(lax.stop_gradient(image) if is_exact else image)
    h, factors = truncated_solve(dot(basis.T, dot(matrix, basis)), dot(basis.T, rhs), cut, True)
    return dot(basis, h) / root, factors.values


def _rhs_error(
    graph: Graph,
    known: Float[Array, "b"],
    u: Float[Array, "times b b"],
    balanced: Float[Array, "Tb Tb"],
    flux: Float[Array, "b b"],
    h: Float[Array, "Tb b"],
    hidden: Float[Array, "m"],
    noise: Float[Array, "b"],
) -> Float[Array, "pairs"]:
    """How wrong each equation of Step 5 may be, through noise and through controls that miss their target.

    The miss e = W h - phi is not seen, but its Dirichlet energy is: that of W h, from the data, less that of phi.
    The longest mean time to reach the observed set turns the energy into a bound on the norm of e.
    """
    b = len(known)
    half = len(u) // 2
    root = jnp.tile(jnp.sqrt(known), half)[:, None]
    now = dot(balanced, root * h) / root
    latest = dot(u[: half - 1 : -1].transpose(1, 0, 2).reshape(b, -1), h)
    later = jnp.concatenate([latest, now[:-b]])  # W*W with u one step on is W*W moved down a block
    excess = jnp.abs(dot(jnp.tile(known, half), h * (now - later)) - jnp.diagonal(flux))
    times = solve_positive(graph.grounded(), graph.unknown * jnp.maximum(hidden, graph.degree[b:]))
    error = jnp.sqrt(noise + times.max() * jnp.maximum(excess - 2 * noise, 0))
    return paper.pair_products(error[None])[0]


def _resolved(
    factors: Factors,
    hidden: Float[Array, "m"],
    cut: Scalar,
    null: Scalar,
    rhs_error: Float[Array, "pairs"],
    unknowns: Int[Array, ""],
    data: Passages,
) -> Bool[Array, "m"]:
    """A vertex is resolved if it lies in the range of H, and if noise and truncation leave it a small error."""
    left, values, right = factors
    inverse = dot(right * reciprocal_above(values, cut), left[: len(rhs_error)].T)
    lost = jnp.sum(right**2 * (values <= cut), 1) * jnp.sum(hidden**2) / unknowns
    error = jnp.sqrt(jnp.sum((inverse * rhs_error) ** 2, 1) + lost)
    in_range = jnp.sum(right**2 * (values <= null), 1) < epsilon() ** (2 / 3)
    tolerance = epsilon() ** (1 / 3) if data.is_exact else TOLERANCE / TRUNCATION.budget_margin
    return in_range & (error < tolerance * hidden)
