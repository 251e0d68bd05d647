"""Fisher scoring under bounds: the score and the information in the unknowns x, and the step that they give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxbc.inverse.chain import Chain
from jaxbc.inverse.likelihoods.base import Block, Likelihood
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.numerics.arrays import Scalar
from jaxbc.numerics.linalg import dot, solve_positive
from jaxbc.numerics.programs import program

OFF_BOUND = 0.05
"""Starts keep this far from theta = 0, where some cells cannot happen and the first steps would crawl."""
MOST_GROWTH = np.expm1(1).item()
MOST_SHRINKAGE = -np.expm1(-1).item()
"""As relative changes: in one step no value changes by more than a factor of e."""


class Point(NamedTuple):
    """The loss at x, which is twice the negative log likelihood up to a constant, and the gradient of half of it."""

    x: Float[Array, "p"]
    loss: Scalar
    gradient: Float[Array, "p"]


@program()
def point_and_fisher(
    unknowns: Unknowns, likelihood: Likelihood, x: Float[Array, "p"]
) -> tuple[Point, Float[Array, "p p"]]:
    """The loss, its gradient and the Fisher matrix."""
    chain = unknowns.chain(x)
    loss, gradient, fisher = likelihood.score(chain)
    if (measured := unknowns.measurements(chain)) is not None:
        fisher += jnp.diag(jnp.pad(measured.precision, (0, len(x) - len(measured.precision))))
    return _point(unknowns, chain, x, loss, gradient), unknowns.pull(chain, unknowns.pull(chain, fisher).T)


@jax.jit
def point_at(unknowns: Unknowns, likelihood: Likelihood, x: Float[Array, "p"]) -> Point:
    """The loss and its gradient by a backward pass, in memory for one block of cells."""
    chain = unknowns.chain(x)

    def add(likelihood: Likelihood, chain: Chain, total: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        cells, pull = likelihood.transpose(chain, block)
        terms = likelihood.terms(cells, block)
        return total[0] + terms.loss.sum(), total[1] + pull(terms.slope).sum(0)

    loss, gradient = likelihood.summed(add, chain, (jnp.zeros(()), jnp.zeros_like(x)))
    return _point(unknowns, chain, x, loss, gradient)


def _point(unknowns: Unknowns, chain: Chain, x: Float[Array, "p"], loss: Scalar, gradient: Float[Array, "p"]) -> Point:
    """Add the known values that are measurements, and turn the gradient from the chain's directions to x."""
    if (measured := unknowns.measurements(chain)) is not None:
        loss += jnp.sum(measured.precision * measured.residual**2)
        gradient = gradient.at[: len(measured.residual)].add(measured.precision * measured.residual)
    return Point(x, loss, unknowns.pull(chain, gradient))


def newton_step(
    matrix: Float[Array, "p p"], slope: Float[Array, "p"], room: Float[Array, "p"], solves: int = 3
) -> Float[Array, "p"]:
    """The relative change d that minimises slope' d + d' matrix d / 2, if each x may fall by at most its ``room``.

    The unknowns are logs, and the step is taken as x + log(1 + d). The data often fix a sum of several mu, and a step
    that is straight in mu keeps to that valley, where one in log mu would leave it. The bounds are met by an active
    set: each of up to ``solves`` solves holds on its bound what the one before took across.
    """
    least = jnp.expm1(-room)

    def solve(held: Bool[Array, "p"]) -> Float[Array, "p"]:
        fixed = jnp.where(held, least, 0)
        rhs = jnp.where(held, fixed, -dot(matrix, fixed) - slope)
        return solve_positive(jnp.where(held[:, None] | held, jnp.eye(len(rhs)), matrix), rhs)

    def improve(state: tuple[Array, Array], is_first: Array) -> tuple[tuple[Array, Array], None]:
        held, change = state
        crosses = (change < least) & jnp.isfinite(room)
        held |= crosses
        return (held, lax.cond(is_first | crosses.any(), solve, lambda _: change, held)), None

    start = (room <= 0) & (slope > 0), jnp.zeros_like(slope)
    change = jnp.maximum(lax.scan(improve, start, np.arange(solves) == 0)[0][1], least)
    excess = jnp.maximum(change / MOST_GROWTH, -change / MOST_SHRINKAGE).max()
    return change / jnp.maximum(excess, 1)
