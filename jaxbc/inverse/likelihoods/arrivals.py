"""The likelihoods of data in steps, which are multinomials over a (steps, b, b) table of arrival chances.

In first-passage histograms, each ordered pair of sensors is one multinomial over time. In a log, each source and step
is one, over where the excursions still under way end. None spans two columns of the table, and a block is some
of its columns.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from jaxbc.errors import InputError
from jaxbc.forward.layout import Layout, Slots
from jaxbc.forward.recursion import Recursion, block_width, transition
from jaxbc.inverse.likelihoods import base, goodness
from jaxbc.inverse.likelihoods.base import Block, Cells, Chain, Misfit, Terms, kind_of
from jaxbc.inverse.likelihoods.jacobian import Circle, Whitening, gradient_and_fisher, on_circle
from jaxbc.inverse.likelihoods.moments import MomentLikelihood
from jaxbc.model import Network, Passages, Sightings
from jaxbc.numerics.arrays import Scalar, epsilon, even_parts, padded, pytree, root, take_rows
from jaxbc.numerics.linalg import reciprocal_above

HISTORY_ENTRIES = 2**22
"""A fit by gradients alone keeps about this many entries of its history."""
FEWEST_COLUMNS = 8
"""Narrower blocks of a history do not fill a vector register."""
USUAL_STAY = 1.5
"""In steps, for a sensor whose own stays were not measured."""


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
class Arrivals(base.Likelihood):
    """A block's cells are its arrivals and, last on the multinomials' axis, the walks that did not arrive."""

    counts: Float[Array, "steps b b"]
    rest: Float[Array, "#steps #b b"]
    trials: Float[Array, "#steps #b b"]
    scale: Float[Array, "#steps #b b"]
    """What all three are multiplied by, so that no multinomial has more than ``most_trials``."""
    noise: base.Noise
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
        scale = base.most_trials() / (jnp.ones_like(trials) if is_exact else jnp.maximum(trials, base.most_trials()))
        rest = jnp.maximum(trials - counts.sum(int(cls.TO_SET), keepdims=True), 0)
        noise = base.Noise(goodness.plausible_deviance(counts, rest, scale=scale), np.False_, is_exact)
        width = history_width(slots, len(counts)) if matrix_free else slots.sensors
        return cls(counts, rest, trials, scale, noise, (trials * scale)[0].sum(), width)

    @staticmethod
    def cost(data: Passages | Sightings) -> base.Cost:
        return base.Cost(steps=data.steps)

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
        expected = trials * jnp.maximum(chance, 0) + goodness.pseudo_count(trials)
        return trials**2 / (expected + (trials * points.error) ** 2)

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
        terms = goodness.deviance_terms(cells, counts, trials)
        return terms._replace(weight=trials * reciprocal_above(cells, 8 * epsilon())) if self.is_planned else terms

    def transpose(self, chain: Chain, block: Block) -> tuple[Cells, Callable[[Cells], Float[Array, "k p"]]]:
        table, backwards = table_and_pullback(chain, self._recursion(chain, block), len(self.counts))
        cells, pull = jax.vjp(lambda values: self.cells(values * self._reversal(chain, block)), table)
        return cells, lambda weights: backwards(pull(weights)[0])

    def score(self, chain: Chain) -> base.Score:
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
        return base.Score(terms.loss.sum(), *gradient_and_fisher(points, jacobian, slope, whitening))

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


class _Backward(NamedTuple):
    adjoint: Float[Array, "n k"]
    by_vertex: Float[Array, "n k"]
    by_edge: Float[Array, "edges k"]


def table_and_pullback(
    chain: Chain, recursion: Recursion, steps: int
) -> tuple[Float[Array, "steps b k"], Callable[[Float[Array, "steps b k"]], Float[Array, "k p"]]]:
    """The table, and a function from a weight on each entry to the gradient of each column's weighted sum.

    With ``recursion.to_set``, the gradient includes that of the factor mu_i / mu_j which reverses the table.

    This is a backward recursion, for fits that cannot hold a Jacobian. Raising log mu at x changes P v by v - P v at x
    and nowhere else. Raising the log of a weight changes it at the two ends, by the drop of v along the edge. As
    diag(mu) P is symmetric, the adjoint follows the same recursion backwards. Automatic differentiation would transpose
    each gather from the neighbour tables into a scatter, which is far slower.
    """
    walk = recursion.walk
    tail, head = walk.row[chain.graph.ends].T

    def drops(values: Float[Array, "n k"]) -> Float[Array, "edges k"]:
        return take_rows(values, tail) - take_rows(values, head)

    def forwards(values: Float[Array, "n k"], _: None) -> tuple[Array, tuple[Array, Array]]:
        going_on, seen = recursion.advance(values)
        return going_on, (seen, values)

    def at_step(t: Int[Array, ""]) -> Float[Array, "n k"]:
        """Read in place. As an input of the scan, the history would be copied."""
        return lax.dynamic_index_in_dim(history, t, keepdims=False, allow_negative_indices=False)

    def backwards(state: _Backward, inputs: tuple[Array, Array]) -> tuple[_Backward, None]:
        source, t = inputs
        earlier = at_step(t)
        adjoint = recursion.advance(state.adjoint)[0]
        if walk.matrix is None:
            adjoint = adjoint.at[recursion.sources].add(source, mode="promise_in_bounds")
        else:  # the sensors come first, and this fuses with the rest of the step
            adjoint += padded(source, adjoint.shape)
        by_vertex = state.by_vertex + adjoint * (earlier - at_step(t + 1))
        by_edge = state.by_edge + drops(adjoint) * drops(earlier) if chain.edges else state.by_edge
        return _Backward(adjoint, by_vertex, by_edge), None

    table, history = lax.scan(forwards, recursion.start(), length=steps + 1)[1]
    table = table[:-1]

    def pull(weights: Float[Array, "steps b k"]) -> Float[Array, "k p"]:
        zero = jnp.zeros_like(history[0])
        edges = chain.edges * len(chain.graph.weights)
        start = _Backward(zero, zero, jnp.zeros((edges, zero.shape[1])))
        sources = weights / chain.mu[: recursion.sensors, None]
        last = lax.scan(backwards, start, (sources, jnp.arange(steps)), reverse=True)[0]
        gradient = chain.mu[chain.first :, None] * walk.at(last.by_vertex, slice(chain.first, None))
        if not chain.first:  # the history lacks the walks that stopped
            columns = jnp.arange(len(recursion.targets))
            stopped = jnp.sum(weights * table, 0)
            stopped = stopped.sum(0) if recursion.to_set else stopped[recursion.targets, columns]
            gradient = gradient.at[recursion.targets, columns].subtract(stopped)
        return jnp.concatenate([gradient, -chain.graph.weights[:edges, None] * last.by_edge]).T

    return table, pull


@pytree
class PassageLikelihood(Arrivals):
    """The cells of a pair are its steps, and then the walks that never arrived."""

    TO_SET = False

    @classmethod
    def of(cls, data: Passages, slots: Slots, matrix_free: bool) -> Self:
        return cls.from_counts(data.counts, data.walks[None], data.is_exact, slots, matrix_free)

    def sharing(self, data: Passages) -> Self:
        return replace(self, counts=jax.device_put(data.counts))

    def cells(self, table: Float[Array, "steps b k"]) -> Cells:
        return jnp.concatenate([table, 1 - sum_along(table, 0)])

    def whitening(self, points: Circle, table: Float[Array, "bins b b"]) -> Whitening:
        weight = self.weight(points, self.cells(table), self.trials * self.scale)
        return Whitening(jnp.moveaxis(root(weight), 0, -1))


def mean_stays(trials: Float[Array, "b"], stayed: Float[Array, "b"], fewest_left: float = 0.5) -> Float[Array, "b"]:
    """In steps a stay is geometric, with the mean trials / walks that left. If none left, half a walk counts."""
    left = jnp.maximum(trials - stayed, fewest_left)
    return jnp.where(trials > 0, jnp.maximum(trials / left, 1), USUAL_STAY)


@kind_of.register(Passages)
class PassageKind(base.Kind):
    """Histograms have one likelihood, and no totals."""

    LIKELIHOODS = {"markov": PassageLikelihood}

    @property
    def is_exact(self) -> bool:
        return self.data.is_exact

    def in_slots(self, layout: Layout) -> Passages:
        return replace(self.data, counts=layout.pairs(self.data.counts), walks=layout.pairs(self.data.walks))

    def sensor_stays(self) -> Float[Array, "b"]:
        stayed = jnp.diagonal(self.data.counts[0])
        return mean_stays(jnp.diagonal(self.data.walks), stayed, epsilon() if self.is_exact else 0.5)

    def is_usable(self) -> Bool[Array, ""]:
        return self.data.is_valid() & jnp.any(self.data.walks > 0)

    def require_matching(self, net: Network) -> None:
        base.require_pairs(net, self.data.counts)

    def require_usable(self) -> None:
        self.data.require_valid()
        if not np.any(np.asarray(self.data.walks) > 0):
            raise InputError("no pair was measured: all walks are 0")

    def require_likelihood(self) -> None:
        if not self.data.independent:
            raise InputError(
                "these histograms share their walks, so they have no likelihood and error bars would not hold; "
                "pass the Sightings"
            )

    def require_stays(self) -> None:
        if not np.diagonal(self.data.walks).all():
            raise InputError("without mu_observed, each sensor's pair with itself must be measured; or use reconstruct")

    def most_walks(self) -> float:
        return np.max(np.asarray(self.data.walks))

    def passages(self, method: str) -> Passages:
        return self.data


def _survival(table: Float[Array, "steps b k"]) -> Float[Array, "steps 1 k"]:
    """The chance that an excursion is still under way before each step."""
    ending = sum_along(table, 1)
    return jnp.maximum(1 - jnp.cumsum(ending, 0) + ending, 16 * epsilon())


@pytree
class SightingLikelihood(Arrivals):
    """A column is a source. Its cells at a step are the hazards of ending on each sensor, and then that of going on."""

    TO_SET = True

    @classmethod
    def of(cls, data: Sightings, slots: Slots, matrix_free: bool) -> Self:
        return cls.from_counts(data.counts.mT, data.at_risk[:, None], False, slots, matrix_free)

    def cells(self, table: Float[Array, "steps b k"]) -> Cells:
        """The hazard is q(t) / S(t - 1), where S is the chance of being still under way."""
        hazard = table / _survival(table)
        return jnp.concatenate([hazard, 1 - sum_along(hazard, 1)], 1)

    def _merged_trials(self, points: Circle) -> Float[Array, "bins 1 b"]:
        """An excursion that is cut short inside a bin counts for the share of the bin that it was followed."""
        cut_short = jnp.maximum(self.rest[:-1] - self.trials[1:], 0)  # between each step and the next
        steps_left = np.cumsum(points.membership[:, ::-1], 1)[:, ::-1] - 1
        unfollowed = points.membership * steps_left / points.membership.sum(1, keepdims=True)
        lost = jnp.tensordot(unfollowed[:, :-1].astype(cut_short.dtype), cut_short, 1, precision="highest")
        return (self.trials[points.first_steps] - lost) * self.scale[points.first_steps]

    def whitening(self, points: Circle, table: Float[Array, "bins b b"]) -> Whitening:
        """A hazard h = q / S changes by (dq - h dS) / S, where dS is the last row of dq summed over the earlier bins.

        That row is minus the sum of the others. So the same holds for going on, with h - 1 in place of h.
        """
        bins, b, _ = table.shape
        cells = self.cells(table)
        own = root(self.weight(points, cells, self._merged_trials(points))) / _survival(table)
        hazard = cells - (np.arange(b + 1) == b)[:, None]
        return Whitening(*(padded(jnp.moveaxis(x, 0, -1), (b + 1, b, bins + 1)) for x in (own, -own * hazard)))

    def by_pair(self, sums: Float[Array, "4 b+1 k"], targets: Int[Array, "k"]) -> Float[Array, "4 b k"]:
        """The excursions that go on are booked on their source's pair with itself, and are never impossible."""
        going_on = sums[:, -1:] * (jnp.arange(sums.shape[1] - 1)[:, None] == targets)
        return sums[:, :-1] + going_on * np.array([1, 1, 1, 0], sums.dtype)[:, None, None]


@kind_of.register(Sightings)
class SightingKind(base.LogKind):
    """A log in steps takes its likelihood by default."""

    LIKELIHOODS = {"markov": SightingLikelihood, "any": MomentLikelihood}

    def in_slots(self, layout: Layout) -> Sightings:
        sensors = tuple(range(layout.sensors))
        return Sightings(layout.pairs(self.data.counts), layout.by_sensor(self.data.at_risk), sensors)

    def sensor_stays(self) -> Float[Array, "b"]:
        return mean_stays(self.data.at_risk[0], jnp.diagonal(self.data.counts[0]))

    def passages(self, method: str) -> Passages:
        raise InputError(f"{method} needs first-passage histograms; pass log.to_passages(steps)")
