"""A fixed number of scoring steps, from the formula towards the likelihood fit."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxbc.inverse.control.shrinkage import Equations, Posterior, shrink
from jaxbc.inverse.likelihoods.base import Likelihood
from jaxbc.inverse.prior import Hypotheses, Prior
from jaxbc.inverse.scoring import OFF_BOUND, Point, newton_step, point_and_fisher, point_at
from jaxbc.inverse.unknowns import Unknowns, theta_at
from jaxbc.numerics.arrays import Scalar
from jaxbc.numerics.linalg import dot, with_ridge


def refine(
    unknowns: Unknowns,
    likelihood: Likelihood,
    mu: Float[Array, "n"],
    posterior: Posterior,
    hypotheses: Hypotheses,
    prior: Prior,
    steps: int,
) -> tuple[Float[Array, "n"], Equations, Posterior]:
    """mu after ``steps`` of Fisher scoring, the last equations, and errors that include the step not taken."""
    graph = unknowns.graph
    active = unknowns.active()
    floor = unknowns.floor()
    centre = hypotheses.centre + posterior.prior.centre
    precision = posterior.prior.spread[None] ** -2
    theta = theta_at(graph, mu)[graph.sensors :]
    theta = jnp.where(active, jnp.maximum(theta, floor + OFF_BOUND / 5), centre)

    def dispersion(point: Point) -> Scalar:
        """Far from the minimum, dividing by it lets the prior steady what the data hold only weakly."""
        return jnp.maximum(point.loss / likelihood.noise.plausible_loss, 1)

    def step(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        point, fisher = point_and_fisher(unknowns, likelihood, last[0])
        slope = point.gradient / dispersion(point) + precision * (point.x - centre)
        change = newton_step(with_ridge(fisher / dispersion(point), precision), slope, point.x - floor, solves=2)
        return (jnp.maximum(point.x + jnp.log1p(change), floor), fisher), None

    theta, fisher = lax.scan(step, (theta, jnp.zeros((len(theta),) * 2)), length=steps)[0]
    point = point_at(unknowns, likelihood, theta)
    fisher /= dispersion(point)
    equations = Equations(fisher, dot(fisher, theta - hypotheses.centre) - point.gradient / dispersion(point))
    found = shrink(equations, hypotheses, prior, active)
    next_step = active * (jnp.maximum(hypotheses.centre + found.mean, floor) - theta)
    rows = jnp.concatenate([found.rows, next_step[None]])
    found = found._replace(rows=rows, reference_variance=found.reference_variance + next_step**2)
    return unknowns.chain(theta).mu, equations, found
