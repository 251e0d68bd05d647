"""What the likelihoods of data in steps share: both are multinomials over a (steps, b, b) table of arrival chances.

No multinomial spans two columns of the table, and a block is some of its columns.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxbc.forward.graph import Slots
from jaxbc.forward.recursion import Recursion, block_width
from jaxbc.forward.transition import transition
from jaxbc.inverse.likelihoods import adjoint, goodness
from jaxbc.inverse.likelihoods.base import (
    Block,
    Cells,
    Chain,
    Cost,
    Likelihood,
    Misfit,
    Noise,
    Score,
    Terms,
    deviance_terms,
    most_trials,
    pseudo_count,
)
from jaxbc.inverse.likelihoods.circle import Circle
from jaxbc.inverse.likelihoods.jacobian import Whitening, gradient_and_fisher, on_circle
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.numerics.arrays import Scalar, epsilon, even_parts
from jaxbc.numerics.host import padded
from jaxbc.numerics.linalg import reciprocal_above

HISTORY_ENTRIES = 2**22
"""A fit by gradients alone keeps about this many entries of its history."""
FEWEST_COLUMNS = 8
"""Narrower blocks of a history do not fill a vector register."""


def history_width(slots: Slots, steps: int) -> int:
    """The columns in a block, for a fit by gradients alone."""
    affordable = max(HISTORY_ENTRIES // (steps * slots.size), FEWEST_COLUMNS)
    _, width = even_parts(slots.sensors, min(block_width(slots.sparse), affordable))
    return width


def sum_along(table: Float[Array, "steps b k"], axis: int) -> Float[Array, "#steps #b k"]:
    """A sum over steps or rows as a product, which on several cores of a CPU can be many times faster."""
    ones = jnp.ones((1, table.shape[axis]))
    return jnp.einsum("ot,tbk->obk" if axis == 0 else "ob,tbk->tok", ones, table, precision="highest")


@dataclass(frozen=True, eq=False)
class Arrivals(Likelihood):
    """A block's cells are its arrivals and, last on the multinomials' axis, the walks that did not arrive."""

    counts: Float[Array, "steps b b"]
    rest: Float[Array, "#steps #b b"]
    trials: Float[Array, "#steps #b b"]
    scale: Float[Array, "#steps #b b"]
    """What all three are multiplied by, so that no multinomial has more than ``most_trials``."""
    noise: Noise
    events: Scalar
    width: int = field(metadata={"static": True})
    is_planned: bool = field(default=False, metadata={"static": True})
    """True for an experiment that has its trials and no counts yet. Only its Fisher matrix has a meaning."""
    mesh: Mesh | None = field(default=None, metadata={"static": True})

    TO_SET: ClassVar[bool]
    """Whether walks stop on any sensor. The multinomials then run over the rows of the table, and not over time."""

    @classmethod
    def from_counts(
        cls,
        counts: Float[Array, "steps b b"],
        trials: Float[Array, "#steps #b b"],
        is_exact: bool,
        slots: Slots,
        matrix_free: bool,
    ) -> Self:
        """From tables in slots."""
        scale = most_trials() / (jnp.ones_like(trials) if is_exact else jnp.maximum(trials, most_trials()))
        rest = jnp.maximum(trials - counts.sum(int(cls.TO_SET), keepdims=True), 0)
        noise = Noise(goodness.plausible_deviance(counts, rest, scale=scale), np.False_, is_exact)
        width = history_width(slots, len(counts)) if matrix_free else slots.sensors
        return cls(counts, rest, trials, scale, noise, (trials * scale)[0].sum(), width)

    @staticmethod
    def cost(data: Passages | Sightings) -> Cost:
        return Cost(steps=data.steps)

    @abstractmethod
    def cells(self, table: Float[Array, "steps b k"]) -> Cells:
        """The chances of the multinomials, from some columns of the table."""

    @abstractmethod
    def whitening(self, points: Circle, table: Float[Array, "bins b b"]) -> Whitening:
        """For the cells and their ``weight``, when steps are merged into bins."""

    def weight(self, points: Circle, chance: Cells, trials: Array) -> Cells:
        """The Fisher information trials / chance. The circle's own error must not pass for knowledge of a rare cell."""
        if self.is_planned:
            return trials * reciprocal_above(chance, 8 * epsilon())
        return trials**2 / (trials * jnp.maximum(chance, 0) + pseudo_count(trials) + (trials * points.error) ** 2)

    def unscaled(self) -> Self:
        return replace(self, scale=jnp.ones_like(self.scale))

    @property
    def blocks(self) -> int:
        return -(-self.counts.shape[2] // self.width)

    @property
    def rows(self) -> int:
        return self.width

    def _targets(self, block: Block) -> Int[Array, "k"]:
        """The last block may overlap the one before."""
        return jnp.minimum(block * self.width, self.counts.shape[2] - self.width) + jnp.arange(self.width)

    def data(self, block: Block) -> tuple[Cells, Float[Array, "#steps #b k"]]:
        """The counts of a block, and their trials. Columns that an earlier block had get none."""
        targets = self._targets(block)
        tables = self.counts, self.rest, self.trials, self.scale
        counts, rest, trials, scale = (lax.dynamic_slice_in_dim(x, targets[0], self.width, 2) for x in tables)
        scale *= targets >= block * self.width
        return jnp.concatenate([counts, rest], int(self.TO_SET)) * scale, trials * scale

    def _recursion(self, chain: Chain, block: Block) -> Recursion:
        return Recursion(transition(chain.graph, chain.mu), chain.graph.sensors, self._targets(block), self.TO_SET)

    def _reversal(self, chain: Chain, block: Block) -> Float[Array, "b k"] | int:
        """With ``TO_SET`` a column is a source: by reversibility, q(j -> i) = q(i -> j) mu_i / mu_j."""
        return chain.mu[: chain.graph.sensors, None] / chain.mu[self._targets(block)] if self.TO_SET else 1

    def predict(self, chain: Chain, block: Block) -> Cells:
        return self.cells(self._recursion(chain, block).arrivals(len(self.counts)) * self._reversal(chain, block))

    def terms(self, cells: Cells, block: Block) -> Terms:
        counts, trials = self.data(block)
        terms = deviance_terms(cells, counts, trials)
        return terms._replace(weight=trials * reciprocal_above(cells, 8 * epsilon())) if self.is_planned else terms

    def transpose(self, chain: Chain, block: Block) -> tuple[Cells, Callable[[Cells], Float[Array, "k p"]]]:
        table, backwards = adjoint.table_and_pullback(chain, self._recursion(chain, block), len(self.counts))
        cells, pull = jax.vjp(lambda values: self.cells(values * self._reversal(chain, block)), table)
        return cells, lambda weights: backwards(pull(weights)[0])

    def score(self, chain: Chain) -> Score:
        """The loss and its gradient count every step. The Fisher matrix merges late steps, which hardly changes it."""
        steps, b, _ = self.counts.shape
        points = Circle.of(steps, is_fine=self.noise.is_exact or self.is_planned)
        arrivals = self._recursion(chain, 0).arrivals_from_everywhere(steps)
        table = jnp.moveaxis(arrivals[:b], -1, 0) * self._reversal(chain, 0)
        cells, pull = jax.vjp(self.cells, table)
        terms = self.terms(cells, 0)
        slope = points.functional(jnp.moveaxis(pull(terms.slope)[0], 0, -1))
        slope = padded(slope, (b + self.TO_SET, b, points.size))  # the row for going on follows from the others
        jacobian = on_circle(points, chain, arrivals, self.TO_SET)
        whitening = self.whitening(points, points.merged(table))
        return Score(terms.loss.sum(), *gradient_and_fisher(points, jacobian, slope, whitening))

    def by_pair(self, sums: Float[Array, "4 #b+1 k"], targets: Int[Array, "k"]) -> Float[Array, "4 b k"]:
        """Book the fields of a ``Misfit``, summed over time, on the rows of the table."""
        return sums

    def misfit(self, chain: Chain) -> Misfit:
        b = chain.graph.sensors

        def add(self: Arrivals, chain: Chain, total: Float[Array, "4 b b"], block: Block) -> Array:
            cells = self.predict(chain, block)
            targets = self._targets(block)
            parts = goodness.count_misfit(cells, *self.data(block), self.terms(cells, block).loss)
            sums = self.by_pair(jnp.stack([part.sum(0) for part in parts]), targets)
            before = lax.dynamic_slice_in_dim(total, targets[0], self.width, 2)
            return lax.dynamic_update_slice_in_dim(total, before + sums, targets[0], 2)

        total = self.summed(add, chain, jnp.zeros((4, b, b)))
        misfit = Misfit(*(total.mT if self.TO_SET else total))
        return misfit._replace(impossible=misfit.impossible * (not self.noise.is_exact))
