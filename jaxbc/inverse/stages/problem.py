"""The first stage, ``pose``: what is unknown, what is minimised, and from where.

The objective is half the loss over its dispersion, plus a prior that is learnt from the data.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.forward.layout import Graph
from jaxbc.inverse.likelihoods.base import Likelihood, Misfit, Noise, kind_of
from jaxbc.inverse.prior import BELIEFS, GroupPrior, Hypotheses, Motion, Prior, average, learn, weight_hypotheses
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import Point, Unknowns
from jaxbc.numerics.arrays import Flag, Numbers, Scalar, diagonal, pytree
from jaxbc.numerics.programs import program
from jaxbc.numerics.sharding import block_mesh, replicated

OFF_BOUND = 0.05
"""Starts keep this far from theta = 0, where some cells cannot happen and the first steps would crawl."""
MOST_UNEVEN = 0.3
"""The range of theta over which lookalikes start apart."""
UNRELATED = GroupPrior._make(np.array([0, 3, 0, 3], np.float32))
"""The prior on weights that form no group, as the few that are mended. It only keeps them finite."""


class Packed(NamedTuple):
    """What the caller has not given is None."""

    graph: Graph
    lookalikes: Lookalikes
    known: Float[Array, "b"] | None
    data: Any
    status: Int[Array, ""]
    """The verdict on the input."""
    prior: Prior = Prior()
    tol: Float[Array, "2"] | None = None
    """Where W*W and H are cut."""
    start: Float[Array, "n"] | None = None
    """NaN where the prior is to decide."""
    known_spread: Float[Array, "b"] | None = None
    weight_spread: Float[Array, "edges"] | None = None
    detection: Float[Array, "b"] | None = None

    def sensor_mu(self) -> Float[Array, "b"]:
        """For a method that does not fit it: as given, or from the mean stays."""
        return _measured_mu(self.graph, self.data) if self.known is None else self.known


@program(bookkeeping=True)
def _measured_mu(graph: Graph, data: object) -> Float[Array, "b"]:
    b = graph.sensors
    return jnp.where(graph.reached[:b], graph.divisor[:b] * kind_of(data).sensor_stays(), 1)


class Budget(NamedTuple):
    """How long a search may go on."""

    iterations: Int[Numbers, ""] | int = 0
    """For each start."""
    if_stuck: Int[Numbers, ""] | int = 0
    """Further starts for a fit that does not explain the data."""
    if_passing: Int[Numbers, ""] | int = 0
    """Further starts for one that does, but may have a rival."""
    from_afar: Int[Numbers, ""] | int = 0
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


@pytree
class Problem:
    """Arrays alone, so that one compiled program serves every problem of the same shape."""

    unknowns: Unknowns
    likelihood: Likelihood
    noise: Noise
    motion: Motion
    prior: Prior
    vertex_hypotheses: Hypotheses
    """As they are at the start. They follow theta at the sensors, if that is fitted."""
    edge_hypotheses: Hypotheses | None
    start: Float[Array, "p"]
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

    def objective(self, hyperparameters: Hyperparameters, spread: Scalar | None = None) -> Objective:
        """Under these hyperparameters, with another ``spread`` at the hidden vertices if one is given."""
        vertices = hyperparameters.vertices
        edges = hyperparameters.edges or UNRELATED
        centre = self.unknowns.join(vertices.centre, vertices.centre, edges.centre)
        spread = vertices.spread if spread is None else spread
        spreads = self.unknowns.join(BELIEFS.sensor_spread, spread, edges.spread, BELIEFS.missed_spread)
        centre = jnp.where(self.unknowns.active(), centre, 0)
        return Objective(centre, spreads**-2, self.unknowns.floor(), hyperparameters)

    def first_objective(self) -> Objective:
        """With the prior that the sensors alone suggest."""
        edges = None if self.edge_hypotheses is None else average(self.edge_hypotheses)
        vertices = average(self.vertex_hypotheses)
        return self.objective(Hyperparameters(vertices, edges, self.noise.plausible_loss))

    def learnt(
        self, objective: Objective, x: Float[Array, "p"], mean: Float[Array, "p"], covariance: Array
    ) -> Hyperparameters:
        """From the posterior under ``objective``. ``covariance`` is a matrix, or the variances alone."""

        def group(hypotheses: Hypotheses, in_use: GroupPrior, part: slice) -> GroupPrior:
            own = covariance[(part,) * covariance.ndim]
            return learn(hypotheses, in_use, mean[part], own, self.unknowns.active()[part])

        hypotheses = self.vertex_hypotheses
        if not self.unknowns.first:
            hypotheses = _vertex_hypotheses(self.motion, self.prior, self.unknowns, x)
        vertices = group(hypotheses, objective.hyperparameters.vertices, self.unknowns.hidden)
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
    return diagonal(covariance) if covariance.ndim == 2 else covariance


@program("likelihood", "learns_weights", "is_large", bookkeeping=True)
def pose(
    packed: Packed, likelihood: type[Likelihood], budget: Budget, learns_weights: bool = False, is_large: bool = False
) -> Problem:
    """The problem of fitting the data under this ``likelihood``."""
    graph = packed.graph
    cells = likelihood.of(packed.data, graph.slots, is_large)
    unknowns, weight_spread = _unknowns(packed, learns_weights, least_variance=1 / cells.events)
    given, log_factor = _given_start(packed, learns_weights, unknowns)
    given = lax.stop_gradient(given)  # its NaN would reach every gradient
    edge_hypotheses = None
    if unknowns.edge_scale is not None:
        edge_hypotheses = weight_hypotheses(None if learns_weights else weight_spread, log_factor)
    motion = kind_of(packed.data).motion(graph)
    hypotheses = _vertex_hypotheses(motion, packed.prior, unknowns, given)
    theta = _theta_from_degrees(hypotheses.centre, packed.lookalikes, unknowns.bounded)
    default = unknowns.join(hypotheses.centre, theta, 0.0 if edge_hypotheses is None else edge_hypotheses.centre)
    return Problem(
        unknowns=unknowns,
        likelihood=cells,
        noise=cells.noise,
        motion=motion,
        prior=packed.prior,
        vertex_hypotheses=hypotheses,
        edge_hypotheses=edge_hypotheses,
        start=jnp.where(unknowns.active(), jnp.where(jnp.isnan(given), default, given), 0),
        lookalikes=packed.lookalikes,
        budget=budget,
        status=packed.status,
    )


def _unknowns(packed: Packed, learns_weights: bool, least_variance: Scalar) -> tuple[Unknowns, Scalar | None]:
    """The unknowns, and the greatest given spread of a weight."""
    graph = packed.graph
    zero = jnp.zeros(())
    fits_weights = learns_weights or packed.weight_spread is not None
    known_variance = edge_scale = spread = None
    if packed.known is not None and (fits_weights or packed.known_spread is not None):
        known_spread = zero if packed.known_spread is None else packed.known_spread
        known_variance = jnp.broadcast_to(known_spread**2, (graph.sensors,))
    if fits_weights:
        spreads = zero + 1 if packed.weight_spread is None else packed.weight_spread
        spread = jnp.where(spreads.max() > 0, spreads.max(), 1)
        edge_scale = spreads / spread * (graph.weights > 0)
    is_bounded = kind_of(packed.data).MOTION.is_bounded
    unknowns = Unknowns(graph, packed.known, known_variance, least_variance, edge_scale, is_bounded, packed.detection)
    return unknowns, spread


def _given_start(packed: Packed, learns_weights: bool, unknowns: Unknowns) -> tuple[Float[Array, "p"], Scalar | None]:
    """x to start from, or NaN where the prior decides; and the log of the weights' common factor, if mu shows it."""
    b = packed.graph.sensors
    is_linked = packed.graph.degree > 0
    degree = packed.graph.divisor
    sensor_theta = jnp.log(jnp.where(packed.graph.reached[:b], kind_of(packed.data).sensor_stays(), 1))
    mu = jnp.full_like(degree, jnp.nan) if packed.start is None else packed.start
    ratio = mu[b:] / degree[b:]
    log_factor = None
    if learns_weights and unknowns.known is not None:
        gaps = is_linked[:b] * (jnp.log(unknowns.known / degree[:b]) - sensor_theta)
        log_factor = gaps.sum() / jnp.maximum(is_linked[:b].sum(), 1)
        ratio = ratio / jnp.exp(log_factor)
    theta = jnp.log(jnp.maximum(ratio, 1 if unknowns.bounded else jnp.finfo(float).tiny))
    if unknowns.bounded:
        sensor_theta = jnp.maximum(sensor_theta, OFF_BOUND)
    return unknowns.join(sensor_theta, theta, jnp.nan, OFF_BOUND), log_factor


def _vertex_hypotheses(motion: Motion, prior: Prior, unknowns: Unknowns, x: Float[Array, "p"]) -> Hypotheses:
    b = unknowns.graph.sensors
    return motion.hypotheses(prior, unknowns.theta(x)[:b], unknowns.graph.degree[:b] > 0)


def _theta_from_degrees(centre: Scalar, lookalikes: Lookalikes, is_bounded: bool) -> Float[Array, "m"]:
    """A start at the hidden slots: the prior's centre, a little off the bound and off any symmetry."""
    if not is_bounded:
        return centre + MOST_UNEVEN * lookalikes.offset
    level = jnp.maximum(centre, OFF_BOUND)
    return level + jnp.minimum(level, MOST_UNEVEN) * lookalikes.offset
