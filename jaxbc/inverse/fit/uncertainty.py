"""From the end of a search to an estimate with error bars, a check of the fit and a verdict on each vertex."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxbc.inverse.fit import goodness
from jaxbc.inverse.fit.chain import Chain
from jaxbc.inverse.fit.curvature.base import Curvature
from jaxbc.inverse.fit.objectives.base import most_trials
from jaxbc.inverse.fit.prior import yardstick
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.fit.restarts import Best, Search, loose
from jaxbc.inverse.fit.rivals import margin, reported
from jaxbc.inverse.outcome import assemble, condition_number, is_determined
from jaxbc.inverse.symmetry import Classes
from jaxbc.model.estimate import Estimate, Fit, Inexact, Spread, Status
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import Scalar, concrete, root
from jaxbc.numerics.linalg import dot, eigh
from jaxbc.numerics.pool import rarely
from jaxbc.numerics.programs import program, times

NEAR_BOUND = 0.25
"""Below this theta, the Fisher matrix may change quickly."""
EXACT_WALKS = 1e9
"""Exact data are judged as if from this many walks, so that probabilities printed to six digits pass."""
MOST_COVARIANCE = 4096
"""The covariance of more vertices than this would take more memory than the fit."""


class Errors(NamedTuple):
    """Of the reported values: log mu, and the log of the share."""

    variance: Float[Array, "2 n"]
    unaided: Float[Array, "2 n"]
    """The variance under a prior as wide as the yardstick."""
    unknowns: Float[Array, "p"]
    """The variance of x."""
    rows: Float[Array, "k n"] | None
    """A root of the covariance of log mu."""
    upper_ends: Float[Array, "p"]
    """Of the intervals that are near the bound."""
    highest_ends: Float[Array, "p"]
    """The same, if nothing were known of the variances."""
    is_near_bound: Bool[Array, ""]
    """Whether the data are thin and some vertex is near the bound."""


def _upper_ends(problem: Problem, x: Float[Array, "p"], variance: Any) -> Float[Array, "p"]:
    raised = jnp.maximum(x, jnp.minimum(x + 2 * root(variance), NEAR_BOUND))
    return jnp.where(problem.unknowns.floor() == 0, raised, x)


def _centre(problem: Problem, best: Best) -> Scalar:
    return jnp.maximum(best.beliefs.vertices.centre, 0 if problem.unknowns.bounded else -jnp.inf)


def _chain(problem: Problem, best: Best) -> Chain:
    """The estimate, in which vertices that no walk reaches stand at the prior's centre."""
    unreached = problem.unknowns.join(False, ~problem.unknowns.graph.unknown, False)
    return problem.unknowns.chain(jnp.where(unreached, _centre(problem, best), best.x))


def _errors(problem: Problem, best: Best, curvature: Curvature) -> Errors:
    """Posterior variances under the wary prior, with the doubt about each prior's centre.

    The estimate was made under the learnt prior, so the way to the wary one's estimate counts as error too.
    """
    unknowns, beliefs, chain = problem.unknowns, best.beliefs, _chain(problem, best)
    inverses = curvature.inverses(
        problem, _upper_ends(problem, best.x, best.variance), best.beliefs.dispersion(best.point.loss)
    )
    learnt, share = problem.density(beliefs), jnp.exp(reported(chain)[1]) * (chain.graph.degree > 0)
    doubts = [unknowns.join(0.0, root(beliefs.vertices.doubt), 0.0)]
    doubts += [] if beliefs.edges is None else [unknowns.join(0.0, 0.0, root(beliefs.edges.doubt))]

    def under(spread_and_caution: Float[Array, "2"]) -> tuple[Array, Array, Any]:
        precision = problem.density(beliefs, spread_and_caution[0]).precision
        inverse, away = inverses(precision), unknowns.active() * (best.x - learnt.centre)
        pulls = jnp.stack([(precision - learnt.precision) * away, *(precision * doubt for doubt in doubts)])
        rows = jnp.concatenate([inverse.rows, spread_and_caution[1] * jax.vmap(inverse.solve)(pulls)])
        by_mu = unknowns.push(chain, rows)
        by_share = by_mu - dot(by_mu, share)[:, None]
        variance = jnp.stack([jnp.sum(by_mu**2, 0), jnp.sum(by_share**2, 0)])
        return variance, jnp.sum(rows**2, 0), by_mu if problem.patches is None else None

    priors = jnp.array([[beliefs.vertices.wary, 1], [yardstick(problem.prior, beliefs.vertices), 0]])
    variance, by_unknown, rows = lax.map(under, priors)
    upper, highest = (_upper_ends(problem, best.x, x) for x in (by_unknown[0], jnp.ones(())))
    near = jnp.any(loose(problem, best)) & jnp.any((unknowns.floor() == 0) & (best.x < NEAR_BOUND))
    return Errors(variance[0], variance[1], by_unknown[0], None if rows is None else rows[0], upper, highest, near)


_dense_errors, _sketched_errors = program(bookkeeping=True)(_errors), jax.jit(_errors)


def _error_bars(problem: Problem, best: Best) -> tuple[Errors, Errors]:
    """At the estimate and, near the bound, at the upper ends of the intervals, as a score interval has it.

    There a walk hardly ever stays, so some cells are almost impossible. The Fisher matrix is then huge, and far above
    its value at any other theta that the data allow. A sketch costs too much to take twice, and takes the ends at once.
    """
    if problem.patches is not None:
        return (own := _sketched_errors(problem, best, best.curvature)), own
    own = _dense_errors(problem.outline(), best, best.curvature)

    def look_up(before: Errors) -> Errors:
        return _dense_errors(problem.outline(), best, best.curvature.visit(problem, before.upper_ends)[1])

    near = problem.unknowns.bounded and own.is_near_bound
    return own, rarely(near, lambda first: times(2, look_up, first._replace(upper_ends=first.highest_ends)), own)


