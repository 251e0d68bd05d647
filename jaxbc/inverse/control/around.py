"""The formula around a guess: three changes that let it survive noise, and none of them an iteration.

1. Q = h^T a + a^T h - h^T G h, with G = W*W and a = W*phi, falls short of the inner products of the harmonic functions
   only by those of the misses W h - phi. So the controls may be smoothed far above the noise.
2. The same Q for the walk of the guess has nearly the same shortfall, and the two are subtracted.
3. Step 5 is weighted by the noise and the shortfall, and solved under a prior around the guess. What its equations do
   not see then falls back on the guess, and not on zero.

On a log the time that excursions spend between two sensors is the right-hand side of Step 5, with no controls.

The equations are linear in z = mu / guess - 1. They take the place of the likelihood in the stages of a fit, which
learn the prior, make any further steps and give the error bars.
"""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped

from jaxbc.forward.layout import Graph
from jaxbc.forward.recursion import arrival_table
from jaxbc.inverse.control import formula, paper
from jaxbc.inverse.likelihoods.arrivals import PassageLikelihood
from jaxbc.inverse.likelihoods.base import Chain, kind_of
from jaxbc.inverse.likelihoods.moments import MomentLikelihood, excursion_flows, testimony
from jaxbc.inverse.prior import reference_spread
from jaxbc.inverse.stages.conclusion import Errors, Findings, condition_of, error_rows, judged
from jaxbc.inverse.stages.descent import Dense, Minimum, relearnt, some_steps
from jaxbc.inverse.stages.problem import OFF_BOUND, Budget, Packed, Problem, pose
from jaxbc.inverse.unknowns import Point, point_at, theta_at
from jaxbc.model import Passages
from jaxbc.model.estimate import Estimate, Inexact
from jaxbc.model.status import Status, is_resolved
from jaxbc.model.totals import Totals
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import Scalar, epsilon, root
from jaxbc.numerics.linalg import dot, inverse_root, solve_positive, with_ridge
from jaxbc.numerics.programs import program

MOST_ROUNDING = 0.01
"""Equations are weakened until their rounding is at most this, or it would pass for knowledge of what they miss."""
LEAST_RATIO = 0.05
"""In clock time mu has no bound but 0, and a linear solve may cross that. It is kept above this share of the guess."""
PRIOR_PRECISION = 4.0
"""A mean sets its own weight once its precision is well above this. Before, a low mean would weigh too much."""


class ErrorModel(NamedTuple):
    """The smoothing of the controls, and the errors that weigh Step 5."""

    smoothing: float = 20.0
    """The ridge on W*W, in units of its noise. Well above 1, Q is linear in the noise. ``experiments/truncation.py``
    shows the error around this."""
    noise_margin: float = 2.0
    """The noise of Q over what independent entries of W*W would give. Its blocks repeat, and so add up in step."""
    shortfall_change: float = 0.15
    """The share of the shortfall by which the true walk's may differ from the guess's."""


ERROR_MODEL = ErrorModel()


class Equations(NamedTuple):
    """The normal equations of weighted least squares in z."""

    matrix: Float[Array, "m m"]
    rhs: Float[Array, "m"]


class Solution(NamedTuple):
    """Of some equations, or after further steps."""

    chain: Chain
    minimum: Minimum
    """Where the equations are solved, under the prior that was learnt from them."""
    rows: Float[Array, "2 k m"]
    """Roots of the covariance of theta, as ``error_rows`` gives them."""
    reference_spread: Scalar | Float[Array, "m"]


@program("refine", "smoothing")
def on_passages(
    packed: Packed, subspace: formula.Subspace, refine: int, smoothing: float = ERROR_MODEL.smoothing
) -> Estimate:
    """By slot, after ``refine`` steps on the likelihood."""
    graph = packed.graph
    data = packed.data
    b = graph.sensors
    known = packed.sensor_mu()
    problem = pose(packed._replace(known=known, status=formula.final_status(packed)), PassageLikelihood, Budget())
    found = _solved(problem, _by_controls(packed, _guess(problem), smoothing))
    if data.is_exact:  # where the paper's own formula is exact, smoothing could only harm
        plain = formula.estimate(packed, subspace)
        chain = replace(found.chain, mu=jnp.where(plain.resolved, plain.mu, found.chain.mu))
        found = found._replace(chain=chain, rows=found.rows * jnp.where(plain.resolved[b:], epsilon() ** (1 / 3), 1))
    may_resolve = jnp.array(True)
    if refine:
        # Scoring is local, and cannot tell which of two lookalikes has which value unless the formula did.
        was_resolved = is_resolved(jnp.sum(found.rows[1] ** 2, 0), found.reference_spread, data.is_exact)
        may_resolve = (packed.lookalikes.size == 1) | was_resolved
        found = _refined(problem, found, refine)
    stay = known / jnp.where(graph.degree[:b] > 0, graph.degree[:b], known)
    variance = (not data.is_exact) * (stay - 1) / jnp.maximum(jnp.diagonal(data.walks), 1)
    estimate = _estimate(problem, found, variance if packed.known is None else None, may_resolve, Status.OK)
    return replace(estimate, iterations=jnp.array(refine))


