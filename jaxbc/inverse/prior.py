"""Normal priors on the unknowns, whose centre and spread are learnt by averaging hypotheses by their evidence.

theta is log(mu / deg). Under a hypothesis, a group of unknowns is theta_x = c + e_x, with independent
e_x ~ N(0, spread^2) around a common centre c ~ N(centre, centre_variance). How the walk moves, in steps or in clock
time, decides the hypotheses and the bound on mu.
"""

from types import ModuleType
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxbc.forward.layout import Graph
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import Scalar, pytree
from jaxbc.numerics.linalg import diagonal_pencil, dot, pencil

SPREADS = np.geomspace(0.004, 3, 25)
"""The spreads of theta that are weighed, from all but equal to all but free."""
FLAT_SPREAD = 30.0
"""The spread that stands for no prior. It only keeps the equations solvable."""
WEIGHT_SPREADS = np.geomspace(1e-4, 3, 46)
"""The spreads of the log weights that are weighed. The first stands for exact weights."""


class Beliefs(NamedTuple):
    """What is expected of theta and of the weights before any data."""

    chance_alike: float = 0.8
    """The chance, before any data, that hidden vertices resemble the observed ones."""
    typical_spread: float = 0.3
    """That of mu / deg between 1 and 3."""
    alike_width: float = 1.2
    """How far the log of the spread strays from the typical one, before the observed vertices narrow it."""
    apart_width: float = 0.7
    """The same for hidden vertices with a distribution of their own, which nothing narrows."""
    most_sensors_counted: int = 10
    """More observed vertices count as this many, so that the data can still overrule them."""
    least_error_spread: float = 0.2
    """Error bars take hidden vertices to be more alike than this only if the data show it, whatever the observed do."""
    least_reference_spread: float = 0.1
    """A learnt prior that is narrower than this does not raise the bar for being resolved."""
    sensor_spread: float = 3.0
    """The prior on theta at a sensor, which the data show directly. It only keeps a silent sensor finite."""
    stay_spread: float = np.log(2).item()
    """In clock time nothing ties the stays together, and those of two places commonly differ by a factor of two."""
    chance_exact_weights: float = 1 / 3
    """The chance of that, before any data. Otherwise the spread is half-normal, with the scale ``rough_weights``."""
    rough_weights: float = np.log(2).item()
    """The weights of a bare graph are commonly off by a factor of two."""
    missed_spread: float = 0.5
    """The scale of the half-normal prior on minus the log of a detection. Few sensors miss more than half."""


BELIEFS = Beliefs()


class Prior(NamedTuple):
    """A log-normal prior on mu / deg at the hidden vertices. A field left as None is learnt from the data.

    Attributes:
        ratio: The median of mu / deg, which is a mean stay in steps or in the log's unit of time.
        spread: The standard deviation of log(mu / deg).

    Examples:
        >>> jaxbc.Prior(spread=0.2)
        Prior(ratio=None, spread=0.2)
    """

    ratio: Any = None
    spread: Any = None


class GroupPrior(NamedTuple):
    """The prior in use for one group of unknowns: the average of its hypotheses."""

    centre: Scalar
    spread: Scalar
    centre_variance: Scalar
    error_spread: Scalar
    """The spread that error bars allow for. It is at least ``spread``."""


class Hypotheses(NamedTuple):
    """Priors that a group may have, around one centre."""

    centre: Scalar
    log_weight: Float[Array, "h"]
    spread: Float[Array, "h"]
    centre_variance: Float[Array, "h"]
    ignores_sensors: Bool[np.ndarray, "h"]
    """The hypotheses that set the spread for error bars."""


def weight_hypotheses(spread: Scalar | None, centre: Scalar | None) -> Hypotheses:
    """For the logs of the factors on the weights. A ``spread`` of None is learnt, and so is a given ``centre``."""
    zero = jnp.zeros(())
    if spread is not None:
        return Hypotheses(zero, zero[None], spread[None], zero[None], np.ones(1, bool))
    chance = WEIGHT_SPREADS * np.exp(-((WEIGHT_SPREADS / BELIEFS.rough_weights) ** 2) / 2)  # half-normal, on a log grid
    chance *= (1 - BELIEFS.chance_exact_weights) / chance.sum()
    chance[0] += BELIEFS.chance_exact_weights
    columns = jnp.array([np.log(chance), WEIGHT_SPREADS, np.full(len(chance), centre is not None)], float)
    return Hypotheses(zero if centre is None else centre, columns[0], columns[1], columns[2], chance > 0)


