"""The fit of a large network: local fits from several starts, of which each region keeps the best."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbc.inverse import lbfgs, starts
from jaxbc.inverse.derivatives import misfit_at
from jaxbc.inverse.goodness import LEVEL, Misfit, judge
from jaxbc.inverse.posterior import RIVAL, Findings, Task, upper_end
from jaxbc.inverse.prior import before_data, penalty, yardstick
from jaxbc.inverse.regions import beside, regional_sum
from jaxbc.inverse.sketched import variances
from jaxbc.inverse.symmetry import lookalikes
from jaxbc.model.estimate import Status

REPAIRS = 4
"""Further restarts for a fit that stays stuck, in which only the neighbours of poorly fitted sensors start anew."""


class State(NamedTuple):
    """Between two rounds. Fits take turns: a trial from a new start, then one from its merger with ``best``."""

    fit: lbfgs.State
    fit_misfit: Misfit
    best: lbfgs.State
    best_misfit: Misfit
    is_trial: Annotated[Array, ""]
    least: Annotated[Array, "m"]
    greatest: Annotated[Array, "m"]
    """The range of the minima that were about as good in their region."""
    attempts: Annotated[Array, ""]
    iterations: Annotated[Array, ""]
    done: Annotated[Array, ""]

    @property
    def deviance(self) -> Annotated[Array, ""]:
        """Of the best point so far."""
        return jnp.where(self.attempts == 1, self.fit.deviance, self.best.deviance)

    @property
    def restarting(self) -> Annotated[Array, ""]:
        """Whether the next round needs a new start."""
        return self.fit.done & ~self.done


def _whole_restarts(task: Task, budget: float = 5e8, most: int = 8) -> int:
    """How many starts anew everywhere ``budget`` pays for. Without chains or lookalikes, repairs take their place."""
    structure = task.model.net.structure
    work = task.model.steps * len(structure.observed) * (2 * len(structure.edges) + structure.size)
    risky = lookalikes(structure) is not None or np.any(structure.neighbours[structure.unknown] <= 2)
    return int(np.clip(budget / work, 1, most)) * bool(risky)


def _allowance(task: Task, restarts: int | None) -> tuple[int, int]:
    """How many restarts a stuck fit gets, and how many any other."""
    most = _whole_restarts(task) + REPAIRS if restarts is None else restarts
    return most, min(most, _whole_restarts(task, 5e7, 3))


def begin(task: Task, restarts: int | None) -> State:
    """The state before the first round."""
    fit = lbfgs.begin(task.model, before_data(task.prior, task.seen), task.start)
    blank, far = Misfit(*jnp.zeros((4, *(len(task.model.known),) * 2))), jnp.full_like(task.start, jnp.inf)
    return State(fit, blank, fit, blank, fit.done, far, -far, jnp.array(1), jnp.array(0), task.status != Status.OK)


def advance(task: Task, state: State, restarts: int | None, most: int) -> State:
    """One round of the current fit. If that ends it, keep the better fit and decide whether to start again."""
    fit = lbfgs.advance(task, state.fit, most)

    def settle(now: State) -> State:
        misfit, belief = misfit_at(task.model, fit.theta), now.best.belief
        drop = (now.best.deviance - fit.deviance) / 2 + penalty(belief, now.best.theta) - penalty(belief, fit.theta)
        wins = ~now.is_trial & ((drop > 0) | (now.attempts == 1))
        best, kept = jax.tree.map(lambda new, old: jnp.where(wins, new, old), (fit, misfit), now[2:4])
        stuck = judge(task.model, kept, jnp.sum(1 - best.variance / best.belief.spread**2))[0] < LEVEL
        again = now.is_trial | best.converged & (now.attempts <= jnp.where(stuck, *_allowance(task, restarts)))
        return now._replace(fit_misfit=misfit, best=best, best_misfit=kept, done=~again)

    state = state._replace(fit=fit, iterations=state.iterations + fit.iterations - state.fit.iterations)
    return lax.cond(fit.done, settle, lambda same: same, state)


def relocate(task: Task, state: State) -> State:
    """After a trial, merge it with the best fit. Otherwise choose a trial: the mirror image, draws, repairs."""
    net, best, trial, belief = task.model.net, state.best, state.fit.theta, state.best.belief
    apart = (trial - best.theta) ** 2 > jnp.maximum(4 * best.variance, 0.03**2)
    by_data = (state.best_misfit.deviance - state.fit_misfit.deviance) / (2 * task.model.dispersion(best.deviance))
    gain = regional_sum(net, apart, by_data, penalty(belief, best.theta[:, None]) - penalty(belief, trial[:, None]))
    rival = state.is_trial & apart & (jnp.abs(gain) < RIVAL)

    drawn = starts.drawn(net, task.model.known, belief, state.attempts)[0]
    fresh = jnp.where(state.attempts == 1, jnp.abs(2 * belief.centre - best.theta), drawn)
    scores = judge(task.model, state.best_misfit, jnp.zeros(()))[1]
    poor = beside(net, jnp.maximum(scores, scores.T).max(0) > np.sqrt(2 * np.log(scores.size) + 1).item())
    repair = (state.attempts > _whole_restarts(task)) & poor.any()
    fresh = jnp.where(repair, jnp.where(poor, drawn, best.theta), fresh)
    start = jnp.where(state.is_trial, jnp.where(gain > 0, trial, best.theta), fresh)
    return state._replace(
        fit=lbfgs.begin(task.model, belief, start),
        is_trial=~state.is_trial,
        least=jnp.minimum(state.least, jnp.where(rival, jnp.minimum(trial, best.theta), jnp.inf)),
        greatest=jnp.maximum(state.greatest, jnp.where(rival, jnp.maximum(trial, best.theta), -jnp.inf)),
        attempts=state.attempts + ~state.is_trial,
    )


def finish(task: Task, state: State, error_bars: bool) -> Findings:
    """The result, with variances from a finer sketch. Without error bars, no vertex is called resolved."""
    model, belief, theta = task.model, state.best.belief, state.best.theta
    width, variance, unaided = yardstick(task.prior, belief), state.best.variance, jnp.full_like(theta, jnp.inf)
    if error_bars:
        (variance, follows), (unaided, _) = variances(
            model, upper_end(theta, variance), model.dispersion(state.best.deviance), [belief.wary, width]
        )
        variance += belief.doubt * follows**2
    return Findings(
        theta=theta,
        least=jnp.minimum(state.least, theta),
        greatest=jnp.maximum(state.greatest, theta),
        variance=variance,
        covariance=None,
        unaided=unaided,
        yardstick=width,
        belief=belief,
        misfit=state.best_misfit,
        condition=jnp.array(jnp.nan, float),
        converged=state.best.converged,
        iterations=state.iterations,
        starts=state.attempts,
    )
