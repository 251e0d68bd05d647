"""What the fit needs from a kind of data.

An objective predicts a table of cells and scores each against the data. It works a block of cells at a time, so that
memory stays bounded. Derivatives are automatic, unless an objective has faster ones of its own.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.fit.chain import Chain
from jaxbc.numerics import sharding
from jaxbc.numerics.arrays import Scalar, epsilon

Cells = Float[Array, "*cells"]
Block = Int[Array, ""] | int
Total = TypeVar("Total")

PSEUDO_COUNT = 0.01
"""Added to observed and expected counts alike, so that a cell of probability 0 has a finite loss."""
DIRECTIONS_AT_ONCE = 2**19
"""Automatic Jacobians take as many directions at once as keep a tangent of the weight matrix within this size."""


class Terms(NamedTuple):
    """Each cell's loss, and half its slope and half its expected curvature in the cell's prediction."""

    loss: Cells
    slope: Cells
    weight: Cells


class Misfit(NamedTuple):
    """By source and target: the loss, its mean and variance by chance, and counts in impossible cells."""

    deviance: Float[Array, "b k"]
    mean: Float[Array, "b k"]
    variance: Float[Array, "b k"]
    impossible: Float[Array, "b k"]


def most_trials() -> float:
    """The number of walks at which sampling noise sinks to rounding. Exact data count as this many."""
    return 0.25 / epsilon()


def deviance_terms(chance: Cells, counts: Cells, trials: Float[Array, "..."]) -> Terms:
    """The multinomial deviance, in a form without cancellation."""
    pseudo, expected = PSEUDO_COUNT + 8 * epsilon() * trials, trials * jnp.where(chance < 0, 0, chance)
    excess = (expected - counts) / (counts + pseudo)
    share = trials / (expected + pseudo)
    return Terms(2 * (counts + pseudo) * (excess - jnp.log1p(excess)), share * (expected - counts), share * trials)


def square_terms(mean: Cells, total: Cells, precision: Float[Array, "..."]) -> Terms:
    """Weighted least squares. ``total`` is the measured value times its precision."""
    residual = mean - total / jnp.where(precision > 0, precision, 1)
    return Terms(precision * residual**2, precision * residual, jnp.broadcast_to(precision, mean.shape))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Noise:
    """All that the bookkeeping of a fit needs to know of its data, so that every objective shares those programs."""

    plausible_loss: Scalar
    """No fit near the truth has a greater loss by chance. If the data ``may_scatter``, their degrees of freedom."""
    may_scatter: Bool[Any, ""]
    """Whether a greater loss only widens the error bars, and is no misfit."""
    is_exact: bool = field(metadata={"static": True})


class Objective(ABC):
    """Subclasses are frozen dataclasses, registered as pytrees."""

    noise: Noise
    events: Scalar
    """About how many walks or excursions the data hold."""
    mesh: Mesh | None = None
    """The devices that share out the blocks."""

    @property
    def blocks(self) -> int:
        """How many blocks the cells come in."""
        return 1

    def summed(self, add: Callable[[Self, Chain, Total, Block], Total], chain: Chain, zero: Total) -> Total:
        """The sum over the blocks of what ``add`` adds for each."""
        return sharding.summed(add, (self, chain), zero, self.blocks, self.mesh)

    @property
    def time_last(self) -> bool:
        """Whether the Jacobian lies in memory with the first axis of its cells last."""
        return True

    def smooth(self) -> "Objective":
        """The same objective, with derivatives of every order."""
        return self

    @abstractmethod
    def predict(self, chain: Chain, block: Block) -> Cells:
        """The cells of one block."""

    @abstractmethod
    def terms(self, cells: Cells, block: Block) -> Terms:
        """How well they match the data."""

    @abstractmethod
    def misfit(self, chain: Chain) -> Misfit:
        """The loss of each ordered pair of sensors, beside what chance would give."""

    def linearise(self, chain: Chain) -> Callable[[Block], tuple[Cells, Float[Array, "p *cells"]]]:
        """A function from a block to its cells and their Jacobian."""

        def on_block(block: Block) -> tuple[Cells, Float[Array, "p *cells"]]:
            cells, linear = jax.linearize(lambda x: self.predict(chain.moved(x), block), jnp.zeros(chain.directions))
            width = max(DIRECTIONS_AT_ONCE // max(len(chain.mu) ** 2, cells.size), 1)
            unit = jnp.eye(chain.directions)
            slopes = jax.vmap(linear)(unit) if width >= len(unit) else lax.map(linear, unit, batch_size=width)
            return cells, slopes

        return on_block

    def transpose(self, chain: Chain, block: Block) -> tuple[Cells, Callable[[Cells], Float[Array, "k p"]]]:
        """The cells, and a function from a weight on each to the gradient of their weighted sum.

        The gradient comes as k rows that sum to it, each from cells of its own. More rows make a sketch cheaper.
        """
        cells, pull = jax.vjp(lambda x: self.predict(chain.moved(x), block), jnp.zeros(chain.directions))
        return cells, lambda weights: pull(weights)[0][None]

    @property
    def rows(self) -> int:
        """The rows that ``transpose`` gives for each block."""
        return 1
