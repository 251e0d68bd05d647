"""All that a fit is given, and the objective that follows: half the loss over its dispersion, plus the prior."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.fit.objectives.base import Misfit, Noise, Objective
from jaxbc.inverse.fit.prior import Belief, Hypotheses, Prior, believe, learn, stay_hypotheses, vertex_hypotheses
from jaxbc.inverse.fit.unknowns import Unknowns
from jaxbc.inverse.symmetry import Classes
from jaxbc.numerics.arrays import Scalar
from jaxbc.numerics.programs import program

SENSOR_SPREAD = 3.0
"""The prior on theta at a sensor, which the data show directly. It only keeps a silent sensor finite."""


class Budget(NamedTuple):
    """How long a search may go on."""

    iterations: Int[Array, ""]
    """For each start."""
    if_stuck: Int[Array, ""]
    if_doubtful: Int[Array, ""]
    """Further starts: for a fit that does not explain the data, and for one that may have a rival."""
    whole: Int[Array, ""]
    """After this many, starts are drawn anew only where the fit is poor."""


class Beliefs(NamedTuple):
    """All that is learnt beside x."""

    vertices: Belief
    edges: Belief | None
    plausible_loss: Scalar

    def dispersion(self, loss: Scalar) -> Scalar:
        """By how much the loss exceeds all that chance could give; 1 for any fit of a true model near the truth.

        Dividing by it lets the prior steady the first steps, and widens the error bars of a fit that stays poor.
        """
        return jnp.maximum(loss / self.plausible_loss, 1)


class Point(NamedTuple):
    """The loss at x, and the gradient of half of it."""

    x: Float[Array, "p"]
    loss: Scalar
    gradient: Float[Array, "p"]


class Density(NamedTuple):
    """The prior on x."""

    centre: Float[Array, "p"]
    precision: Float[Array, "p"]

    def penalty(self, x: Float[Array, "p"]) -> Float[Array, "p"]:
        """Each unknown's share of minus the log density."""
        return self.precision * (x - self.centre) ** 2 / 2


class Local(NamedTuple):
    """The objective at a point, apart from the curvature of the loss."""

    slope: Float[Array, "p"]
    precision: Float[Array, "p"]
    dispersion: Scalar
    room: Float[Array, "p"]
    """How far each unknown is above its bound."""

    @property
    def held(self) -> Bool[Array, "p"]:
        """The unknowns that press against their bound."""
        return (self.room <= 0) & (self.slope > 0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays alone, so that one compiled program serves every problem of the same shape."""

    unknowns: Unknowns
    objective: Objective
    noise: Noise
    prior: Prior
    typical: Scalar | None
    """In clock time, the log of the mean hidden stay; the sensors' own say nothing of it."""
    edge_hypotheses: Hypotheses | None
    start: Float[Array, "p"]
    """NaN where the prior is to decide."""
    lookalikes: Classes
    budget: Budget
    patches: Int[Array, "patches size"] | None
    """The blocks of a sketched curvature; None for a dense one."""
    windows: Int[Array, "windows size"] | None
    """Where the variances come from, if there are several patches."""
    status: Int[Array, ""]
    """The verdict on the input."""

    @property
    def pairs(self) -> Int[Array, ""]:
        """The number of ordered pairs of sensors, without padding."""
        return jnp.sum(self.unknowns.graph.reached[: self.unknowns.graph.sensors]) ** 2

    def outline(self) -> "Problem":
        """Without the cells, if the curvature is dense. Bookkeeping then compiles once for all data of a size."""
        absent: Any = None
        return replace(self, objective=absent) if self.patches is None else self

    def _vertex_hypotheses(self, x: Float[Array, "p"]) -> Hypotheses:
        if self.typical is not None:
            return stay_hypotheses(self.prior, self.typical)
        graph = self.unknowns.graph
        return vertex_hypotheses(self.prior, self.unknowns.theta(x)[: graph.sensors], graph.degree[: graph.sensors] > 0)

    def first_beliefs(self) -> Beliefs:
        """From the sensors alone."""
        edges = None if self.edge_hypotheses is None else believe(self.edge_hypotheses)
        return Beliefs(believe(self._vertex_hypotheses(self.start)), edges, self.noise.plausible_loss)

    def learnt(self, beliefs: Beliefs, x: Float[Array, "p"], mean: Float[Array, "p"], covariance: Array) -> Beliefs:
        """From the posterior under ``beliefs``. ``covariance`` is a matrix, or the variances alone."""

        def group(hypotheses: Hypotheses, belief: Belief, part: slice) -> Belief:
            own = covariance[(part,) * covariance.ndim]
            return learn(hypotheses, belief, mean[part], own, self.unknowns.active()[part])

        vertices, edges = group(self._vertex_hypotheses(x), beliefs.vertices, self.unknowns.hidden), beliefs.edges
        if self.edge_hypotheses is not None and edges is not None:
            edges = group(self.edge_hypotheses, edges, self.unknowns.edges)
        variance = jnp.diagonal(covariance) if covariance.ndim == 2 else covariance
        fitted = jnp.sum(1 - variance * self.density(beliefs).precision)
        return Beliefs(vertices, edges, jnp.maximum(self.noise.plausible_loss - self.noise.may_scatter * fitted, 1))

    def density(self, beliefs: Beliefs, spread: Any = None) -> Density:
        """The prior on x, with another ``spread`` at the hidden vertices if one is given."""
        vertices, edges = beliefs.vertices, beliefs.edges or beliefs.vertices
        centre = self.unknowns.join(vertices.centre, vertices.centre, edges.centre)
        spreads = self.unknowns.join(SENSOR_SPREAD, vertices.spread if spread is None else spread, edges.spread)
        return Density(jnp.where(self.unknowns.active(), centre, 0), spreads**-2)

    def local(self, point: Point, beliefs: Beliefs) -> Local:
        """The objective at ``point``."""
        dispersion, density = beliefs.dispersion(point.loss), self.density(beliefs)
        slope = point.gradient / dispersion + density.precision * (point.x - density.centre)
        return Local(slope, density.precision, dispersion, point.x - self.unknowns.floor())

    @program()
    def misfit(self, x: Float[Array, "p"]) -> Misfit:
        """The loss by pair. A known mu that is a measurement is booked on its sensor's pair with itself."""
        chain = self.unknowns.chain(x)
        misfit, anchors = self.objective.misfit(chain), self.unknowns.anchors(chain)
        if anchors is None:
            return misfit
        miss, precision = anchors
        own = np.eye(len(miss), dtype=miss.dtype) * (precision > 0)
        return Misfit(
            misfit.deviance + own * precision * miss**2, misfit.mean + own, misfit.variance + 2 * own, misfit.impossible
        )


def advantage(density: Density, old: Point, new: Point, dispersion: Scalar) -> Scalar:
    """By how much ``new`` lowers the objective; infinite if ``old`` is blank."""
    drop = (old.loss - new.loss) / (2 * dispersion) + jnp.sum(density.penalty(old.x) - density.penalty(new.x))
    return jnp.where(jnp.isinf(old.loss), jnp.inf, drop)
