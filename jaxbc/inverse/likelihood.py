"""The likelihood of passages and of sightings, as a function of theta = log(mu / deg) at the unknown vertices.

Both are products of multinomials over a (steps, b, b) table of arrival chances. For passages, each ordered pair is
one multinomial over time. For sightings, each source and step is one over where the excursions still under way
end. Reversibility turns the table of sightings so that no multinomial spans two columns, and so either kind is
worked through a block of columns at a time.
"""

from dataclasses import dataclass, field
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbc.forward.passage import Course
from jaxbc.forward.transition import Transition, transition
from jaxbc.inverse.outcome import on_vertices
from jaxbc.model.arrays import epsilon
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings

Cells = tuple[Annotated[Array, "steps b k"], Annotated[Array, "#steps #b k"]]
"""A value for each arrival, and one for the rest of each multinomial: the walks that have not arrived."""


class Block(NamedTuple):
    """The data of some columns. Columns that only pad the last block have no trials."""

    targets: Annotated[Array, "k"]
    counts: Cells
    trials: Annotated[Array, "#steps #b k"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Likelihood:
    """A problem ready to fit. ``blocks`` has a leading axis over blocks."""

    net: Network
    known: Annotated[Array, "b"]
    blocks: Block
    to_set: bool = field(metadata={"static": True})
    is_exact: bool = field(metadata={"static": True})

    @property
    def steps(self) -> int:
        """The horizon."""
        return self.blocks.counts[0].shape[1]

    def mu(self, theta: Annotated[Array, "m"]) -> Annotated[Array, "n"]:
        """mu at every vertex."""
        return mu_from(self.net, self.known, theta)

    def walk(self, theta: Annotated[Array, "m"]) -> Transition:
        """The transition operator."""
        return transition(self.net, self.mu(theta))

    def course(self, walk: Transition, block: Block) -> Course:
        """The recursion that fills the columns of ``block``."""
        return Course(walk, walk.row[self.net.observed], block.targets, self.to_set)

    def chances(self, table: Annotated[Array, "steps b k"], block: Block) -> Cells:
        """The multinomial probabilities that a table of arrival chances gives."""
        if not self.to_set:
            return table, 1 - _sum(table, 0)
        table = table * (self.known[:, None] / self.known[block.targets])
        ending = _sum(table, 1)
        hazard = table / jnp.maximum(1 - jnp.cumsum(ending, 0) + ending, 16 * epsilon())
        return hazard, 1 - _sum(hazard, 1)

    def dispersion(self, deviance: Annotated[Array, ""]) -> Annotated[Array, ""]:
        """By how much the deviance exceeds all that chance could give; 1 for any fit that is near the truth.

        Dividing by it lets the prior steady the first steps, and widens the error bars of a fit that stays poor.
        """
        typical = sum(jnp.where(c > 1, 1.2, 8 * c).sum() for c in self.blocks.counts)
        return jnp.maximum(deviance / (1.5 * typical + 30), 1)


def _sum(table: Annotated[Array, "steps b k"], axis: int) -> Annotated[Array, "#steps #b k"]:
    """A sum as a product, which on a CPU is many times faster along an outer axis."""
    ones = jnp.ones((1, table.shape[axis]))
    return jnp.einsum("ot,tbk->obk" if axis == 0 else "ob,tbk->tok", ones, table, precision="highest")


def mu_from(net: Network, known: Annotated[Array, "b"], theta: Annotated[Array, "m"]) -> Annotated[Array, "n"]:
    """mu at every vertex. Any feasible value serves where no walk goes."""
    degree, structure = net.degree, net.structure
    return on_vertices(net, known, degree[structure.unknown] * jnp.exp(theta), degree[structure.unreachable] + 1)


def most_trials() -> float:
    """The number of walks at which sampling noise sinks to rounding. Exact data count as this many."""
    return 0.25 / epsilon()


def likelihood(net: Network, known: Annotated[Array, "b"], data: Passages | Sightings, width: int) -> Likelihood:
    """Arrange the data in even blocks of at most ``width`` columns."""
    exact = isinstance(data, Passages) and data.is_exact
    if isinstance(data, Sightings):
        counts, trials, axis = data.counts.mT, data.at_risk[:, None], 1
    else:
        counts, trials, axis = data.counts, data.walks[None], 0
    scale = most_trials() if exact else most_trials() / jnp.maximum(trials, most_trials())
    rest = jnp.maximum(trials - counts.sum(axis, keepdims=True), 0)
    b = len(known)
    count = -(-b // max(width, 1))
    columns = np.arange(count * -(-b // count)).reshape(count, -1)

    def split(x: Annotated[Array, "_ _ b"]) -> Annotated[Array, "blocks _ _ k"]:
        padded = jnp.pad(x * scale, ((0, 0), (0, 0), (0, columns.size - b)))
        return jnp.moveaxis(padded.reshape(*x.shape[:2], *columns.shape), 2, 0)

    blocks = Block(jnp.asarray(np.minimum(columns, b - 1)), (split(counts), split(rest)), split(trials))
    return Likelihood(net, known, blocks, axis == 1, exact)


class Terms(NamedTuple):
    """Each cell's loss, and half its slope and half its expected curvature in the cell's probability."""

    loss: Annotated[Array, "..."]
    slope: Annotated[Array, "..."]
    weight: Annotated[Array, "..."]


PSEUDO_COUNT = 0.01
"""Added to observed and expected counts alike, so that a cell of probability 0 has a finite loss."""


def deviance_terms(chance: Annotated[Array, "..."], counts: Annotated[Array, "..."], trials: Array) -> Terms:
    """The multinomial deviance, in a form without cancellation."""
    pseudo, expected = PSEUDO_COUNT + 8 * epsilon() * trials, trials * jnp.maximum(chance, 0)
    excess = (expected - counts) / (counts + pseudo)
    share = trials / (expected + pseudo)
    return Terms(2 * (counts + pseudo) * (excess - jnp.log1p(excess)), share * (expected - counts), share * trials)
