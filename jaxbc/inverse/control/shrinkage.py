"""Step 5 around a guess: what the equations do not see falls back on the guess, and not on zero.

The equations are linear in z = mu / guess - 1, so under a normal prior the posterior and the evidence are closed forms.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.forward.graph import Graph
from jaxbc.inverse.outcome import assemble, condition_number
from jaxbc.inverse.prior import GroupPrior, Hypotheses, Prior, average, learn, reference_spread
from jaxbc.model.estimate import Estimate, Spread
from jaxbc.model.resolved import is_resolved
from jaxbc.model.status import Status
from jaxbc.numerics.arrays import Scalar, epsilon, root
from jaxbc.numerics.linalg import dot, eigh, inverse_root, with_ridge

MOST_ROUNDING = 0.01
"""Equations are weakened until their rounding is at most this, or it would pass for knowledge of what they miss."""
LEAST_RATIO = 0.05
"""In clock time mu has no bound but 0, and a linear solve may cross that. It is kept above this share of the guess."""


class Equations(NamedTuple):
    """The normal equations of weighted least squares in z."""

    matrix: Float[Array, "m m"]
    rhs: Float[Array, "m"]


class Posterior(NamedTuple):
    """Of z."""

    mean: Float[Array, "m"]
    rows: Float[Array, "k m"]
    """A root of its covariance."""
    reference_variance: Float[Array, "m"]
    """The variances under a prior with the reference spread, which the verdicts go by."""
    reference_spread: Scalar
    prior: GroupPrior


def shrink(equations: Equations, hypotheses: Hypotheses, prior: Prior, unknown: Array) -> Posterior:
    """Learn the prior of z from the equations A z = y, and solve them under it.

    Under N(c, s^2) the posterior has the covariance C = (A + 1 / s^2)^-1 and the mean C (y + c / s^2). The error bars
    are those of the prior's ``error_spread``, with the way to its mean and the effect of an error in the centre.
    """
    hypotheses = hypotheses._replace(centre=jnp.zeros(()))
    excess = jnp.maximum(lax.stop_gradient(jnp.diagonal(equations.matrix)).max() * epsilon() / MOST_ROUNDING, 1)
    equations = Equations(equations.matrix / excess, equations.rhs / excess)

    def under(spread: Scalar, centre: Scalar) -> tuple[Float[Array, "m"], Float[Array, "m m"]]:
        rows = inverse_root(with_ridge(equations.matrix, spread[None] ** -2))
        return dot(dot(rows, equations.rhs + centre / spread**2), rows), rows

    first = average(hypotheses)
    mean, rows = under(first.spread, first.centre)
    learnt = learn(hypotheses, first, mean, dot(rows.T, rows), unknown)
    reference = reference_spread(prior, learnt)
    spreads = jnp.stack([learnt.spread, learnt.error_spread, reference])
    means, roots = lax.map(lambda spread: under(spread, learnt.centre), spreads)
    by_centre = dot(roots[1].sum(1), roots[1]) * root(learnt.centre_variance) / learnt.error_spread**2
    rows = jnp.concatenate([roots[1], jnp.stack([means[1] - means[0], by_centre])])
    return Posterior(means[0], rows, jnp.sum(roots[2] ** 2, 0), reference, learnt)


def relative_to(
    graph: Graph, guess: Float[Array, "n"], posterior: Posterior, in_steps: bool
) -> tuple[Float[Array, "n"], Posterior]:
    """mu by slot, kept above its bound, and errors that are relative to it and not to the guess."""
    b = graph.sensors
    hidden = jnp.maximum(guess[b:] * (1 + posterior.mean), graph.degree[b:] if in_steps else LEAST_RATIO * guess[b:])
    scale = guess[b:] / hidden
    return jnp.concatenate([guess[:b], hidden]), posterior._replace(
        rows=posterior.rows * scale,
        reference_variance=posterior.reference_variance * scale**2,
        reference_spread=posterior.reference_spread * scale,
    )


def with_error_bars(
    graph: Graph,
    mu: Float[Array, "n"],
    equations: Equations,
    posterior: Posterior,
    sensor_variance: Float[Array, "b"],
    status: Int[Array, ""],
    *,
    in_steps: bool,
    exact: bool = False,
    unresolvable: Bool[Array, "m"] | bool = False,
    **fields: Any,
) -> Estimate:
    """The estimate, by slot. ``sensor_variance`` is that of log mu at the sensors, and 0 where it was given."""
    b = graph.sensors
    linked = graph.degree > 0
    is_sensor = jnp.arange(len(mu)) < b
    sensor_rows = jnp.eye(b, len(mu)) * root(sensor_variance)[:, None]
    rows = jnp.concatenate([sensor_rows, jnp.pad(posterior.rows, ((0, 0), (b, 0)))])
    counted = jnp.where(graph.reached | linked, mu, 0)
    share = counted / counted.sum()
    is_usable = (status < Status.FAILED) & (is_sensor | linked)
    sd = jnp.where(is_usable, root(jnp.sum(rows**2, 0)), jnp.nan)
    share_rows = rows - dot(rows, share)[:, None]
    share_sd = jnp.where(is_usable, root(jnp.sum(share_rows**2, 0)), jnp.nan)
    mu = jnp.where(is_sensor | linked, mu, jnp.nan)
    share = jnp.where(is_usable, share, jnp.nan)
    resolved = is_resolved(posterior.reference_variance, posterior.reference_spread, exact) & ~jnp.asarray(unresolvable)
    values = eigh(lax.stop_gradient(jnp.nan_to_num(equations.matrix)))[0]
    return assemble(
        "direct",
        graph,
        mu,
        is_sensor,
        jnp.pad(resolved, (b, 0)),
        status,
        jnp.sqrt(condition_number(values, graph.unknown.sum())),
        stderr=mu * sd,
        _spread=Spread(mu, mu, sd, jnp.minimum(graph.degree, mu) * in_steps),
        _share_spread=Spread(share, share, share_sd, jnp.zeros_like(mu)),
        **fields,
    )
