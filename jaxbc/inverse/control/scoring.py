"""A fixed number of scoring steps, from the formula towards the likelihood fit."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxbc.inverse.control.shrinkage import Equations, Posterior, shrink
from jaxbc.inverse.fit.curvature.dense import measure
from jaxbc.inverse.fit.curvature.probes import gradient_at
from jaxbc.inverse.fit.objectives.base import Objective
from jaxbc.inverse.fit.prior import Hypotheses, Prior
from jaxbc.inverse.fit.problem import Point
from jaxbc.inverse.fit.starts import OFF_BOUND
from jaxbc.inverse.fit.unknowns import Unknowns
from jaxbc.numerics.linalg import dot, solve_positive, with_ridge


def _step(matrix: Float[Array, "m m"], slope: Float[Array, "m"], room: Float[Array, "m"]) -> Float[Array, "m"]:
    """The Newton step, solved again with the vertices that it takes across their bound held there."""

    def solve(held: Bool[Array, "m"], _: None) -> tuple[Array, Array]:
        fixed = jnp.where(held, -room, 0)
        rhs = jnp.where(held, fixed, -dot(matrix, fixed) - slope)
        move = solve_positive(jnp.where(held[:, None] | held, jnp.eye(len(rhs)), matrix), rhs)
        return held | (room + move < 0), move

    return jnp.clip(lax.scan(solve, jnp.zeros(len(room), bool), length=2)[1][-1], jnp.maximum(-room, -1), 1)


def refine(
    unknowns: Unknowns,
    objective: Objective,
    mu: Float[Array, "n"],
    posterior: Posterior,
    hypotheses: Hypotheses,
    prior: Prior,
    steps: int,
) -> tuple[Float[Array, "n"], Equations, Posterior]:
    """mu after ``steps`` of Fisher scoring, the last equations, and errors that include the step not taken."""
    graph, active, floor = unknowns.graph, unknowns.active(), unknowns.floor()
    b, belief = graph.sensors, posterior.belief
    centre, precision = hypotheses.centre + belief.centre, belief.spread[None] ** -2
    theta = jnp.log(mu / jnp.where(graph.degree > 0, graph.degree, mu))[b:]
    theta = jnp.where(active, jnp.maximum(theta, floor + OFF_BOUND / 5), centre)

    def dispersion(point: Point) -> Array:
        return jnp.maximum(point.loss / objective.noise.plausible_loss, 1)

    def step(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        point, fisher = measure(unknowns, objective, last[0])
        temper = dispersion(point)  # far from the minimum, the prior steadies what the data hold only weakly
        slope = point.gradient / temper + precision * (point.x - centre)
        return (point.x + _step(with_ridge(fisher / temper, precision), slope, point.x - floor), fisher), None

    theta, fisher = lax.scan(step, (theta, jnp.zeros((len(theta),) * 2)), length=steps)[0]
    point = gradient_at(unknowns, objective, theta)
    fisher, gradient = fisher / dispersion(point), point.gradient / dispersion(point)
    equations = Equations(fisher, dot(fisher, theta - hypotheses.centre) - gradient)
    found = shrink(equations, hypotheses, prior, active)
    ahead = active * (jnp.maximum(hypotheses.centre + found.mean, floor) - theta)
    found = found._replace(rows=jnp.concatenate([found.rows, ahead[None]]), unaided=found.unaided + ahead**2)
    return unknowns.chain(theta).mu, equations, found
