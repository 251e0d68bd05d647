"""The last stage, ``conclude``: error bars, the check of the fit, a verdict on each vertex, and the ``Estimate``.

The formula and least squares join it further down, at ``judged`` if they have errors and at ``assemble`` if not. No
value of mu depends on the errors or on the check, so ``jit`` drops those if only mu is used. Derivatives are those of
the minimum, by the implicit function theorem.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, Int

from jaxbc.forward.layout import Graph
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Chain, Misfit
from jaxbc.inverse.prior import BELIEFS, reference_spread
from jaxbc.inverse.stages.descent import Dense, Minimum, relearnt
from jaxbc.inverse.stages.problem import Problem, variances
from jaxbc.inverse.stages.restarts import RIVALRY, Minima, both_ways, checked, loose, margin, reported
from jaxbc.inverse.symmetry import EQUAL, Classes, alike_gap
from jaxbc.inverse.unknowns import guess
from jaxbc.model.estimate import Estimate, Fit, Inexact
from jaxbc.model.status import Status, greatest_error, is_resolved
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import Flag, Scalar, diagonal, frozen, padded, root, tangent_of
from jaxbc.numerics.linalg import dot, eigh, solve_near_identity, solve_positive, with_ridge
from jaxbc.numerics.programs import branch, program
from jaxbc.numerics.rules import differentiated_as, implicit_root

MOST_COVARIANCE = 4096
"""The covariance of more vertices than this would take more memory than the fit."""
LONE_SENSOR = 2.0
"""Around a single sensor the loss has curved valleys, and errors have the tails of so many times the variance."""


class NearBound(NamedTuple):
    """Where error bars take the Fisher matrix, if theta is small and the data are thin."""

    at_bound: float = 0.05
    """Below this theta a walk hardly ever stays, so some cells are almost impossible."""
    near_bound: float = 0.25
    """From this theta on, the Fisher matrix changes slowly."""
    rise: float = 0.15
    """About the width of an interval that begins at the bound."""


class Screening(NamedTuple):
    """Which weights are tested. The test costs about as much as two iterations."""

    edges: int = 16
    """Those at the least sure of the vertices that may be resolved. To test all would save few more values."""
    least_error: float = 0.03
    """A weight that put a vertex with a smaller standard error 25% off would fail the check."""


NEAR_BOUND = NearBound()
SCREENING = Screening()


class Errors(NamedTuple):
    """Of the reported values: log mu, and the log of the share."""

    variance: Float[Array, "2 n"]
    reference_variance: Float[Array, "2 n"]
    """Under a prior with the reference spread, which the verdicts go by."""
    rows: Float[Array, "k n"] | None = None
    """A root of the covariance of log mu, if that is to be reported."""

    @staticmethod
    def of(chain: Chain, rows: Float[Array, "2 k n"]) -> "Errors":
        """From roots of the covariance of log mu under the two priors."""
        share = jnp.exp(reported(chain)[1]) * (chain.graph.degree > 0)
        both = jnp.stack([rows, rows - dot(rows, share)[..., None]], 1)
        variance, reference_variance = jnp.sum(both**2, 2)
        return Errors(variance, reference_variance, rows[0])


class Findings(NamedTuple):
    """What a method has found, by slot, for ``judged`` to make an estimate of."""

    chain: Chain
    errors: Errors
    reference_spread: Scalar | Float[Array, "n"]
    may_resolve: Bool[Array, "#n"]
    """False where something that the errors do not show rules out a verdict."""
    status: Int[Array, ""]
    """That of the input, or ``FAILED``."""
    complaint: Int[Array, ""] | Status
    """``MISFIT`` or ``NOT_CONVERGED``, which leave the values as they are; or else ``OK``."""
    condition: Scalar
    reach: Float[Array, "2 2 n"] | None = None
    """How far the rivals lie above and below each reported value."""
    classes: Classes | None = None
    """The vertices that a symmetry swaps."""
    is_measured: bool = False
    """Whether the known mu were taken from the data. They then keep their values, and have errors all the same."""


def conclude(problem: Problem, found: Minima, error_bars: bool = True) -> Estimate:
    """The estimate of a fit, by slot. Its derivatives are those of the minimum."""
    fixed = frozen(problem)
    outline = problem.without_data()
    best = found.best
    is_dense = isinstance(best.curvature, Dense)
    point, is_too_sure = _error_point(frozen(outline), best)
    taken_at = best.x
    if is_dense:
        if problem.unknowns.edge_scale is None and not problem.noise.is_exact:
            found = found._replace(suspected=_with_suspects(fixed, found))
        curvature, taken_at = branch(
            is_too_sure, lambda: (best.curvature.visit(fixed, point)[1], point), lambda: (best.curvature, best.x)
        )
        best = best._replace(curvature=curvature)
    best, misfit = following(problem, best, found.check.misfit, taken_at)
    found = found._replace(best=best, check=found.check._replace(misfit=misfit))
    if is_dense:
        errors, variance = _errors_by_matrix(outline, best)
    elif error_bars:
        errors, variance = _errors_by_sketch(problem, best)
    else:
        errors, variance = _no_errors(outline), variances(best.covariance)
    return _estimate(outline, found, errors, variance, error_bars)


@program(bookkeeping=True)
def _error_point(problem: Problem, best: Minimum) -> tuple[Float[Array, "p"], Flag]:
    """Where error bars take the Fisher matrix: near the bound, at the upper ends, as a score interval does.

    Also whether the fit seems too sure, as one at the bound does if the data are thin. The Fisher matrix there is huge,
    and far above its value at any other theta that the data allow.
    """
    floor = best.objective.floor
    is_too_sure = (best.x - floor < NEAR_BOUND.at_bound) & loose(problem, best).any()
    rise = jnp.maximum(2 * root(variances(best.covariance)), NEAR_BOUND.rise * is_too_sure)
    raised = jnp.maximum(best.x, jnp.minimum(best.x + rise, NEAR_BOUND.near_bound))
    return jnp.where(floor == 0, raised, best.x), is_too_sure.any()


def _with_suspects(problem: Problem, found: Minima) -> Float[Array, "2 m"]:
    """``found.suspected``, with the weights that the data speak against, though too softly for the check of the fit.

    The check asks about all cells at once, and the hidden mu take up most of what one wrong weight does. So a fit can
    pass with values that are far off beside that edge. Rao's score test asks about each edge alone. If freeing its
    weight would gain more than the rivals' margin, the fit with that weight is a rival.
    """
    errors, is_due = _at_stake(problem.without_data(), found)
    return branch(is_due, lambda: _tested(problem, found.best, errors, found.suspected), lambda: found.suspected)


@program(bookkeeping=True)
def _at_stake(problem: Problem, found: Minima) -> tuple[Float[Array, "m"], Flag]:
    """The standard errors of the vertices that may be resolved, and whether a test is due.

    It is not for the half of all fits that are better than chance expects, whose p-value is 1, or for missed reads.
    """
    check = found.check
    errors = root(variances(found.best.covariance)[problem.unknowns.hidden])
    errors *= (errors < greatest_error(is_exact=False)) & problem.unknowns.graph.unknown
    is_due = jnp.any(errors > SCREENING.least_error) & (check.p_value < 1) & ~check.fails(problem, goodness.LEVEL)
    return errors, is_due & jnp.logical_not(problem.unknowns.misses_reads)


@program()
def _tested(
    problem: Problem, best: Minimum, errors: Float[Array, "m"], suspected: Float[Array, "2 m"]
) -> Float[Array, "2 m"]:
    """With F the curvature and g the slope in x and in the log w of one edge, x follows that weight by -beta:

    beta = F_xx^-1 F_xw,      information = F_ww - F_wx beta,      score = beta' g_x - g_w

    To free it gains score^2 / (2 information). It changes by score / information, or by a standard error more.
    """
    unknowns = problem.unknowns
    graph = unknowns.graph
    objective = best.objective
    p = unknowns.hidden.stop
    at_stake = jnp.pad(errors, (graph.sensors, 0))[graph.ends].sum(1)
    tested = lax.top_k(at_stake, min(SCREENING.edges, len(at_stake)))[1]
    chain = replace(unknowns.walk(best.x), edges=True, chosen=tested)
    _, slope, fisher = (x / best.dispersion for x in problem.likelihood.score(chain))

    precision = objective.precision[:p]
    pull = precision * (best.x - objective.centre)[:p]
    if (measured := unknowns.measurements(chain)) is not None:
        precision = precision.at[: graph.sensors].add(measured.precision)
        pull = pull.at[: graph.sensors].add(measured.precision * measured.residual)
    beta = solve_positive(with_ridge(fisher[:p, :p], precision), fisher[:p, p:])
    information = jnp.maximum(diagonal(fisher)[p:] - jnp.sum(fisher[:p, p:] * beta, 0), 0) + BELIEFS.rough_weights**-2
    score = dot(slope[:p] + pull, beta) - slope[p:]
    is_suspect = score**2 / (2 * information) > RIVALRY.margin
    change = score / information + jnp.sign(score) / jnp.sqrt(information)
    shifts = jnp.where(is_suspect, -beta * change, 0)[unknowns.hidden]
    return jnp.maximum(suspected, both_ways(shifts).max(2, initial=0))


def error_rows(problem: Problem, best: Minimum) -> Float[Array, "2 k p"]:
    """Roots of the posterior covariance of x under two priors: that for error bars, and that with the reference spread.

    The first has two further errors. The estimate was made under the learnt precision P0, and under P it would move
    by C (P - P0) (x - centre). And an error e in a group's centre moves it by C P e.
    """
    unknowns = problem.unknowns
    learnt = best.objective
    vertices, edges, _ = learnt.hyperparameters
    covariances = best.curvature.covariances(problem, _error_point(problem.without_data(), best)[0], best.dispersion)
    away = unknowns.active() * (best.x - learnt.centre)
    centre_errors = [unknowns.join(0.0, root(vertices.centre_variance), 0.0)]
    if edges is not None:
        centre_errors.append(unknowns.join(0.0, 0.0, root(edges.centre_variance)))

    def under(prior: tuple[Scalar, Array]) -> Float[Array, "k p"]:
        spread, adds_errors = prior
        precision = problem.objective(learnt.hyperparameters, spread).precision
        covariance = covariances(precision)
        pulls = jnp.stack([(precision - learnt.precision) * away, *(precision * error for error in centre_errors)])
        return jnp.concatenate([covariance.rows, adds_errors * jax.vmap(covariance.times)(pulls)])

    spreads = jnp.stack([vertices.error_spread, reference_spread(problem.prior, vertices)])
    return lax.map(under, (spreads, jnp.array([True, False])))


def _errors(problem: Problem, best: Minimum) -> tuple[Errors, Float[Array, "p"]]:
    """Also the variance of x. The rows of a sketch are too rough for a covariance."""
    chain = best.chain(problem)
    rows = error_rows(problem, best)
    errors = Errors.of(chain, jax.vmap(partial(problem.unknowns.push, chain))(rows))
    return errors if isinstance(best.curvature, Dense) else errors._replace(rows=None), jnp.sum(rows[0] ** 2, 0)


@jax.checkpoint  # which spares their memory to a gradient that does not need them
def _smooth_errors(problem: Problem, best: Minimum) -> tuple[Errors, Float[Array, "p"]]:
    return _errors(problem.smooth(), best)


_errors_by_matrix = program(bookkeeping=True)(_errors)
_errors_by_sketch = program()(differentiated_as(_smooth_errors)(_errors))


def _no_errors(problem: Problem) -> Errors:
    """For a sketched fit without error bars, which then calls no vertex resolved."""
    shape = 2, len(problem.unknowns.graph.reached)
    return Errors(jnp.zeros(shape), jnp.full(shape, jnp.inf, float))


@program("error_bars", bookkeeping=True)
def _estimate(
    problem: Problem, found: Minima, errors: Errors, variance: Float[Array, "p"], error_bars: bool
) -> Estimate:
    """The search's check stands, unless it was stricter for exact data or knew the ``variance`` of x only roughly."""
    unknowns = problem.unknowns
    graph = unknowns.graph
    best = found.best
    check = found.check
    vertices, edges, _ = best.objective.hyperparameters
    chain = best.chain(problem)
    condition = jnp.array(jnp.nan, float)
    if isinstance(best.curvature, Dense):
        condition = condition_of(best.curvature.fisher, unknowns.active().sum())
    if problem.noise.is_exact or not isinstance(best.curvature, Dense):
        check = checked(problem, best, check.misfit, variance, goodness.EXACT_WALKS)

    reach = found.rivals.reach(reported(chain), margin(problem, best.point))
    reach = jnp.maximum(reach, jnp.pad(found.suspected, ((0, 0), (graph.sensors, 0)))[:, None])
    tails = jnp.where(problem.has_lone_sensor, LONE_SENSOR, 1)
    is_finite = jnp.isfinite(best.point.loss + (errors.variance if error_bars else best.covariance).sum())
    findings = Findings(
        chain=chain,
        errors=errors._replace(reference_variance=tails * errors.reference_variance),
        reference_spread=reference_spread(problem.prior, vertices),
        may_resolve=jnp.asarray(problem.budget.if_passing >= problem.budget.from_afar),
        status=first_status((problem.status != Status.OK, problem.status), (~is_finite, Status.FAILED)),
        complaint=first_status(
            (check.fails(problem, goodness.LEVEL), Status.MISFIT), (~best.converged, Status.NOT_CONVERGED)
        ),
        condition=condition,
        reach=jnp.where(reach**2 > errors.variance, reach, 0),  # within a standard error there is no rival
        classes=Classes.of(graph, problem.lookalikes, EQUAL if edges is None else alike_gap(edges.spread)),
    )
    estimate = judged("reconstruct", problem, findings, error_bars)
    fit = Fit(
        mu=jnp.where(unknowns.exact_sensors() | jnp.isnan(estimate.mu), estimate.mu, chain.mu),
        deviance=check.misfit.deviance.sum(),
        p_value=check.p_value,
        pair_misfit=check.scores,
        prior_ratio=jnp.exp(best.centre(problem)),
        prior_spread=vertices.spread,
        starts=found.starts,
    )
    inexact = Inexact(
        weight_spread=jnp.zeros(()) if edges is None else edges.spread,
        scatter=best.dispersion,
        only_ratios=jnp.array(unknowns.only_ratios),
        beyond_hidden=jnp.array(not (unknowns.first and unknowns.bounded)),
    )
    if not unknowns.bounded:  # in clock time
        detection = jnp.ones(graph.sensors) if chain.detection is None else chain.detection
        stderr = detection * padded((root(variance) * unknowns.active())[unknowns.misses], detection.shape)
        estimate = replace(estimate, detection=detection, detection_stderr=stderr)
    return replace(estimate, iterations=found.iterations, fit=fit, _inexact=inexact)


