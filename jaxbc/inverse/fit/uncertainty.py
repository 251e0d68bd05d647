"""From the end of a search to an estimate with error bars, a check of the fit and a verdict on each vertex."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from jaxbc.inverse.fit import rivals
from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.errors import Errors
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.fit.search import Search
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import most_trials
from jaxbc.inverse.outcome import assemble
from jaxbc.inverse.prior import reference_spread
from jaxbc.inverse.symmetry import EQUAL, Classes, alike_gap
from jaxbc.model.estimate import Estimate, Fit, Inexact, Spread
from jaxbc.model.resolved import is_resolved
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import Scalar, root
from jaxbc.numerics.linalg import dot
from jaxbc.numerics.programs import program

MOST_COVARIANCE = 4096
"""The covariance of more vertices than this would take more memory than the fit."""
LONE_SENSOR = 2.0
"""Around a single sensor the loss has curved valleys, and errors have the tails of so many times the variance."""


def _reach(
    problem: Problem,
    search: Search,
    by_weights: Float[Array, "2 m"] | None,
    values: Float[Array, "2 n"],
    errors: Errors,
) -> Float[Array, "2 2 n"]:
    """How far the rivals, found or suspected, lie above and below each value. Within a standard error there is none."""
    reach = search.rivals.reach(values, rivals.margin(problem, search.best.point))
    for suspected in (search.restarts.unchecked(), by_weights):
        if suspected is not None:
            reach = jnp.maximum(reach, jnp.pad(suspected, ((0, 0), (problem.unknowns.graph.sensors, 0)))[:, None])
    return jnp.where(reach**2 > errors.variance, reach, 0)


def _check(problem: Problem, best: Best, errors: Errors) -> tuple[Int[Array, ""], Scalar, Float[Array, "b b"]]:
    """The status, the p-value and each pair's score."""
    p_value = best.p_value
    scores = best.scores
    if errors.of_unknowns is not None:
        fitted = problem.effective_parameters(errors.of_unknowns, best.objective)
        scale = min(goodness.EXACT_WALKS / most_trials(), 1) if problem.noise.is_exact else 1
        p_value, scores = goodness.judge(best.misfit, fitted, problem.pairs, scale)
    status = first_status(
        (problem.status != Status.OK, problem.status),
        (~jnp.isfinite(best.point.loss + errors.variance.sum()), Status.FAILED),
        ((p_value < goodness.LEVEL) & ~problem.noise.may_scatter, Status.MISFIT),
        (~best.converged, Status.NOT_CONVERGED),
    )
    return status, p_value, scores


@program("error_bars", bookkeeping=True)
def conclude(
    problem: Problem, search: Search, by_weights: Float[Array, "2 m"] | None, errors: Errors, error_bars: bool
) -> Estimate:
    """By slot: average over symmetric vertices, widen the intervals to every equally good fit, and judge the fit.

    ``by_weights`` is the reach of the rivals that have another weight at one edge, if those were sought.
    """
    unknowns = problem.unknowns
    graph = unknowns.graph
    best = search.best
    vertices, edges, _ = best.objective.hyperparameters
    chain = best.chain(problem)
    size = len(graph.reached)
    classes = Classes.of(graph, problem.lookalikes, EQUAL if edges is None else alike_gap(edges.spread))

    values = rivals.reported(chain)
    reach = _reach(problem, search, by_weights, values, errors)
    mu, variance = classes.mean(jnp.stack([chain.mu, errors.variance[0]], 1)).T
    # The variance between the equally good fits: of symmetric vertices around their mean, and of rivals.
    between = classes.mean(((values[0] - jnp.log(mu)) ** 2 + reach.sum(0) ** 2 / 2).T).T
    judged = int(unknowns.only_ratios)  # log mu, or else the log of the share
    spread = reference_spread(problem.prior, vertices)
    within = errors.reference_variance[judged] * jnp.where(problem.has_lone_sensor, LONE_SENSOR, 1)
    resolved = is_resolved(within + between[judged], spread, problem.noise.is_exact)
    resolved &= (classes.size() == 1) & (problem.budget.if_passing >= problem.budget.from_afar)
    status, p_value, scores = _check(problem, best, errors)

    is_given = unknowns.exact_sensors()
    given = chain.mu if unknowns.known is None else jnp.pad(unknowns.known, (0, size - graph.sensors))
    is_usable = (status < Status.FAILED) & (is_given | (graph.degree > 0))

    def if_usable(values: Array) -> Array:
        """A product with NaN would put NaN into the gradient of the other entries too."""
        return jnp.where(is_usable, values, jnp.nan)

    def as_mu(values: Array) -> Array:
        return jnp.where(is_given, given, if_usable(values))

    fields: dict[str, Any] = {"iterations": search.iterations}
    fields["fit"] = Fit(
        mu=as_mu(chain.mu),
        deviance=best.misfit.deviance.sum(),
        p_value=p_value,
        pair_misfit=scores,
        prior_ratio=jnp.exp(best.centre(problem)),
        prior_spread=vertices.spread,
        starts=search.attempts,
    )
    fields["_inexact"] = Inexact(
        weight_spread=jnp.zeros(()) if edges is None else edges.spread,
        scatter=best.dispersion,
        only_ratios=jnp.array(unknowns.only_ratios),
        beyond_hidden=jnp.array(not (unknowns.first and unknowns.bounded)),
    )
    if error_bars:
        widest = classes.max(jnp.concatenate([*(rivals.both_ways(values) + reach), errors.variance]).T).T
        greatest = jnp.exp(widest[:2])
        least = jnp.exp(-widest[2:4])
        log_sd = root(widest[4:])
        floor = jnp.minimum(graph.degree, as_mu(least[0])) * (unknowns.bounded and unknowns.edge_scale is None)
        stderr = jnp.where(is_given, 0, if_usable(mu * root(variance + between[0])))
        fields["stderr"] = stderr
        fields["_spread"] = Spread(
            as_mu(least[0]), as_mu(greatest[0]), jnp.where(is_given, 0, if_usable(log_sd[0])), floor
        )
        fields["_share_spread"] = Spread(
            if_usable(least[1]), if_usable(greatest[1]), if_usable(log_sd[1]), jnp.zeros(size)
        )
        if errors.rows is not None and size <= MOST_COVARIANCE:
            rows = errors.rows * jnp.where((classes.size() == 1) & ~is_given & graph.reached, as_mu(mu), 0)
            fields["covariance"] = jnp.where(jnp.eye(size, dtype=bool), stderr**2, dot(rows.T, rows))
    condition = best.curvature.condition(problem)
    return assemble("reconstruct", chain.graph, as_mu(mu), is_given, resolved, status, condition, **fields)
