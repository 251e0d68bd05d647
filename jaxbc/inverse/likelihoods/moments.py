"""The counts and mean durations of a log's excursions, which hold for any law of the stays.

With phi the harmonic basis, and up to one common factor, the excursions between sensors i and j have

    the number        flow_ij = w_ij + sum over hidden x of w_jx phi_i(x)
    the hidden time   time_ij = sum over hidden x of mu_x phi_i(x) phi_j(x)

A mean is scored by the gamma quasi-likelihood, whose slope is linear in it, so that it has no bias however skewed the
durations are. The derivatives are closed forms: automatic ones would solve with the Laplacian for each unknown.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtr
from jaxtyping import Float

from jaxbc.forward.layout import Graph, Slots
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Block, Cells, Chain, Cost, Likelihood, Misfit, Noise, Terms
from jaxbc.inverse.likelihoods.goodness import deviance_terms
from jaxbc.model import Sightings, Visits
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import Flag, Scalar, epsilon, pytree, root
from jaxbc.numerics.linalg import dot, solve_positive

CROSSINGS = 2
"""A walk that crosses between two sensors must cross back, so two excursions tell only as much as one free count."""
MISSED = 0.05
"""The share of missed reads that a log must rule out. Fewer bias a resolved share by less than its standard error."""
DECISIVE = 3.0
"""A log likelihood ratio beyond this, or odds of 20 to 1, rules that out or shows it."""


def excursion_flows(graph: Graph) -> tuple[Float[Array, "m b"], Float[Array, "b b"]]:
    """The harmonic basis on the hidden slots, and how often excursions join each two sensors."""
    b = graph.sensors
    laplacian = graph.laplacian()
    phi = solve_positive(graph.grounded(), -laplacian[b:, :b])
    return phi, jnp.diag(graph.degree[:b]) - laplacian[:b, :b] - dot(laplacian[:b, b:], phi)


class _Sums(NamedTuple):
    """What the cells are made of."""

    flow: Float[Array, "b b"]
    time: Float[Array, "b b"]
    degree: Float[Array, "b"]
    total_degree: Float[Array, "b"]
    """Of the sensors, once for each column."""
    log_mu: Float[Array, "b"]


class _EdgeEffects(NamedTuple):
    """Raising a weight changes flow by -phi phi' and time by -(phi psi' + psi phi'), and adds to a sensor's degree."""

    phi: Float[Array, "edges b"]
    psi: Float[Array, "edges b"]
    """The drops along each edge of phi, and of psi = L^-1 (mu phi)."""
    degree: Float[Array, "edges b"]


def _sums(chain: Chain) -> tuple[Float[Array, "m b"], _Sums]:
    graph, mu = chain.recorded()
    b = graph.sensors
    phi, flow = excursion_flows(graph)
    degree = graph.degree[:b]
    time = dot(phi.T * mu[b:], phi)
    return phi, _Sums(flow, time, degree, jnp.full(b, degree.sum()), jnp.log(mu[:b]))


def _edge_effects(chain: Chain, hidden_phi: Float[Array, "m b"]) -> _EdgeEffects:
    graph = chain.graph
    b = graph.sensors
    phi = jnp.concatenate([jnp.eye(b), hidden_phi])
    psi = jnp.pad(solve_positive(graph.grounded(), chain.mu[b:, None] * hidden_phi), ((b, 0), (0, 0)))
    ends = jnp.asarray(graph.ends)[chain.free_edges]
    tail, head = ends.T
    degree = (ends[..., None] == jnp.arange(b)).sum(1).astype(float)
    return _EdgeEffects(phi[tail] - phi[head], psi[tail] - psi[head], degree)


def _outer(one: Float[Array, "p b"], other: Float[Array, "p b"]) -> Float[Array, "p b b"]:
    return one[:, :, None] * other[:, None]


def _positive(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(values <= 0, 1, values)


def _cells(sums: _Sums) -> Cells:
    share = sums.flow / _positive(sums.total_degree)
    log_duration = jnp.log(_positive(sums.time) / _positive(sums.flow))
    log_stay = sums.log_mu - jnp.log(_positive(sums.degree))
    return jnp.concatenate([share, log_duration, log_stay[None]])


@pytree
class MomentLikelihood(Likelihood):
    """A column for each source: the share of all excursions that go to each sensor, their log means, its log stay."""

    counts: Float[Array, "b b"]
    mean: Float[Array, "b+1 b"]
    precision: Float[Array, "b+1 b"]
    noise: Noise
    events: Scalar

    @classmethod
    def of(cls, data: Sightings | Visits, slots: Slots, matrix_free: bool) -> Self:
        return cls.from_totals(data.totals())

    @classmethod
    def from_totals(cls, totals: Totals) -> Self:
        """From a log's totals, in slots."""
        mean, precision = totals.means()
        moves = totals.number[:, :-1]
        counts = (moves + moves.T) / (2 * CROSSINGS)
        freedom = jnp.sum(jnp.triu(counts) > 0) - 1 + jnp.sum(precision > 0)
        noise = Noise(jnp.maximum(freedom, 1).astype(mean.dtype), np.True_, False)
        return cls(counts, mean.T, precision.T, noise, counts.sum())

    @staticmethod
    def cost(data: Sightings | Visits) -> Cost:
        return Cost(
            steps=4,
            cells_held=2 * len(data.observed) ** 2,
            matrices=8,
            advice="Leave weight_spread and stays at their defaults, outside jit, or use a part of the network.",
        )

    @property
    def rows(self) -> int:
        return len(self.counts)

    def predict(self, chain: Chain, block: Block) -> Cells:
        return _cells(_sums(chain)[1])

    def terms(self, cells: Cells, block: Block) -> Terms:
        """A mean that is r times its prediction has the gamma deviance 2 precision (r - 1 - log r)."""
        b = len(self.counts)
        ratio = jnp.where(self.precision > 0, self.mean * jnp.exp(-cells[b:]), 1)
        means = Terms(2 * self.precision * (ratio - 1 - jnp.log(ratio)), self.precision * (1 - ratio), self.precision)
        shares = deviance_terms(cells[:b], self.counts, self.counts.sum())
        return Terms._make(jnp.concatenate(pair) for pair in zip(shares, means, strict=True))

    def jacobian(self, chain: Chain) -> tuple[Cells, Float[Array, "p *cells"]]:
        if chain.detection is not None:
            return super().jacobian(chain)
        b = len(self.counts)
        hidden_phi, sums = _sums(chain)
        cells, linear = jax.linearize(_cells, sums)
        phi = jnp.pad(hidden_phi, ((b, 0), (0, 0)))[chain.first :]
        time = chain.mu[chain.first :, None, None] * _outer(phi, phi)
        log_mu = jnp.eye(len(chain.mu), b)[chain.first :]
        jacobian = jax.vmap(linear)(_Sums(0 * time, time, 0 * log_mu, 0 * log_mu, log_mu))
        if not chain.edges:
            return cells, jacobian
        edge = _edge_effects(chain, hidden_phi)
        by_weight = _Sums(
            flow=edge.degree[:, None] * jnp.eye(b) - _outer(edge.phi, edge.phi),
            time=-_outer(edge.phi, edge.psi) - _outer(edge.psi, edge.phi),
            degree=edge.degree,
            total_degree=dot(edge.degree, jnp.ones((b, b))),
            log_mu=0 * edge.degree,
        )
        return cells, jnp.concatenate([jacobian, chain.edge_units[:, None, None] * jax.vmap(linear)(by_weight)])

    def transpose(self, chain: Chain, block: Block) -> tuple[Cells, Callable[[Cells], Float[Array, "b p"]]]:
        """The changes of ``jacobian``, summed with their weights over each column of the cells."""
        b = len(self.counts)
        hidden_phi, sums = _sums(chain)
        cells, pull = jax.vjp(_cells, sums)
        edge = _edge_effects(chain, hidden_phi)

        def rows(weights: Cells) -> Float[Array, "b p"]:
            (weight,) = pull(weights)
            by_hidden = chain.mu[b:, None] * hidden_phi * dot(hidden_phi, weight.time)
            by_mu = jnp.concatenate([jnp.diag(weight.log_mu), by_hidden])[chain.first :]
            if not chain.edges:
                return by_mu.T
            through_flow = edge.degree * jnp.diagonal(weight.flow) - dot(edge.phi, weight.flow) * edge.phi
            through_time = -dot(edge.psi, weight.time) * edge.phi - dot(edge.phi, weight.time) * edge.psi
            through_degree = edge.degree * weight.degree + edge.degree.sum(1, keepdims=True) * weight.total_degree
            by_weight = chain.graph.weights[:, None] * (through_flow + through_time + through_degree)
            return jnp.concatenate([by_mu, by_weight]).T

        return cells, rows

    def misfit(self, chain: Chain) -> Misfit:
        b = len(self.counts)
        cells = self.predict(chain, 0)
        loss = self.terms(cells, 0).loss
        shares = goodness.count_misfit(cells[:b], self.counts, self.counts.sum(), loss[:b])
        used = (self.precision > 0).astype(cells.dtype)
        means = jnp.stack([loss[b:], used, 2 * used, 0 * used])
        return Misfit(*(shares + means[:, :b] + jnp.eye(b) * means[:, b:]).mT)