def judged(method: str, problem: Problem, findings: Findings, error_bars: bool = True) -> Estimate:
    """Average over symmetric vertices, widen the intervals to every equally good fit, and give the verdicts."""
    unknowns = problem.unknowns
    graph = unknowns.graph
    chain, errors, spread, may_resolve, status, complaint, condition, reach, classes, is_measured = findings
    is_given = unknowns.exact_sensors()
    reach = jnp.zeros((2, *errors.variance.shape)) if reach is None else reach
    classes = classes or Classes(None)

    values = reported(chain)
    mu = classes.mean(chain.mu)
    # The variance between the equally good fits: of symmetric vertices around their mean, and of rivals.
    between = (values[0] - jnp.log(mu)) ** 2 + reach.sum(0) ** 2 / 2
    between, within = classes.mean(jnp.stack([between, errors.variance]))
    row = int(unknowns.only_ratios)  # the verdicts are about log mu, or else about the log of the share
    resolved = is_resolved(errors.reference_variance[row] + between[row], spread, problem.noise.is_exact)
    resolved &= may_resolve & classes.is_alone()

    given = chain.mu if unknowns.known is None else jnp.pad(unknowns.known, (0, len(graph.unknown)))
    mu = jnp.where(is_given, given, jnp.where(graph.degree > 0, mu, jnp.nan))
    estimate = assemble(method, chain.graph, mu, is_given, resolved, status, complaint, condition)
    if not error_bars:
        return estimate

    is_usable = (estimate.status < Status.FAILED) & (is_given | (graph.degree > 0))
    is_exact = is_given & np.array([[not is_measured], [False]])  # a share is never exact

    def shown(values: Float[Array, "2 n"], if_exact: Array | float) -> Float[Array, "2 n"]:
        """A product with NaN would put NaN into the gradient of the other entries too."""
        return jnp.where(is_exact, if_exact, jnp.where(is_usable, values, jnp.nan))

    greatest, least, widest = classes.max(jnp.concatenate([both_ways(values) + reach, errors.variance[None]]))
    least = shown(jnp.exp(-least), given)
    stderr = shown(jnp.where(is_usable, mu, 1) * root(within + between), 0)[0]
    covariance = None
    if errors.rows is not None and len(mu) <= MOST_COVARIANCE:
        rows = errors.rows * jnp.where(classes.is_alone() & ~is_given & graph.reached, estimate.mu, 0)
        covariance = dot(rows.T, rows)
    return estimate._with_error_bars(
        least=least,
        greatest=shown(jnp.exp(greatest), given),
        log_sd=shown(root(widest), 0),
        floor=jnp.minimum(graph.degree, least[0]) * (unknowns.bounded and unknowns.edge_scale is None),
        stderr=stderr,
        covariance=covariance,
    )