def average(hypotheses: Hypotheses, log_evidence: Array | float = 0.0, shift: Array | float = 0.0) -> GroupPrior:
    """The prior with the mean and variance of the mixture, given each hypothesis's evidence and shift of the centre."""
    log_weight = hypotheses.log_weight + log_evidence
    without_sensors = jnp.where(hypotheses.ignores_sensors, log_weight, -jnp.inf)
    log_weights = jnp.stack([log_weight, without_sensors])
    weights = jnp.exp(log_weights - lax.stop_gradient(log_weights.max(1, keepdims=True)))
    values = jnp.broadcast_arrays(1, shift, hypotheses.centre_variance + shift**2, hypotheses.spread**2)
    sums = dot(weights, jnp.stack(values, 1))  # fewer kernels to compile than softmax and sums
    (_, mean_shift, mean_square, mean_variance), (*_, variance_without) = sums / sums[:, :1]
    error_variance = jnp.maximum(mean_variance, jnp.minimum(variance_without, BELIEFS.least_error_spread**2))
    return GroupPrior(
        centre=hypotheses.centre + mean_shift,
        spread=jnp.sqrt(mean_variance),
        centre_variance=mean_square - mean_shift**2,
        error_spread=jnp.sqrt(error_variance),
    )


def learn(
    hypotheses: Hypotheses,
    in_use: GroupPrior,
    mean: Float[Array, "k"],
    covariance: Float[Array, "k k"] | Float[Array, "k"],
    active: Bool[Array, "k"],
) -> GroupPrior:
    """Weigh the hypotheses, from the normal posterior N(mean, C) that the group has under the prior ``in_use``.

    The evidence for a hypothesis is the posterior mean of its density over the one in use. Let q be the precision in
    use, h that of the hypothesis, d = mean - the centre in use, and M = I + (h - q) C. Up to a constant, a centre that
    lies c above the one in use has

        -2 log evidence = log det M - k log h + (h - q) d' M^-1 d - 2 c h d' M^-1 1 + c^2 A,   A = h 1' M^-1 (1 - q C 1)

    so A is what the data know of the centre. The normal prior on c is then integrated out. If ``covariance`` holds
    the variances alone, each unknown is judged by what the data say of it while the others keep the prior in use.
    """
    q = in_use.spread**-2
    h = hypotheses.spread**-2
    ones = active.astype(mean.dtype)
    d = ones * (mean - in_use.centre)
    if covariance.ndim == 1:
        # A variance is only an estimate, and an unknown that moved by three spreads must have had data.
        covariance = jnp.minimum(covariance, jnp.maximum(1 / q - (d / 3) ** 2, covariance / 2))
        log_det, forms = diagonal_pencil(covariance, h - q, jnp.stack([d, ones, ones - q * covariance * ones], 1))
    else:
        log_det, forms = pencil(covariance, h - q, jnp.stack([d, ones, ones - q * dot(covariance, ones)], 1))
    information = h * jnp.maximum(forms[:, 1, 2], 0)
    c = hypotheses.centre - in_use.centre
    score = h * forms[:, 0, 1] - c * information
    deviance = log_det - len(mean) * jnp.log(h) + (h - q) * forms[:, 0, 0] - c * (2 * score + c * information)

    centre_variance = hypotheses.centre_variance / (1 + hypotheses.centre_variance * information)
    deviance += jnp.log1p(hypotheses.centre_variance * information) - centre_variance * score**2
    return average(hypotheses._replace(centre_variance=centre_variance), -deviance / 2, centre_variance * score)


def reference_spread(prior: Prior, in_use: GroupPrior) -> Scalar:
    """The spread that the data must halve at a resolved vertex."""
    spread = in_use.spread if prior.spread is not None else jnp.maximum(in_use.spread, BELIEFS.least_reference_spread)
    return jnp.minimum(spread, 1)


