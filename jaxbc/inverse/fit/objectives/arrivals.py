"""The likelihood of data counted in steps: passages and sightings.

Both are products of multinomials over a (steps, b, b) table of arrival chances. For passages, each ordered pair is
one multinomial over time. For sightings, each source and step is one over where the excursions still under way
end. Reversibility turns that table so that no multinomial spans two columns, and a block is some columns of either.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Float, Int

from jaxbc.forward.course import Course, block_width
from jaxbc.forward.transition import transition
from jaxbc.inverse.fit import goodness
from jaxbc.inverse.fit.chain import Chain
from jaxbc.inverse.fit.objectives import sensitivity, tangents
from jaxbc.inverse.fit.objectives.base import (
    Block,
    Cells,
    Misfit,
    Noise,
    Objective,
    Terms,
    deviance_terms,
    most_trials,
)
from jaxbc.model.graph import Layout
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.numerics.arrays import Scalar, epsilon, namespace, padded

JACOBIAN_ENTRIES = 2**18
"""A block's Jacobian has about this many entries, so that it stays in a CPU's cache."""
HISTORY_ENTRIES = 2**22
"""A block's history has about this many entries when the fit goes by gradients alone."""
FEWEST_COLUMNS = 8
"""Narrower blocks of a history do not fill a vector register."""


