"""What a fit does not know, as one vector x without units, and the loss with its derivatives in x.

x holds theta = log(mu / deg) at the hidden slots. If mu at the sensors is not known exactly, their theta come before.
If the weights are not, the log of each one's factor comes after, over its share of the common spread. If reads
may be missed, minus the log of each sensor's detection comes last.
"""

from dataclasses import field, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int, Shaped

from jaxbc.forward.layout import Graph
from jaxbc.inverse.likelihoods.base import Block, Chain, Likelihood, Score
from jaxbc.numerics.arrays import Flag, Scalar, padded, pytree
from jaxbc.numerics.programs import branch, program
from jaxbc.numerics.store import jitted


class Measurements(NamedTuple):
    """How far log mu at each sensor is from its known value, and one over the variance of that."""

    residual: Float[Array, "b"]
    precision: Float[Array, "b"]


@pytree
class Unknowns:
    """How x makes a walk."""

    graph: Graph
    known: Float[Array, "b"] | None
    known_variance: Float[Array, "b"] | None = None
    """Of log mu, where the known values are measurements beside the data; None where they fix mu at the sensors."""
    least_variance: Scalar | float = 0.0
    """Added to that. An exact value is then held as firmly as all the data together could hold anything."""
    edge_scale: Float[Array, "edges"] | None = None
    """Each weight's spread over the common one; None if the weights are exact."""
    bounded: bool = field(default=True, metadata={"static": True})
    """Whether theta >= 0. A stay lasts at least a step, but has no least length in clock time."""
    detection: Float[Array, "b"] | None = None
    """The chance that each sensor records a stay, or NaN where that is fitted."""

    @property
    def first(self) -> int:
        """The first slot whose theta is in x."""
        return 0 if self.known is None or self.known_variance is not None else self.graph.sensors

    @property
    def hidden(self) -> slice:
        """The part of x for the hidden slots."""
        return slice(self.graph.sensors - self.first, len(self.graph.reached) - self.first)

    @property
    def edges(self) -> slice:
        """The part of x for the weights."""
        return slice(self.hidden.stop, self.hidden.stop + (0 if self.edge_scale is None else len(self.edge_scale)))

    @property
    def misses(self) -> slice:
        """The part of x for the detection."""
        return slice(self.edges.stop, self.edges.stop + (0 if self.detection is None else self.graph.sensors))

    @property
    def size(self) -> int:
        """The length of x."""
        return self.misses.stop

    @property
    def misses_reads(self) -> Flag | bool:
        """False too for a traced log that has turned out to be complete."""
        return self.detection is not None and jnp.any(self.detection != 1)

    @property
    def only_ratios(self) -> bool:
        """Whether nothing but the given weights fixes the common factor of mu and w."""
        return self.known is None and self.edge_scale is not None

    def join(
        self, sensors: ArrayLike, hidden: ArrayLike, edges: ArrayLike, misses: ArrayLike = False
    ) -> Shaped[Array, "p"]:
        """A vector like x from its parts. A scalar stands for all of its part."""
        bounds = (0, self.hidden.start, self.hidden.stop, self.edges.stop, self.size)
        parts = zip((sensors, hidden, edges, misses), np.diff(bounds), strict=True)
        return jnp.concatenate([jnp.broadcast_to(part, (size,)) for part, size in parts if size])

    def active(self) -> Bool[Array, "p"]:
        """Where the data can speak. The rest of x is padding or out of reach, and stays at 0."""
        linked = self.graph.reached & (self.graph.degree > 0)
        b = self.graph.sensors
        may_miss = self.detection is not None and jnp.isnan(self.detection) & linked[:b]
        return self.join(linked[:b], linked[b:], self.edge_scale is not None and self.edge_scale > 0, may_miss)

    def exact_sensors(self) -> Bool[Array, "n"]:
        """The slots whose mu was given exactly."""
        exact = self.known is not None and (self.known_variance is None or self.known_variance == 0)
        return jnp.pad(jnp.broadcast_to(exact, self.graph.sensors), (0, len(self.graph.unknown)))

    def floor(self) -> Float[Array, "p"]:
        """The lower bound on x."""
        is_bounded = self.active() & self.join(self.bounded, self.bounded, False, True)
        return jnp.where(is_bounded, 0.0, -jnp.inf).astype(float)

    def slots(self) -> Int[Array, "p"]:
        """The vertex at which each unknown lies. A weight lies at its first end."""
        slot = np.arange(len(self.graph.reached))
        b = self.graph.sensors
        return self.join(slot[:b], slot[b:], self.graph.ends[:, 0])

    def theta(self, x: Float[Array, "p"]) -> Float[Array, "n"]:
        """log(mu / deg) at every slot."""
        if self.known is None or not self.first:
            return x[: self.hidden.stop]
        return jnp.concatenate([log_ratios(self.graph, self.known, self.bounded), x[self.hidden]])

    def chain(self, x: Float[Array, "p"]) -> Chain:
        """The walk at x, and what the sensors record of it."""
        detection = None if self.detection is None else jnp.nan_to_num(self.detection, nan=1) * jnp.exp(-x[self.misses])
        return replace(self.walk(x), detection=detection)

    def walk(self, x: Float[Array, "p"]) -> Chain:
        """The walk at x. Any mu serves at a vertex without edges."""
        graph = self.graph
        first = self.first
        if self.edge_scale is not None:
            graph = graph.with_weights(graph.weights * jnp.exp(self.edge_scale * x[self.edges]))
        mu = graph.divisor[first:] * jnp.exp(x[: self.hidden.stop])
        if first and self.known is not None:
            mu = jnp.concatenate([self.known, mu])
        return Chain(graph, mu, first, self.edge_scale is not None)

    def pull(self, chain: Chain, gradient: Float[Array, "*rows p"]) -> Float[Array, "*rows p"]:
        """From a gradient in the chain's directions to one in x. At a fixed theta, a weight raises mu at its ends."""
        if self.detection is not None:
            gradient = gradient.at[..., self.misses].multiply(self.active()[self.misses])
        if self.edge_scale is None:
            return gradient
        graph = chain.graph
        by_mu = gradient[..., : self.hidden.stop]
        by_degree = by_mu / graph.divisor
        tail, head = graph.ends[chain.free_edges].T
        at_ends = chain.edge_units * (by_degree[..., tail] + by_degree[..., head])
        by_edge = self.edge_scale * (gradient[..., self.edges] + at_ends)
        return jnp.concatenate([by_mu, by_edge, gradient[..., self.misses]], -1)

    def push(self, chain: Chain, change: Float[Array, "k p"]) -> Float[Array, "k n"]:
        """The change in log mu that each change in x makes."""
        direct = jnp.pad(change[:, : self.hidden.stop], ((0, 0), (self.first, 0)))
        graph = chain.graph
        if self.edge_scale is None:
            return direct
        by_edge = (chain.edge_units * self.edge_scale * change[:, self.edges]).T
        by_vertex = sum(jax.ops.segment_sum(by_edge, end, len(chain.mu)) for end in graph.ends[chain.free_edges].T)
        return direct + jnp.transpose(by_vertex) / graph.divisor

    def measurements(self, chain: Chain) -> Measurements | None:
        """The known values, if they are measurements beside the data."""
        if self.known is None or self.known_variance is None:
            return None
        b = len(self.known)
        precision = jnp.where(self.graph.degree[:b] > 0, 1 / (self.known_variance + self.least_variance), 0)
        return Measurements(jnp.log(chain.mu[:b] / self.known), precision)