@program("refine")
def on_log(packed: Packed, refine: int) -> Estimate:
    """By slot, after ``refine`` steps on the likelihood of the counts and the mean durations."""
    graph = packed.graph
    b = graph.sensors
    totals = kind_of(packed.data).totals()
    problem = pose(packed._replace(known=packed.sensor_mu()), MomentLikelihood, Budget())
    found = _solved(problem, _by_hidden_time(graph, totals, _guess(problem)))
    if refine:
        found = _refined(problem, found, refine)
    is_misfit, may_miss_reads = testimony(graph, totals, packed.known, any_unit=False)
    precision = totals.means()[1][:, b]
    variance = (graph.degree[:b] > 0) / jnp.where(precision > 0, precision, 1)
    complaint = first_status((is_misfit, Status.MISFIT))
    may_resolve = ~may_miss_reads | problem.unknowns.bounded
    estimate = _estimate(problem, found, variance if packed.known is None else None, may_resolve, complaint)
    return replace(estimate, _markov=jnp.array(False))


def _guess(problem: Problem) -> Float[Array, "n"]:
    """mu at the prior's centre."""
    unknowns = problem.unknowns
    return unknowns.chain(jnp.full(unknowns.size, problem.vertex_hypotheses.centre)).mu


def _noise(data: Passages, known: Float[Array, "b"], real: Bool[Array, "b"], u: Float[Array, "times b b"]) -> Scalar:
    """Along a row of W*W: that of the counts, or that by which the two directions of the pairs disagree."""
    scale = jnp.sqrt(known)
    balanced = scale[:, None] * u / scale
    least = root(jnp.sum((balanced - balanced.mT) ** 2) / (4 * real.sum())) + epsilon() ** (2 / 3)
    if data.is_exact:
        return least
    sampled = formula.sampling_noise(data.frequencies[: len(u) - 1], data.walks, real)
    return jnp.maximum(sampled, least / ERROR_MODEL.noise_margin)


def _by_controls(packed: Packed, guess: Float[Array, "n"], smoothing: float) -> Equations:
    graph = packed.graph
    known = packed.sensor_mu()
    data = packed.data
    b = graph.sensors
    half = (data.steps + 1) // 2
    real = graph.reached[:b]
    r = data.frequencies[: 2 * half - 1]
    tables = lax.map(paper.transition_probabilities, jnp.stack([r, arrival_table(graph, guess, len(r), False)])) * real
    noise = _noise(data, known, real, tables[0])
    phi = paper.harmonic_slots(graph)
    ridge = smoothing * noise if packed.tol is None else jnp.maximum(packed.tol[0], noise)
    delta_phi = -dot(graph.laplacian()[:b], phi) / known[:, None]
    scale = jnp.tile(jnp.sqrt(known), half)[:, None]

    def inner_products(u: Float[Array, "times b b"]) -> tuple[Float[Array, "b b"], Float[Array, "b b"]]:
        u = formula.reversible(u, known, data.walks)
        w_star = scale * paper.constant_response(u, delta_phi, phi[:b])
        h = solve_positive(with_ridge(scale * paper.connecting_operator(u) / scale.T, ridge[None]), w_star)
        return dot(h.T, w_star + ridge * h), dot(h.T, h)

    (measured, modelled), (effort, _) = lax.map(inner_products, tables)
    whole = dot(phi.T * guess, phi)
    # Both errors are near X^(1/2) Z X^(1/2) for a symmetric Z of unit noise, so one b by b matrix whitens all pairs.
    by_noise = ERROR_MODEL.noise_margin * noise / jnp.sqrt(real.sum()) * effort
    error = by_noise + ERROR_MODEL.shortfall_change * (whole - modelled)
    white = inverse_root(with_ridge(error, jnp.where(real, epsilon() ** 0.5 * jnp.diagonal(whole), 1)))
    basis = dot(phi[b:], white.T)
    seen = jnp.sum(dot(basis, dot(white, dot(measured - modelled, white.T))) * basis, 1)
    return Equations(guess[b:, None] * dot(basis, basis.T) ** 2 * guess[b:] / 2, guess[b:] * seen / 2)