class Testimony(NamedTuple):
    """Of a log."""

    contradicts: Flag
    """Whether the weights and the known mu cannot give it, or missed reads give it far better."""
    may_miss_reads: Flag


def next_reads(graph: Graph, detection: Float[Array, "b"] | None = None) -> Float[Array, "b b"]:
    """The chance that a read at each sensor is followed by one at each."""
    split, _ = Chain(graph, graph.divisor, 0, False, detection=detection).recorded()
    return excursion_flows(split)[1] / split.divisor[: graph.sensors, None]


def testimony(
    graph: Graph, totals: Totals, known: Float[Array, "b"] | None, any_unit: bool, detection: Array | None = None
) -> Testimony:
    """Whether a log bears out the network and the known mu. If ``any_unit``, the two may be in different units.

    This needs no fit: the counts of the excursions depend on w alone, and the stays at the sensors show their mu / deg.
    A missed read joins two excursions. To first order in the share q that is missed, their chances T become

        (1 - q) T + q T^2
    """
    b = graph.sensors
    chance = next_reads(graph, detection)
    counts = totals.number[:, :b]
    trials = counts.sum(1, keepdims=True)
    misfit = Misfit(*goodness.count_misfit(chance, counts, trials, deviance_terms(chance, counts, trials).loss))
    p_value = goodness.judge(misfit, jnp.zeros(()), graph.reached[:b].sum() ** 2)[0]
    if known is not None:
        p_value = jnp.minimum(p_value, _p_value_of_stays(known / graph.divisor[:b], totals, any_unit))
    change = dot(chance, chance) / jnp.maximum(chance, epsilon()) - 1
    for_misses = jnp.sum(counts * jnp.log1p(MISSED * change))
    return Testimony((p_value < goodness.LEVEL) | (for_misses > DECISIVE), for_misses > -DECISIVE)


def _p_value_of_stays(expected: Float[Array, "b"], totals: Totals, any_unit: bool) -> Scalar:
    """Of the sensor whose mean stay is furthest from the ``expected`` one, by the gamma deviance."""
    mean, precision = (x[:, -1] for x in totals.means())
    ratio = mean / expected
    if any_unit:
        ratio /= dot(precision, ratio) / precision.sum()
    ratio = jnp.where(precision > 0, ratio, 1)
    score = root(2 * precision * (ratio - 1 - jnp.log(ratio))).max()
    return 2 * jnp.maximum(jnp.sum(precision > 0), 1) * ndtr(-score)