@pytree
class Steps:
    """A walk steps from x to y with the chance w_xy / mu_x. A stay lasts at least a step, so mu >= deg."""

    is_bounded: ClassVar[bool] = True

    def hypotheses(self, prior: Prior, sensor_theta: Float[Array, "b"], is_linked: Bool[Array, "b"]) -> Hypotheses:
        """Hidden vertices either share the distribution of theta at the sensors, or have a broad one of their own.

        With v the sensors' variance on f degrees of freedom, a shared spread s has the log likelihood
        -f (log s + v / 2 s^2). Either way, log s has a normal prior.
        """
        dtype = sensor_theta.dtype
        learns_centre = prior.ratio is None
        count = jnp.maximum(is_linked.sum(), 1)
        centre = jnp.sum(is_linked * sensor_theta) / count if learns_centre else jnp.log(prior.ratio)
        freedom = count - learns_centre
        variance = jnp.sum(is_linked * (sensor_theta - centre) ** 2) / jnp.maximum(freedom, 1)

        spread = SPREADS.astype(dtype) if prior.spread is None else prior.spread[None]
        log_spread = jnp.log(spread)
        alike = -jnp.minimum(freedom, BELIEFS.most_sensors_counted) * (log_spread + variance / (2 * spread**2))
        alike -= jnp.log(spread / BELIEFS.typical_spread) ** 2 / (2 * BELIEFS.alike_width**2)
        apart = -((log_spread - jnp.log(jnp.maximum(variance, BELIEFS.typical_spread**2)) / 2) ** 2) / (
            2 * BELIEFS.apart_width**2
        )
        log_chance = np.log([[BELIEFS.chance_alike], [1 - BELIEFS.chance_alike]], dtype=dtype)
        log_weight = jnp.ravel(jax.nn.log_softmax(jnp.stack([alike, apart])) + log_chance)

        is_apart = np.repeat([False, True], len(spread))
        spreads = jnp.tile(spread, 2)
        centre_variance = jnp.minimum(spreads, 1) ** 2 / count + jnp.where(is_apart, BELIEFS.typical_spread**2, 0)
        return Hypotheses(centre, log_weight, spreads, centre_variance * learns_centre, is_apart)


@pytree
class Clock:
    """A walk moves from x to y at the rate w_xy / mu_x. A stay has no least length."""

    log_hidden_stay: Scalar
    is_bounded: ClassVar[bool] = False

    @staticmethod
    def of(graph: Graph, totals: Totals, xp: ModuleType = jnp) -> "Clock":
        """The mean hidden stay is the hidden time over the number of moves that the weights put there."""
        b = graph.sensors
        excursions = totals.number[:, :-1].sum()
        hidden_time = totals.time[:, :-1].sum()
        hidden_moves = excursions * xp.sum(graph.degree[b:] * graph.unknown) / graph.degree[:b].sum()
        hidden_stay = hidden_time / xp.where(hidden_moves > 0, hidden_moves, 1)
        sensor_stay = totals.time[:, -1].sum() / excursions
        return Clock(xp.log(xp.where(hidden_time * hidden_moves > 0, hidden_stay, sensor_stay)))

    def hypotheses(self, prior: Prior, sensor_theta: Float[Array, "b"], is_linked: Bool[Array, "b"]) -> Hypotheses:
        """Around the typical stay, which is uncertain by a factor of e. A sensor's own depends on its range."""
        spread = jnp.asarray(SPREADS, self.log_hidden_stay.dtype) if prior.spread is None else prior.spread[None]
        log_weight = -(jnp.log(spread / BELIEFS.stay_spread) ** 2) / (2 * BELIEFS.apart_width**2)
        centre = self.log_hidden_stay if prior.ratio is None else jnp.log(prior.ratio)
        centre_variance = jnp.full_like(spread, prior.ratio is None)
        return Hypotheses(centre, log_weight, spread, centre_variance, np.ones(len(spread), bool))


Motion = Steps | Clock