def conclude(problem: Problem, search: Search, classes: Classes, error_bars: bool) -> Estimate:
    """The estimate, by slot. A sketched fit without error bars calls no vertex resolved."""
    errors = None
    if error_bars or problem.patches is None:  # a checkpoint spares their memory to a gradient that does not need them
        errors = (_error_bars if concrete(problem) else jax.checkpoint(_error_bars))(problem, search.best)
    return _estimate(problem.outline(), search, classes, errors, error_bars)


@program("error_bars", bookkeeping=True)
def _estimate(
    problem: Problem, search: Search, classes: Classes, looks: tuple[Errors, Errors] | None, error_bars: bool
) -> Estimate:
    """Average over symmetric vertices, widen the intervals to every equally good fit, and judge the fit."""
    unknowns, graph, best, belief = problem.unknowns, problem.unknowns.graph, search.best, search.best.beliefs.vertices
    chain, centre, size = _chain(problem, best), _centre(problem, best), len(graph.reached)
    if looks is None:
        errors = Errors(
            jnp.zeros((2, size)), jnp.full((2, size), jnp.inf), best.variance, None, best.x, best.x, best.settled
        )
    else:
        own, upper = looks
        errors = own._replace(
            variance=jnp.fmax(own.variance, upper.variance), unaided=jnp.fmax(own.unaided, upper.unaided)
        )

    values = reported(chain)
    ends = search.rivals.range(values, errors.variance, margin(problem, best.point))
    mu, variance = classes.mean(jnp.stack([chain.mu, errors.variance[0]], 1)).T
    scatter = (values[0] - jnp.log(mu)) ** 2
    between = classes.mean((scatter + ends.sum(0) ** 2 / 2).T).T
    judged = int(unknowns.only_ratios)
    width = yardstick(problem.prior, belief)
    resolved = is_determined(errors.unaided[judged] + between[judged], width, problem.noise.is_exact)
    resolved &= classes.size() == 1

    fitted = jnp.sum(jnp.clip(1 - errors.unknowns * problem.density(best.beliefs).precision, 0, 1))
    scale = min(EXACT_WALKS / most_trials(), 1) if problem.noise.is_exact else 1
    p_value, scores = goodness.judge(best.misfit, fitted, problem.pairs, scale)
    status = first_status(
        (problem.status != Status.OK, problem.status),
        (~jnp.isfinite(best.point.loss + errors.variance.sum()), Status.FAILED),
        ((p_value < goodness.LEVEL) & ~problem.noise.may_scatter, Status.MISFIT),
        (~best.converged, Status.NOT_CONVERGED),
    )

    exact = unknowns.exact_sensors()
    given = chain.mu if unknowns.known is None else jnp.pad(unknowns.known, (0, size - graph.sensors))
    usable = jnp.where((status < Status.FAILED) & (exact | (graph.degree > 0)), 1.0, jnp.nan)

    def as_mu(values: Array) -> Array:
        return jnp.where(exact, given, usable * values)

    fit = Fit(
        as_mu(chain.mu), best.misfit.deviance.sum(), p_value, scores, jnp.exp(centre), belief.spread, search.attempts
    )
    fields: dict[str, Any] = {"fit": fit, "iterations": search.iterations}
    fields["_inexact"] = Inexact(
        weight_spread=jnp.zeros(()) if best.beliefs.edges is None else best.beliefs.edges.spread,
        scatter=best.beliefs.dispersion(best.point.loss),
        only_ratios=jnp.array(unknowns.only_ratios),
        beyond_hidden=jnp.array(not (unknowns.first and unknowns.bounded)),
    )
    if error_bars:
        widest = classes.max(jnp.concatenate([*ends, errors.variance]).T).T
        greatest, least, sd = jnp.exp(widest[:2]), jnp.exp(-widest[2:4]), root(widest[4:])
        floor = jnp.minimum(graph.degree, as_mu(least[0])) * (unknowns.bounded and unknowns.edge_scale is None)
        stderr = jnp.where(exact, 0, usable * mu * root(variance + between[0]))
        spread = Spread(as_mu(least[0]), as_mu(greatest[0]), jnp.where(exact, 0, usable * sd[0]), floor)
        shares = Spread(usable * least[1], usable * greatest[1], usable * sd[1], jnp.zeros(size))
        fields |= {"stderr": stderr, "_spread": spread, "_share_spread": shares}
        if errors.rows is not None and size <= MOST_COVARIANCE:
            rows = errors.rows * jnp.where((classes.size() == 1) & ~exact & graph.reached, as_mu(mu), 0)
            fields["covariance"] = jnp.where(jnp.eye(size, dtype=bool), stderr**2, dot(rows.T, rows))
    condition = jnp.array(jnp.nan, float)
    if problem.patches is None:
        fisher = lax.stop_gradient(best.curvature.fisher)  # type: ignore[attr-defined]
        condition = jnp.sqrt(condition_number(eigh(jnp.nan_to_num(fisher))[0], unknowns.active().sum()))
    return assemble("reconstruct", chain.graph, as_mu(mu), exact, resolved, status, condition, **fields)