def _by_hidden_time(graph: Graph, totals: Totals, guess: Float[Array, "n"]) -> Equations:
    """time_jk = sum over x of guess_x (1 + z_x) phi_j(x) phi_k(x), each with the relative variance of its mean."""
    b = graph.sensors
    phi, flow = excursion_flows(graph)
    mean, precision = totals.means()
    design = (guess[b:, None, None] * phi[:, :, None] * phi[:, None]).reshape(len(phi), -1)
    time = jnp.ravel(mean[:, :b] * flow)
    expected = design.sum(0)
    pair_precision = precision[:, :b].ravel()
    usual = (pair_precision * time + PRIOR_PRECISION * expected) / (pair_precision + PRIOR_PRECISION)
    weight = pair_precision / jnp.where(usual > 0, usual, jnp.inf) ** 2
    return Equations(dot(design * weight, design.T), dot(design, weight * (time - expected)))


def _minimum(problem: Problem, x: Float[Array, "m"], equations: Equations) -> Minimum:
    """Learn the prior from equations for the change in x, and solve them under it."""
    excess = jnp.maximum(lax.stop_gradient(jnp.diagonal(equations.matrix)).max() * epsilon() / MOST_ROUNDING, 1)
    point = Point(x, jnp.zeros(()), -equations.rhs / excess)
    curvature = Dense(equations.matrix / excess)
    objective, _ = relearnt(problem, problem.first_objective(), point, curvature)
    change, covariance = curvature.posterior(objective.around(point))
    return Minimum(point, curvature, objective, jnp.array(True), x + change, covariance)


def _solved(problem: Problem, equations: Equations) -> Solution:
    """mu = guess (1 + z), kept above its bound, with errors that are relative to it and not to the guess."""
    centre = problem.vertex_hypotheses.centre
    minimum = _minimum(problem, jnp.where(problem.unknowns.active(), centre, 0), equations)
    ratio = 1 + minimum.x - minimum.point.x
    ratio = jnp.maximum(ratio, jnp.exp(-centre) if problem.unknowns.bounded else LEAST_RATIO)
    chain = minimum._replace(x=centre + jnp.log(ratio)).chain(problem)
    spread = reference_spread(problem.prior, minimum.objective.hyperparameters.vertices)
    return Solution(chain, minimum, error_rows(problem, minimum) / ratio, spread / ratio)


def _refined(problem: Problem, found: Solution, steps: int) -> Solution:
    """After so many steps of Fisher scoring, with errors that include the step not taken."""
    unknowns = problem.unknowns
    objective = found.minimum.objective
    start = theta_at(unknowns.graph, found.chain.mu)[unknowns.graph.sensors :]
    start = jnp.where(unknowns.active(), jnp.maximum(start, objective.floor + OFF_BOUND / 5), 0)
    last = some_steps(problem, objective, start, steps)
    theta = last.proposal.trial
    point = point_at(unknowns, problem.likelihood, theta)
    dispersion = objective.hyperparameters.dispersion(point.loss)
    fisher = last.curvature.fisher  # type: ignore[attr-defined]
    minimum = _minimum(problem, theta, Equations(fisher / dispersion, -point.gradient / dispersion))
    next_step = unknowns.active() * (jnp.maximum(minimum.x, objective.floor) - theta)
    rows = jnp.concatenate([error_rows(problem, minimum), jnp.tile(next_step, (2, 1, 1))], 1)
    spread = reference_spread(problem.prior, minimum.objective.hyperparameters.vertices)
    return Solution(found.minimum._replace(x=theta).chain(problem), minimum, rows, spread)


def _estimate(
    problem: Problem,
    found: Solution,
    sensor_variance: Float[Array, "b"] | None,
    may_resolve: Bool[Array, "#m"],
    complaint: Int[Array, ""] | Status,
) -> Estimate:
    """``sensor_variance`` is that of log mu at the sensors, if the data gave it."""
    graph = problem.unknowns.graph
    b = graph.sensors
    n = len(graph.reached)

    def by_slot(hidden: Shaped[Array, "#m"]) -> Shaped[Array, "n"]:
        return jnp.pad(jnp.broadcast_to(hidden, n - b), (b, 0), "edge")

    rows = jnp.pad(found.rows, ((0, 0), (0, 0), (b, 0)))
    if sensor_variance is not None:
        rows = jnp.concatenate([rows, jnp.tile(jnp.eye(b, n) * root(sensor_variance)[:, None], (2, 1, 1))], 1)
    findings = Findings(
        chain=found.chain,
        errors=Errors.of(found.chain, rows)._replace(rows=None),
        reference_spread=by_slot(found.reference_spread),
        may_resolve=by_slot(may_resolve),
        status=problem.status,
        complaint=complaint,
        condition=condition_of(found.minimum.curvature.fisher, graph.unknown.sum()),  # type: ignore[attr-defined]
        is_measured=sensor_variance is not None,
    )
    beyond_hidden = jnp.array(findings.is_measured or not problem.unknowns.bounded)
    inexact = Inexact(jnp.zeros(()), jnp.ones(()), jnp.array(False), beyond_hidden)
    return replace(judged("direct", problem, findings), _inexact=inexact)
