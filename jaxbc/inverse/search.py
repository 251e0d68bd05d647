"""The fit of a small or medium network: rounds of Fisher scoring, from new starts while the deviance asks for them."""

from functools import partial
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbc.inverse import starts
from jaxbc.inverse.derivatives import Point, evaluate, jacobian_work
from jaxbc.inverse.goodness import LEVEL, judge
from jaxbc.inverse.linalg import dot, eigh, inverse_root
from jaxbc.inverse.posterior import NEAR_BOUND, RIVAL, Findings, Task, upper_end
from jaxbc.inverse.prior import Belief, after_data, before_data, penalty, yardstick
from jaxbc.inverse.scoring import advantage, blank_point, bounded_step, descend, quadratic, with_ridge
from jaxbc.inverse.symmetry import lookalikes
from jaxbc.model.estimate import Status

LOOSE = 0.08
"""With a standard error of log mu above this, a worse minimum may pass the fit check, so other starts are tried."""


class State(NamedTuple):
    """Between two rounds. ``others`` holds the minima that lost, and ``losses`` their deviances."""

    best: Point
    converged: Annotated[Array, ""]
    belief: Belief
    covariance: Annotated[Array, "m m"]
    last_step: Annotated[Array, "m"]
    start: Annotated[Array, "m"]
    loose: Annotated[Array, "m"]
    """The vertices that a restart may draw anew."""
    attempts: Annotated[Array, ""]
    polishes: Annotated[Array, ""]
    """Rounds in a row that went on from the best point, because the prior had moved."""
    others: Annotated[Array, "starts m"]
    losses: Annotated[Array, "starts"]
    upper: Annotated[Array, "2 m"]
    """The variances at the upper ends of the intervals, under the prior and under the yardstick; 0 if not needed."""
    iterations: Annotated[Array, ""]
    done: Annotated[Array, ""]

    @property
    def deviance(self) -> Annotated[Array, ""]:
        """Of the best point so far."""
        return self.best.loss

    @property
    def restarting(self) -> Annotated[Array, ""]:
        """Whether the next round needs a new start."""
        return ~self.done & (self.polishes == 0) & (self.attempts > 0)

    @property
    def near_bound(self) -> Annotated[Array, ""]:
        """Whether the data are thin and the fit comes near the bound, so that ``look_up`` is needed."""
        return jnp.any(self.loose) & jnp.any(self.best.theta < NEAR_BOUND)


def _allowance(task: Task, restarts: int | None) -> tuple[int, int]:
    """How many restarts a stuck fit gets, and how many a loose one: fewer when they cost more."""
    structure = task.model.net.structure
    enough, work = 6 if lookalikes(structure) is None else 12, jacobian_work(structure, task.model.steps)
    if restarts is not None:
        return restarts, min(restarts, enough)
    return int(np.clip(1e10 / work, 3, 24)), int(np.clip(3e9 / work, 1, enough))


def begin(task: Task, restarts: int | None) -> State:
    """The state before the first round."""
    start, slots, zero = task.start, _allowance(task, restarts)[0] + 1, jnp.array(0)
    return State(
        best=blank_point(task.model, start),
        converged=jnp.array(False),
        belief=before_data(task.prior, task.seen),
        covariance=jnp.zeros((len(start),) * 2),
        last_step=jnp.zeros_like(start),
        start=start,
        loose=jnp.zeros(len(start), bool),
        attempts=zero,
        polishes=zero,
        others=jnp.zeros((slots, len(start))),
        losses=jnp.full(slots, jnp.inf, float),
        upper=jnp.zeros((2, len(start))),
        iterations=zero,
        done=task.status != Status.OK,
    )


def _covariance(matrix: Annotated[Array, "m m"]) -> Annotated[Array, "m m"]:
    root = inverse_root(matrix)
    return dot(root.T, root)