def assemble(
    method: str,
    graph: Graph,
    mu: Float[Array, "n"],
    is_given: Bool[Array, "n"],
    resolved: Bool[Array, "n"],
    status: Int[Array, ""],
    complaint: Int[Array, ""] | Status,
    condition: Scalar,
) -> Estimate:
    """Complete the status, and blank all but the given values if there is no estimate. ``Findings`` has the terms."""
    resolved &= graph.reached
    present = graph.reached | (graph.degree > 0)
    has_failed = (status >= Status.FAILED) | ~jnp.all(jnp.isfinite(mu) | ~graph.reached | is_given)
    status = first_status(
        (has_failed, jnp.maximum(status, np.int32(Status.FAILED))),
        (status != Status.OK, status),
        (complaint != Status.OK, complaint),
        (jnp.any((present & ~resolved)[graph.sensors :]), Status.PARTIAL),
    )
    mu = jnp.where(is_given | ~has_failed, mu, jnp.nan)
    resolved = is_given | resolved & (status <= Status.PARTIAL)
    stay = mu / jnp.where(graph.degree > 0, graph.degree, jnp.nan)
    no_structure: Any = None
    return Estimate(mu, resolved, status, condition, no_structure, method, weights=graph.weights, stay=stay)


def with_sensors(
    method: str,
    graph: Graph,
    known: Float[Array, "b"],
    hidden: Float[Array, "m"],
    resolved: Bool[Array, "m"],
    status: Int[Array, ""],
    complaint: Int[Array, ""] | Status,
    condition: Scalar,
) -> Estimate:
    """``assemble`` for a method that solves for the hidden vertices alone. Those out of reach get the guess."""
    b = graph.sensors
    mu = jnp.concatenate([known, jnp.where(graph.unknown, hidden, guess(graph, known)[b:])])
    return assemble(method, graph, mu, jnp.arange(len(mu)) < b, jnp.pad(resolved, (b, 0)), status, complaint, condition)


