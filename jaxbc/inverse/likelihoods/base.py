"""What the methods need of a kind of data: a ``Kind`` to describe them, and a ``Likelihood``. Nothing else tests which.

A likelihood predicts a table of cells, such as the bins of some histograms, and scores each against the data. It works
a block of cells at a time, so that memory stays bounded. Derivatives are automatic, unless it has faster ones.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import singledispatch
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jaxtyping import Bool, Float, Int

from jaxbc.errors import InputError
from jaxbc.forward.layout import Graph, Layout, Slots
from jaxbc.forward.split import copies
from jaxbc.inverse.prior import Motion, Steps
from jaxbc.model import Network, Passages, Status
from jaxbc.model.totals import Totals
from jaxbc.numerics import sharding
from jaxbc.numerics.arrays import Flag, Scalar, Tree, epsilon, pytree, root
from jaxbc.numerics.linalg import dot
from jaxbc.timelines.records import Doubts

Cells = Float[Array, "*cells"]
Block = Int[Array, ""] | int

DIRECTIONS_AT_ONCE = 2**19
"""Automatic Jacobians take as many directions at once as keep a tangent of the weight matrix within this size."""


@pytree
class Chain:
    """Likelihoods differentiate in log mu from slot ``first`` on, then in the log of each weight if ``edges``, and last
    in minus the log of any ``detection``."""

    graph: Graph
    mu: Float[Array, "n"]
    first: int = field(metadata={"static": True})
    edges: bool = field(metadata={"static": True})
    chosen: Int[Array, "k"] | None = None
    """The edges that ``score`` takes, if not all."""
    units: Float[Array, "k"] | None = None
    """What a unit step adds to each of their weights, in place of the weight itself, which may then be 0."""
    detection: Float[Array, "b"] | None = None
    """The chance that each sensor records a stay."""

    @property
    def free_edges(self) -> Int[Array, "k"] | slice:
        """An index for those whose weights are directions."""
        return slice(None if self.edges else 0) if self.chosen is None else self.chosen

    @property
    def edge_units(self) -> Float[Array, "k"]:
        """The derivative of each of those weights in its direction."""
        return self.graph.weights[self.free_edges] if self.units is None else self.units

    @property
    def directions(self) -> int:
        """How many there are."""
        return len(self.mu) - self.first + len(self.edge_units) + (self.detection is not None) * self.graph.sensors

    def moved(self, change: Float[Array, "p"]) -> "Chain":
        """The chain after a step in these directions, to first order."""
        by_mu, by_edge, by_sensor = jnp.split(change, np.cumsum([len(self.mu) - self.first, len(self.edge_units)]))
        graph = self.graph
        if self.edges:
            graph = graph.with_weights(jnp.asarray(graph.weights).at[self.free_edges].add(self.edge_units * by_edge))
        detection = None if self.detection is None else self.detection * (1 - by_sensor)
        return replace(self, graph=graph, mu=self.mu * (1 + jnp.pad(by_mu, (self.first, 0))), detection=detection)

    def recorded(self) -> tuple[Graph, Float[Array, "_"]]:
        """The graph and mu of the split walk, of which the log is a complete one."""
        if self.detection is None:
            return self.graph, self.mu
        graph = self.graph
        origin, part = copies(len(self.mu), np.arange(graph.sensors), self.detection)
        w = part[:, None] * (jnp.diag(graph.degree) - graph.laplacian())[origin][:, origin] * part
        reached = graph.reached[origin] & (w.sum(1) > 0)  # no walk enters the hidden copy of a sensor without edges
        return replace(graph, reached=reached, row=None, couplings=(w,), degree=w.sum(1)), self.mu[origin] * part


class Terms(NamedTuple):
    """Each cell's loss, and half its slope and half its expected curvature in the cell's prediction."""

    loss: Cells
    slope: Cells
    weight: Cells


class Score(NamedTuple):
    """The loss, the gradient of half of it and the Fisher matrix, in the directions of a ``Chain``."""

    loss: Scalar
    gradient: Float[Array, "p"]
    fisher: Float[Array, "p p"]


class Misfit(NamedTuple):
    """By source and target: the loss, its mean and variance by chance, and counts in impossible cells."""

    deviance: Float[Array, "b k"]
    mean: Float[Array, "b k"]
    variance: Float[Array, "b k"]
    impossible: Float[Array, "b k"]


class Cost(NamedTuple):
    """What the size of a fit follows from, beside the network."""

    steps: int = 1
    """The Jacobian costs about as much as that of passages with this many steps."""
    cells_held: int = 0
    """The cells of a Jacobian that is held whole."""
    matrices: int = 0
    """How many n by n matrices are held."""
    advice: str = "Use a part of the network."
    """For when those do not fit."""


@pytree
class Noise:
    """All that the bookkeeping of a fit needs to know of its data, so that every likelihood shares those programs."""

    plausible_loss: Scalar
    """No fit near the truth has a greater loss by chance. If the data ``may_scatter``, their degrees of freedom."""
    may_scatter: Flag | np.bool_
    """Whether a greater loss only widens the error bars, and is no misfit."""
    is_exact: bool = field(metadata={"static": True})


def most_trials() -> float:
    """The number of walks at which sampling noise sinks to rounding. Exact data count as this many."""
    return 0.25 / epsilon()


def square_terms(predicted: Cells, measured: Cells, precision: Float[Array, "..."]) -> Terms:
    """Weighted least squares: precision (predicted - measured)^2."""
    residual = predicted - measured
    return Terms(precision * residual**2, precision * residual, jnp.broadcast_to(precision, predicted.shape))


class Likelihood(ABC):
    """Subclasses are frozen dataclasses, registered as pytrees. They need ``of``, ``predict`` and ``terms``."""

    noise: Noise
    events: Scalar
    """About how many walks or excursions the data hold."""
    mesh: Mesh | None = None
    """The devices that share out the blocks."""

    @classmethod
    @abstractmethod
    def of(cls, data: Any, slots: Slots, matrix_free: bool) -> "Likelihood":
        """For data in these slots. If ``matrix_free``, ``score`` will not be called."""

    @staticmethod
    def cost(data: Any) -> Cost:
        """What a fit of these data takes."""
        return Cost()

    @abstractmethod
    def predict(self, chain: Chain, block: Block) -> Cells:
        """The cells of one block."""

    @abstractmethod
    def terms(self, cells: Cells, block: Block) -> Terms:
        """How well they match the data."""

    def misfit(self, chain: Chain) -> Misfit:
        """The loss of each ordered pair of sensors. By default the cells are (k, b, b) and their errors normal."""
        terms = self.terms(self.predict(chain, 0), 0)
        freedom = jnp.sum(terms.weight > 0, 0, float)
        return Misfit(terms.loss.sum(0), freedom, 2 * freedom, 0 * freedom)

    @property
    def blocks(self) -> int:
        """How many blocks the cells come in."""
        return 1

    def summed(self, add: Callable[[Self, Chain, Tree, Block], Tree], chain: Chain, zero: Tree) -> Tree:
        """The sum over the blocks of what ``add`` adds for each."""
        return sharding.summed(add, (self, chain), zero, self.blocks, self.mesh)

    def sharing(self, data: Any) -> "Likelihood":
        """The same likelihood, with the data's own arrays in place of any copy that a program has made of them."""
        return self

    def smooth(self) -> "Likelihood":
        """The same likelihood, with derivatives of every order."""
        return self

    def unscaled(self) -> "Likelihood":
        """The same likelihood with the counts as they were given, if a fit takes others."""
        return self

    def jacobian(self, chain: Chain) -> tuple[Cells, Float[Array, "p *cells"]]:
        """The cells of a likelihood that has one block, and their derivatives."""
        cells, linear = jax.linearize(lambda x: self.predict(chain.moved(x), 0), jnp.zeros(chain.directions))
        width = max(DIRECTIONS_AT_ONCE // max(len(chain.mu) ** 2, cells.size), 1)
        unit = jnp.eye(chain.directions)
        return cells, jax.vmap(linear)(unit) if width >= len(unit) else lax.map(linear, unit, batch_size=width)

    def score(self, chain: Chain) -> Score:
        """With J the Jacobian of the cells, the gradient is J' slope and the Fisher matrix J' diag(weight) J."""
        cells, jacobian = self.jacobian(chain)
        terms = self.terms(cells, 0)
        jacobian = jacobian.reshape(len(jacobian), -1)
        rows = jacobian * root(terms.weight).ravel()
        return Score(terms.loss.sum(), dot(jacobian, terms.slope.ravel()), dot(rows, rows.T))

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


@dataclass(frozen=True, eq=False)
class Kind(ABC):
    """A view of some data, which are a pytree. A subclass is registered with ``kind_of.register(DataClass)``."""

    data: Any

    LIKELIHOODS: ClassVar[Mapping[str, type[Likelihood]]]
    """By the ``stays`` that each assumes: "markov", and for a log also "any"."""
    MOTION: ClassVar[type[Motion]] = Steps
    DEFAULT_STAYS: ClassVar[str] = "markov"
    LEARNS_WEIGHTS: ClassVar[bool] = False
    """Whether the weights are taken as rough unless the caller says otherwise. Such data are ``Visits``, or like
    them, and outside ``jit`` they are averaged over the weights."""

    @property
    def is_log(self) -> bool:
        """Whether the data follow walks from one sensor to the next, and so have ``totals``."""
        return "any" in self.LIKELIHOODS

    @property
    def is_exact(self) -> bool:
        """Whether the data are probabilities, without noise."""
        return False

    @abstractmethod
    def in_slots(self, layout: Layout) -> Any:
        """The same data with padded sensors, at which nothing happened. Programs call the other methods on those."""

    @abstractmethod
    def sensor_stays(self) -> Float[Array, "b"]:
        """The mean stay at each sensor, which is its mu / deg, as far as the data show it without a fit."""

    def motion(self, graph: Graph) -> Motion:
        """How the walk moves."""
        return Steps()

    def totals(self) -> Totals:
        """The number of excursions and stays, and their durations."""
        return self.data.totals()

    def may_be_markov(self, slots: Slots) -> Bool[Array, ""] | bool:
        """False if it is plain without a fit that the stays have a memory."""
        return True

    def is_usable(self) -> Flag | np.bool_:
        """Whether an experiment could give these values."""
        return np.True_

    def require_matching(self, net: Network) -> None:
        """Refuse data that do not belong to this network."""
        return

    def require_usable(self) -> None:
        """Refuse concrete data that are not usable."""
        if not self.is_usable():
            raise InputError(Status.BAD_DATA.message)

    def require_likelihood(self) -> None:
        """Refuse data whose likelihood does not hold."""
        return

    def require_stays(self) -> None:
        """Refuse concrete data from which ``sensor_stays`` could only guess."""
        return

    def doubts(self) -> Doubts | None:
        """What was seen against the network or the data when they were read."""
        return None

    def most_walks(self) -> float:
        """The most trials of any one multinomial."""
        return 0

    def passages(self, method: str) -> Passages:
        """The data as first-passage histograms, for a method that needs them."""
        raise InputError(f"{method} needs first-passage histograms, which these data have not; use reconstruct")


@singledispatch
def kind_of(data: object) -> Kind:
    """The view of ``data`` for the methods."""
    raise InputError(
        f"data must be Passages, Sightings or Visits, not {type(data).__name__}; "
        "wrap an array with Passages.exact or Passages.from_counts"
    )


def require_pairs(net: Network, counts: Float[Array, "..."]) -> None:
    """Refuse a table that has not a row and a column for each sensor."""
    b = len(net.observed)
    if counts.shape[1:] != (b, b):
        raise InputError(f"the data have shape {counts.shape}, but {b} observed vertices need (steps, {b}, {b})")


class LogKind(Kind):
    """Data with ``counts`` of excursions, the numbers ``at_risk``, and the ``observed`` set that they were cut at."""

    def is_usable(self) -> Bool[Array, ""]:
        return self.data.is_valid() & (self.data.at_risk > 0).any()

    def most_walks(self) -> float:
        return np.max(np.asarray(self.data.at_risk))

    def require_observed(self, net: Network) -> None:
        """Refuse a log that was cut at other sensors."""
        if self.data.observed != tuple(net.observed.tolist()):
            raise InputError("the log was made for another observed set, or for the same set in another order")

    def require_matching(self, net: Network) -> None:
        require_pairs(net, self.data.counts)
        self.require_observed(net)