def advance(task: Task, state: State, restarts: int | None, most: int) -> State:
    """Fit from the next start, keep the better point, learn the prior anew and decide what comes next."""
    model, polishing = task.model, state.polishes > 0
    fit = descend(model, state.belief, state.start, most)
    dispersion = model.dispersion(jnp.minimum(fit.point.loss, state.best.loss))
    wins = polishing | (advantage(model, state.belief, state.best, fit.point, dispersion) > 1e-2)
    best = jax.tree.map(lambda new, old: jnp.where(wins, new, old), fit.point, state.best)
    lost = ~polishing & jnp.where(wins, state.converged, fit.converged)
    attempts = state.attempts + ~polishing
    slot = jnp.arange(len(state.losses)) == jnp.where(lost, attempts - 1, -1)
    others = jnp.where(slot[:, None], jnp.where(wins, state.best.theta, fit.point.theta), state.others)
    losses = jnp.where(slot, jnp.where(wins, state.best.loss, fit.point.loss), state.losses)

    dispersion = model.dispersion(best.loss)
    belief = after_data(task.prior, task.seen, best.theta, best.gradient / dispersion, best.fisher / dispersion)
    local = quadratic(model, best, belief)
    step, covariance = bounded_step(local, best.theta, jnp.zeros(())), _covariance(local.curvature)
    settled, variance = local.gain(step) < 0.05, jnp.diagonal(covariance)
    converged = jnp.where(wins, fit.converged, state.converged)
    polish = wins & ~settled & converged & (state.polishes < 4)

    fitted = jnp.sum(1 - variance / belief.spread**2)
    p_value = judge(model, best.misfit, fitted, 1e13)[0]
    stuck = (p_value < LEVEL / 10) | ~converged
    loose = (variance > LOOSE**2) | (dispersion > 1)
    doubtful = jnp.any(loose) | (p_value < 2 * LEVEL) | (lookalikes(model.net.structure) is not None)
    for_stuck, for_loose = _allowance(task, restarts)
    again = attempts <= jnp.where(stuck, for_stuck, jnp.where(doubtful, for_loose, 0))

    return State(
        best=best,
        converged=converged,
        belief=belief,
        covariance=covariance,
        last_step=jnp.where(settled & (jnp.abs(step).max() < 1e-2), step, 0),
        start=best.theta,
        loose=loose | stuck,
        attempts=attempts,
        polishes=jnp.where(polish, state.polishes + 1, 0),
        others=others,
        losses=losses,
        upper=state.upper,
        iterations=state.iterations + fit.iterations,
        done=~(polish | again) | ~jnp.isfinite(best.loss),
    )


def relocate(task: Task, state: State) -> State:
    """Choose a new start: the direct formula first, and then draws."""
    net, known = task.model.net, task.model.known

    def drawn() -> Annotated[Array, "m"]:
        return starts.scattered(net, known, state.belief, state.best.theta, state.loose, state.attempts)

    if task.data is None:
        return state._replace(start=drawn())
    formula = partial(starts.from_formula, net, known, task.data, task.start)
    return state._replace(start=lax.cond(state.attempts == 1, formula, drawn))


def look_up(task: Task, state: State) -> State:
    """Work out the variances at the upper ends of the intervals, as a score interval does.

    Near the bound a walk hardly ever stays, so some cells are almost impossible. The Fisher matrix is then huge, and
    far above its value at any other theta that the data allow.
    """
    theta, dispersion = state.best.theta, task.model.dispersion(state.best.loss)
    spreads = jnp.stack([state.belief.wary, yardstick(task.prior, state.belief)])

    def lower(_: Array, variances: Annotated[Array, "2 m"]) -> Array:
        fisher = jnp.nan_to_num(evaluate(task.model, upper_end(theta, variances[0])).fisher / dispersion)
        return lax.map(lambda spread: jnp.diagonal(_covariance(with_ridge(fisher, spread**-2))), spreads)

    return state._replace(upper=lax.fori_loop(0, 2, lower, jnp.ones_like(state.upper)))


def finish(task: Task, state: State, error_bars: bool) -> Findings:
    """The best point, its covariance and its rivals."""
    best, belief, dispersion = state.best, state.belief, task.model.dispersion(state.best.loss)
    theta = jnp.maximum(best.theta + state.last_step, 0)
    follows = state.covariance.sum(1) / belief.spread**2  # how far each vertex moves with the prior's centre
    covariance = state.covariance + belief.doubt * follows[:, None] * follows
    covariance += (belief.wary**2 - belief.spread**2) / belief.spread**4 * dot(state.covariance, state.covariance)
    variance = jnp.maximum(jnp.diagonal(covariance), state.upper[0])

    behind = (state.losses - best.loss) / (2 * dispersion) + penalty(belief, state.others) - penalty(belief, best.theta)
    rival = (behind < RIVAL)[:, None] & ((state.others - theta) ** 2 > variance)
    rivals = jnp.concatenate([theta[None], jnp.where(rival, state.others, theta)])

    width, fisher = yardstick(task.prior, belief), jnp.nan_to_num(best.fisher / dispersion)
    values = eigh(fisher)[0]
    return Findings(
        theta=theta,
        least=rivals.min(0),
        greatest=rivals.max(0),
        variance=variance,
        covariance=covariance,
        unaided=jnp.maximum(jnp.diagonal(_covariance(with_ridge(fisher, width**-2))), state.upper[1]),
        yardstick=width,
        belief=belief,
        misfit=best.misfit,
        condition=jnp.sqrt(values[0] / jnp.maximum(values[-1], 0)),
        converged=state.converged,
        iterations=state.iterations,
        starts=state.attempts,
    )
