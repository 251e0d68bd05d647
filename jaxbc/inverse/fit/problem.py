"""All that a fit is given, and the objective that follows: half the loss over its dispersion, plus the prior."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.likelihoods.base import Likelihood, Misfit, Noise
from jaxbc.inverse.motion import Motion
from jaxbc.inverse.prior import BELIEFS, GroupPrior, Hypotheses, Prior, average, learn
from jaxbc.inverse.scoring import Point
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.numerics.arrays import Flag, Scalar
from jaxbc.numerics.programs import program
from jaxbc.numerics.sharding import block_mesh, replicated


class Budget(NamedTuple):
    """How long a search may go on."""

    iterations: Int[Array, ""]
    """For each start."""
    if_stuck: Int[Array, ""]
    """Further starts for a fit that does not explain the data."""
    if_passing: Int[Array, ""]
    """Further starts for one that does, but may have a rival."""
    from_afar: Int[Array, ""]
    """Those that a fit needs from afar, however well it explains the data. With fewer it resolves nothing."""


class Hyperparameters(NamedTuple):
    """All that is learnt beside x."""

    vertices: GroupPrior
    edges: GroupPrior | None
    plausible_loss: Scalar

    def dispersion(self, loss: Scalar) -> Scalar:
        """By how much the loss exceeds all that chance could give; 1 for any fit of a true model near the truth.

        Dividing by it lets the prior steady the first steps, and widens the error bars of a fit that stays poor.
        """
        return jnp.maximum(loss / self.plausible_loss, 1)


class Quadratic(NamedTuple):
    """The objective around a point, apart from the Fisher matrix."""

    slope: Float[Array, "p"]
    precision: Float[Array, "p"]
    dispersion: Scalar
    room: Float[Array, "p"]
    """How far each unknown is above its bound."""

    @property
    def held(self) -> Bool[Array, "p"]:
        """The unknowns that press against their bound."""
        return (self.room <= 0) & (self.slope > 0)


class Objective(NamedTuple):
    """loss(x) / (2 dispersion) + sum of precision (x - centre)^2 / 2, for x >= floor."""

    centre: Float[Array, "p"]
    precision: Float[Array, "p"]
    floor: Float[Array, "p"]
    hyperparameters: Hyperparameters

    def penalty(self, x: Float[Array, "p"]) -> Float[Array, "p"]:
        """Each unknown's share of minus the log of the prior."""
        return self.precision * (x - self.centre) ** 2 / 2

    def value(self, point: Point) -> Scalar:
        """It is never negative, and NaN if the point has no loss yet."""
        return point.loss / (2 * self.hyperparameters.dispersion(point.loss)) + jnp.sum(self.penalty(point.x))

    def reduction(self, old: Point, new: Point, loss: Scalar) -> Scalar:
        """By how much ``new`` is better, at the dispersion of ``loss``. It is infinite if ``old`` has no loss yet."""
        by_data = (old.loss - new.loss) / (2 * self.hyperparameters.dispersion(loss))
        by_prior = jnp.sum(self.penalty(old.x) - self.penalty(new.x))
        return jnp.where(jnp.isinf(old.loss), jnp.inf, by_data + by_prior)

    def around(self, point: Point) -> Quadratic:
        """The expansion at ``point``."""
        dispersion = self.hyperparameters.dispersion(point.loss)
        slope = point.gradient / dispersion + self.precision * (point.x - self.centre)
        return Quadratic(slope, self.precision, dispersion, point.x - self.floor)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Problem:
    """Arrays alone, so that one compiled program serves every problem of the same shape."""

    unknowns: Unknowns
    likelihood: Likelihood
    noise: Noise
    motion: Motion
    prior: Prior
    edge_hypotheses: Hypotheses | None
    start: Float[Array, "p"]
    """NaN where the prior is to decide."""
    lookalikes: Lookalikes
    budget: Budget
    status: Int[Array, ""]
    """The verdict on the input."""

    @property
    def pairs(self) -> Int[Array, ""]:
        """The number of ordered pairs of sensors, without padding."""
        return jnp.sum(self.unknowns.graph.reached[: self.unknowns.graph.sensors]) ** 2

    @property
    def has_lone_sensor(self) -> Flag:
        """Whether one sensor sees more than a few hidden vertices."""
        return (self.pairs == 1) & (self.budget.from_afar > 0)

    def without_data(self) -> "Problem":
        """For bookkeeping, which then compiles once for all data on networks of a size."""
        absent: Any = None
        return replace(self, likelihood=absent)

    def on_all_devices(self) -> "Problem":
        """A concrete problem, with its blocks of cells shared out among this process's devices."""
        if (mesh := block_mesh(self.likelihood.blocks)) is None:
            return self
        return replicated(replace(self, likelihood=replace(self.likelihood, mesh=mesh)), mesh)  # type: ignore[type-var]

    def smooth(self) -> "Problem":
        """The same problem, with derivatives of every order."""
        return replace(self, likelihood=self.likelihood.smooth())

    def _vertex_hypotheses(self, x: Float[Array, "p"]) -> Hypotheses:
        graph = self.unknowns.graph
        b = graph.sensors
        return self.motion.hypotheses(self.prior, self.unknowns.theta(x)[:b], graph.degree[:b] > 0)

    def objective(self, hyperparameters: Hyperparameters, spread: Scalar | None = None) -> Objective:
        """Under these hyperparameters, with another ``spread`` at the hidden vertices if one is given."""
        vertices = hyperparameters.vertices
        edges = hyperparameters.edges or vertices
        centre = self.unknowns.join(vertices.centre, vertices.centre, edges.centre)
        spreads = self.unknowns.join(BELIEFS.sensor_spread, vertices.spread if spread is None else spread, edges.spread)
        centre = jnp.where(self.unknowns.active(), centre, 0)
        return Objective(centre, spreads**-2, self.unknowns.floor(), hyperparameters)

    def first_objective(self) -> Objective:
        """With the prior that the sensors alone suggest."""
        edges = None if self.edge_hypotheses is None else average(self.edge_hypotheses)
        vertices = average(self._vertex_hypotheses(self.start))
        return self.objective(Hyperparameters(vertices, edges, self.noise.plausible_loss))

    def learnt(
        self, objective: Objective, x: Float[Array, "p"], mean: Float[Array, "p"], covariance: Array
    ) -> Hyperparameters:
        """From the posterior under ``objective``. ``covariance`` is a matrix, or the variances alone."""

        def group(hypotheses: Hypotheses, in_use: GroupPrior, part: slice) -> GroupPrior:
            own = covariance[(part,) * covariance.ndim]
            return learn(hypotheses, in_use, mean[part], own, self.unknowns.active()[part])

        vertices = group(self._vertex_hypotheses(x), objective.hyperparameters.vertices, self.unknowns.hidden)
        edges = objective.hyperparameters.edges
        if self.edge_hypotheses is not None and edges is not None:
            edges = group(self.edge_hypotheses, edges, self.unknowns.edges)
        fitted = self.effective_parameters(variances(covariance), objective)
        plausible_loss = jnp.maximum(self.noise.plausible_loss - self.noise.may_scatter * fitted, 1)
        return Hyperparameters(vertices, edges, plausible_loss)

    def effective_parameters(self, variance: Float[Array, "p"], objective: Objective) -> Scalar:
        """How many unknowns the data determine: the sum of 1 - posterior variance / prior variance."""
        return jnp.sum(self.unknowns.active() * jnp.clip(1 - variance * objective.precision, 0, 1))

    @program()
    def misfit(self, x: Float[Array, "p"]) -> Misfit:
        """The loss by pair. A known mu that is a measurement is booked on its sensor's pair with itself."""
        chain = self.unknowns.chain(x)
        misfit = self.likelihood.misfit(chain)
        if (measured := self.unknowns.measurements(chain)) is None:
            return misfit
        own = np.eye(len(measured.residual), dtype=x.dtype) * (measured.precision > 0)
        deviance = misfit.deviance + own * measured.precision * measured.residual**2
        return Misfit(deviance, misfit.mean + own, misfit.variance + 2 * own, misfit.impossible)


def variances(covariance: Float[Array, "p p"] | Float[Array, "p"]) -> Float[Array, "p"]:
    """The diagonal of a covariance that may be held as its diagonal."""
    return jnp.diagonal(covariance) if covariance.ndim == 2 else covariance
