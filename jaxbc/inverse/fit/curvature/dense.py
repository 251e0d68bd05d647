"""The whole Fisher matrix, from the whole Jacobian at every point. A local fit with it is damped Fisher scoring."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.fit.curvature.base import Inverse, Step
from jaxbc.inverse.fit.objectives.base import Block, Objective
from jaxbc.inverse.fit.problem import Beliefs, Local, Point, Problem
from jaxbc.inverse.fit.unknowns import Unknowns
from jaxbc.numerics.arrays import Scalar, root
from jaxbc.numerics.linalg import dot, inverse_root, solve_positive, with_ridge
from jaxbc.numerics.programs import program

CONVERGED = 0.01
"""A step that gains less is worth a seventh of a standard error, and is taken unseen. float32 can still tell that."""
SETTLED = 0.05
"""A new prior that moves the minimum by less, about a third of a standard error, needs no further round."""
MOST_SOLVES = 4
"""For one step. Each holds the unknowns that the one before took across their bound."""
HOPELESS = 1e3
"""So much caution follows only from steps that rounding spoils, so the fit is at its minimum."""
DAMPED_DISCOUNT = 1e4
"""A strongly damped step may promise this many times less than remains."""
RESTRAINT = 0.25
"""Damping of this share of the mean curvature along a step about halves it, as most of it is in flatter directions."""
STANDSTILL = 1e-6
"""A step this short is no step, whatever it promises."""


@program()
def measure(unknowns: Unknowns, objective: Objective, x: Float[Array, "p"]) -> tuple[Point, Float[Array, "p p"]]:
    """The loss, its gradient and the Fisher matrix."""
    chain, p = unknowns.chain(x), len(x)
    linearised = objective.linearise(chain)

    def add(objective: Objective, _: Any, total: Any, block: Block) -> Any:
        cells, slopes = linearised(block)
        terms, (loss, gradient, fisher) = objective.terms(cells, block), total
        scale = root(terms.weight)
        last = -1 if objective.time_last else 1  # any order of the cells will do, so the cheapest is taken
        scale, residual, slopes = (
            jnp.moveaxis(y, 1, last).reshape(len(y), -1)
            for y in (scale[None], terms.slope[None] / jnp.where(scale > 0, scale, 1), slopes)
        )
        rows = scale * slopes
        return loss + terms.loss.sum(), gradient + dot(rows, residual[0]), fisher + dot(rows, rows.T)

    loss, gradient, fisher = objective.summed(add, chain, (jnp.zeros(()), jnp.zeros(p), jnp.zeros((p, p))))
    if (anchors := unknowns.anchors(chain)) is not None:
        miss, precision = (jnp.pad(values, (0, p - len(values))) for values in anchors)
        loss, gradient = loss + jnp.sum(precision * miss**2), gradient + precision * miss
        fisher += jnp.diag(precision)
    return Point(x, loss, unknowns.pull(chain, gradient)), unknowns.pull(chain, unknowns.pull(chain, fisher).T)


class _Bounded(NamedTuple):
    move: Float[Array, "p"]
    held: Bool[Array, "p"]
    solves: Int[Array, ""]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Dense:
    """A ``Curvature`` for small and medium problems."""

    fisher: Float[Array, "p p"]

    LONGEST_ROUND: ClassVar[int] = 2**30
    LEAST_CAUTION: ClassVar[float] = 0

    @staticmethod
    def open(problem: Problem, x: Float[Array, "p"], beliefs: Beliefs, seed: Int[Array, ""]) -> "Dense":
        return Dense(np.zeros((len(x),) * 2, x.dtype))  # type: ignore[arg-type]

    @staticmethod
    def tolerances(problem: Problem) -> tuple[float, float]:
        return CONVERGED, SETTLED

    def visit(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, "Dense"]:
        point, fisher = measure(problem.unknowns, problem.objective, x)
        return point, Dense(fisher)

    def step(self, local: Local, caution: Scalar, width: Scalar) -> Step:
        """The Newton step, damped by ``caution`` times the length of the gradient."""
        steepness = jnp.linalg.norm(jnp.where(local.held, 0, local.slope))
        damping = caution * steepness
        matrix = with_ridge(self.fisher / local.dispersion, local.precision + damping)

        def solve(last: _Bounded) -> _Bounded:
            held = last.held | (local.room + last.move < 0)
            fixed = jnp.where(held, -local.room, 0)
            rhs = jnp.where(held, fixed, -dot(matrix, fixed) - local.slope)
            move = solve_positive(jnp.where(held[:, None] | held, jnp.eye(len(rhs)), matrix), rhs)
            return _Bounded(move, held, last.solves + 1)

        def crosses(last: _Bounded) -> Array:
            return (last.solves == 0) | (last.solves < MOST_SOLVES) & jnp.any(local.room + last.move < 0)

        move = lax.while_loop(crosses, solve, _Bounded(jnp.zeros_like(local.slope), local.held, jnp.array(0))).move
        move = jnp.maximum(move, -local.room)
        length = jnp.abs(move).max()
        move /= jnp.maximum(length, 1)  # no unknown changes by more than a factor of e
        promised = -jnp.sum(move * (local.slope + (dot(matrix, move) - damping * move) / 2))
        remaining = promised * jnp.where((damping * width**2 < 1) | (caution > HOPELESS), 1, DAMPED_DISCOUNT)
        spoilt = (promised < 0) & (caution <= HOPELESS) & (length >= STANDSTILL)
        restraint = RESTRAINT * 2 * promised / (steepness * jnp.sum(move**2))
        return Step(move, promised, jnp.where(spoilt, jnp.inf, remaining), restraint)

    def trust(self, local: Local) -> float:
        return 1.0

    def _inverse(self, dispersion: Scalar, precision: Float[Array, "p"]) -> Inverse:
        rows = inverse_root(with_ridge(self.fisher / dispersion, precision))
        return Inverse(rows, lambda vector: dot(dot(rows, vector), rows))

    def precondition(self, local: Local, vector: Float[Array, "p"]) -> Float[Array, "p"]:
        return self._inverse(local.dispersion, local.precision).solve(vector)

    def posterior(self, local: Local) -> tuple[Float[Array, "p"], Float[Array, "p p"]]:
        inverse = self._inverse(local.dispersion, local.precision)
        return -inverse.solve(local.slope), dot(inverse.rows.T, inverse.rows)

    def inverses(
        self, problem: Problem, x: Float[Array, "p"], dispersion: Scalar
    ) -> Callable[[Float[Array, "p"]], Inverse]:
        return lambda precision: self._inverse(dispersion, precision)