def column_width(layout: Layout, steps: int, directions: int | None) -> int:
    """The columns in a block: for a Jacobian in so many ``directions``, or else for gradients."""
    if directions is None:
        most = min(block_width(layout.sparse), max(HISTORY_ENTRIES // (steps * layout.size), FEWEST_COLUMNS))
    else:
        most = max(JACOBIAN_ENTRIES // (steps * layout.sensors * directions), 1)
    return -(-layout.sensors // -(-layout.sensors // most))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Arrivals(Objective):
    """A block's cells are its arrivals and, last on the multinomials' axis, the walks that did not arrive."""

    counts: Float[Array, "steps b b"]
    rest: Float[Array, "#steps #b b"]
    trials: Float[Array, "#steps #b b"]
    scale: Float[Array, "#steps #b b"]
    """What all three are multiplied by, so that no multinomial has more than ``most_trials``."""
    noise: Noise
    events: Scalar
    to_set: bool = field(metadata={"static": True})
    width: int = field(metadata={"static": True})
    rule: Callable[[Cells, Cells, Array], Terms] = field(default=deviance_terms, metadata={"static": True})
    mesh: Mesh | None = field(default=None, metadata={"static": True})
    pattern: tangents.Pattern | None = None
    """Set where the Jacobian comes by recursion."""

    @staticmethod
    def of(data: Passages | Sightings, layout: Layout, directions: int | None) -> "Arrivals":
        """Arrange the data in blocks, as ``column_width`` says."""
        xp, exact = namespace(data), isinstance(data, Passages) and data.is_exact
        counts = xp.asarray(layout.pairs(data.counts))
        if isinstance(data, Sightings):
            counts, trials, axis = counts.mT, xp.asarray(padded(data.at_risk, counts.shape[:2]))[:, None], 1
        else:
            trials, axis = xp.asarray(layout.pairs(data.walks))[None], 0
        scale = most_trials() / (xp.ones_like(trials) if exact else xp.maximum(trials, most_trials()))
        rest = xp.maximum(trials - counts.sum(axis, keepdims=True), 0)
        noise = Noise(goodness.plausible_deviance(counts, rest, scale=scale), np.False_, exact)
        events = (trials * scale)[0].sum()
        width = column_width(layout, data.steps, directions)
        pattern = None if directions is None else tangents.pattern(layout, data.steps)
        return Arrivals(counts, rest, trials, scale, noise, events, axis == 1, width, pattern=pattern)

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
        """The counts of a block, and their trials."""
        targets = self._targets(block)
        counts, rest, trials, scale = (
            lax.dynamic_slice_in_dim(x, targets[0], self.width, 2)
            for x in (self.counts, self.rest, self.trials, self.scale)
        )
        scale *= targets >= block * self.width
        return jnp.concatenate([counts, rest], int(self.to_set)) * scale, trials * scale

    def _course(self, chain: Chain, block: Block) -> Course:
        return Course(transition(chain.graph, chain.mu), chain.graph.sensors, self._targets(block), self.to_set)

    def _turn(self, chain: Chain, block: Block) -> Any:
        """The factor from the chance of going from row to column to that of going from column to row."""
        return chain.mu[: chain.graph.sensors, None] / chain.mu[self._targets(block)] if self.to_set else 1

    def _cells(self, table: Float[Array, "steps b k"]) -> Cells:
        if self.to_set:
            ending = _sum(table, 1)
            hazard = table / jnp.maximum(1 - jnp.cumsum(ending, 0) + ending, 16 * epsilon())
            return jnp.concatenate([hazard, 1 - _sum(hazard, 1)], 1)
        return jnp.concatenate([table, 1 - _sum(table, 0)])

    def predict(self, chain: Chain, block: Block) -> Cells:
        return self._cells(self._course(chain, block).arrivals(len(self.counts)) * self._turn(chain, block))

    def terms(self, cells: Cells, block: Block) -> Terms:
        return self.rule(cells, *self.data(block))

    def linearise(self, chain: Chain) -> Callable[[Block], tuple[Cells, Float[Array, "p *cells"]]]:
        if self.pattern is not None:
            return partial(self._by_recursion, chain, self.pattern)
        columns = sensitivity.jacobian(chain, len(self.counts), self.to_set)

        def on_block(block: Block) -> tuple[Cells, Float[Array, "p *cells"]]:
            table, slopes = columns(self._targets(block)[0], self.width)
            cells, linear = jax.linearize(self._cells, table)
            return cells, jax.vmap(linear)(slopes) if self.to_set else slopes

        return on_block

    def _by_recursion(self, chain: Chain, pattern: tangents.Pattern, block: Block) -> tuple[Cells, Array]:
        table, slopes = tangents.jacobian(chain, self._course(chain, block), pattern, len(self.counts))

        def cells(values: Float[Array, "steps b k"], change: Float[Array, "p"]) -> Cells:
            return self._cells(values * self._turn(chain.moved(change), block))

        if self.to_set:
            found, linear = jax.linearize(cells, table, jnp.zeros(chain.directions))
            return found, jax.vmap(linear)(slopes, jnp.eye(chain.directions))
        return self._cells(table), slopes

    @property
    def time_last(self) -> bool:
        return self.pattern is None

    def transpose(self, chain: Chain, block: Block) -> tuple[Cells, Callable[[Cells], Float[Array, "k p"]]]:
        table, backwards = sensitivity.adjoint(chain, self._course(chain, block), len(self.counts))
        cells, pull = jax.vjp(lambda values: self._cells(values * self._turn(chain, block)), table)
        return cells, lambda weights: backwards(pull(weights)[0])

    def misfit(self, chain: Chain) -> Misfit:
        b = chain.graph.sensors

        def add(self: Arrivals, chain: Chain, total: Float[Array, "4 b b"], block: Block) -> Array:
            cells, targets = self.predict(chain, block), self._targets(block)
            parts = goodness.count_misfit(cells, *self.data(block), self.terms(cells, block).loss)
            sums = jnp.concatenate([_sum(part, 0) for part in parts])
            if self.to_set:  # the rest of a source's excursions is booked on its pair with itself
                rest = sums[:, -1:] * (jnp.arange(b)[:, None] == targets)
                sums = sums[:, :-1] + rest * np.array([1, 1, 1, 0], rest.dtype)[:, None, None]
            before = lax.dynamic_slice_in_dim(total, targets[0], self.width, 2)
            return lax.dynamic_update_slice_in_dim(total, before + sums, targets[0], 2)

        total = self.summed(add, chain, jnp.zeros((4, b, b)))
        misfit = Misfit(*(total.mT if self.to_set else total))
        return misfit._replace(impossible=misfit.impossible * (not self.noise.is_exact))


def _sum(table: Float[Array, "steps b k"], axis: int) -> Float[Array, "#steps #b k"]:
    """A sum as a product, which on a CPU is many times faster along an outer axis."""
    ones = jnp.ones((1, table.shape[axis]))
    return jnp.einsum("ot,tbk->obk" if axis == 0 else "ob,tbk->tok", ones, table, precision="highest")