def log_ratios(graph: Graph, known: Float[Array, "b"], bounded: bool = True) -> Float[Array, "b"]:
    """log(mu / deg) at the sensors; 0 at one without edges."""
    degree = graph.degree[: graph.sensors]
    theta = jnp.log(jnp.where(degree > 0, known, 1) / jnp.where(degree > 0, degree, 1))
    return jnp.where(theta < 0, 0, theta) if bounded else theta


def typical_theta(graph: Graph, known: Float[Array, "b"]) -> Float[Array, ""]:
    """The mean of log(mu / deg) over the sensors that have an edge."""
    theta = log_ratios(graph, known)
    return theta.sum() / jnp.maximum(jnp.sum(graph.degree[: graph.sensors] > 0), 1).astype(theta.dtype)


def theta_at(graph: Graph, mu: Float[Array, "n"]) -> Float[Array, "n"]:
    """log(mu / deg), and 0 at a slot without edges."""
    return jnp.log(mu / jnp.where(graph.degree > 0, graph.degree, mu))


class Point(NamedTuple):
    """The loss at x, which is twice the negative log likelihood up to a constant, and the gradient of half of it."""

    x: Float[Array, "p"]
    loss: Scalar
    gradient: Float[Array, "p"]


@program("may_branch")
def point_and_fisher(
    unknowns: Unknowns, likelihood: Likelihood, x: Float[Array, "p"], may_branch: bool = True
) -> tuple[Point, Float[Array, "p p"]]:
    """The loss, its gradient and the Fisher matrix. If it ``may_branch``, a complete log skips the split walk."""
    chain = unknowns.chain(x)

    def without_misses() -> Score:  # up to four times as fast
        score = likelihood.score(replace(chain, detection=None))
        return jax.tree.map(lambda part: padded(part, x.shape * part.ndim), score)

    loss, gradient, fisher = branch(
        not may_branch or unknowns.misses_reads, lambda: likelihood.score(chain), without_misses
    )
    if (measured := unknowns.measurements(chain)) is not None:
        fisher += jnp.diag(jnp.pad(measured.precision, (0, len(x) - len(measured.precision))))
    return _point(unknowns, chain, x, loss, gradient), unknowns.pull(chain, unknowns.pull(chain, fisher).T)


@jitted()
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


def guess(graph: Graph, known: Float[Array, "b"]) -> Float[Array, "n"]:
    """mu without data: deg times the sensors' geometric mean of mu / deg, and NaN at a hidden vertex without edges."""
    degree = graph.degree[graph.sensors :]
    return jnp.concatenate([known, jnp.where(degree > 0, degree * jnp.exp(typical_theta(graph, known)), np.nan)])