def condition_number(values: Float[Array, "k"], count: Int[Array, ""]) -> Scalar:
    """The ratio of the extremes among the first ``count`` of some descending values; 1 if there are none."""
    return lax.stop_gradient(jnp.where(count > 0, values[0] / jnp.maximum(values[count - 1], 0), 1))


def condition_of(fisher: Float[Array, "p p"], count: Int[Array, ""]) -> Scalar:
    """The condition number of the Jacobian whose Gram matrix this is, in its ``count`` active directions."""
    values, _ = eigh(jnp.nan_to_num(lax.stop_gradient(fisher)))
    return jnp.sqrt(condition_number(values, count))


class _Fit(NamedTuple):
    """A problem, and its best fit, which stays fixed. A state is a vector of x and the hyperparameters."""

    problem: Problem
    best: Minimum

    def visit(self, state: Float[Array, "k"]) -> Minimum:
        """The fit, moved to a state."""
        problem, best = self
        x, hyperparameters = ravel_pytree((best.x, best.objective.hyperparameters))[1](state)
        point, curvature = best.curvature.followed(problem, x)
        return best._replace(point=point, curvature=curvature, objective=problem.objective(hyperparameters), x=x)

    def imbalance(self, state: Float[Array, "k"]) -> Float[Array, "k"]:
        """Zero at the fit, with a Jacobian near the identity: the Newton step, and what learning would change."""
        problem, best = self
        is_free = problem.unknowns.active() & (best.x > best.objective.floor)
        now = self.visit(state)
        slope = now.objective.around(now.point).slope
        newton = best.curvature.precondition(best.objective.around(best.point), is_free * slope)
        learnt = relearnt(problem, now.objective, now.point, now.curvature)[0].hyperparameters
        relearning = jax.tree.map(jnp.subtract, now.objective.hyperparameters, learnt)
        return ravel_pytree((jnp.where(is_free, newton, now.x - best.x), relearning))[0]


def _implicit(problem: Problem, best: Minimum, misfit: Misfit, taken_at: Float[Array, "p"]) -> tuple[Minimum, Misfit]:
    """The derivatives that keep ``best`` a minimum under the prior that is learnt from it.

    Unknowns on their bound stay there.
    """
    best, taken_at = lax.stop_gradient((best, taken_at))
    problem = problem.smooth()
    fit = _Fit(problem, best)
    state = ravel_pytree((best.x, best.objective.hyperparameters))[0]
    state = implicit_root(_Fit.imbalance, lambda _, operator, rhs: solve_near_identity(operator, rhs), fit, state)
    moved = fit.visit(state)
    covariance = moved.curvature.posterior(moved.objective.around(moved.point))[1]
    raised = _error_point(problem, moved._replace(covariance=covariance))[0]
    point = jnp.where(jnp.any(taken_at != best.x), raised, moved.x)
    curvature = best.curvature.followed(problem, taken_at + tangent_of(point))[1]
    return moved._replace(curvature=curvature), problem.misfit(moved.x)


@differentiated_as(_implicit)
def following(problem: Problem, best: Minimum, misfit: Misfit, taken_at: Float[Array, "p"]) -> tuple[Minimum, Misfit]:
    """The best fit and its misfit, which follow the problem under differentiation.

    ``taken_at`` is the point of its curvature, which is the fit itself or follows it as ``_error_point`` does.
    """
    return best, misfit
