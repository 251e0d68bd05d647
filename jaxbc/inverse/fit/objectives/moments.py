"""The counts and mean durations of a log's excursions, which hold for any law of the stays.

With phi the harmonic basis, excursions between sensors i and j happen in proportion to w_ij + sum_x w_jx phi_i(x),
and spend a total of sum_x mu_x phi_i(x) phi_j(x) hidden. A mean is scored by the gamma quasi-likelihood,
whose slope is linear in it, so that it has no bias however skewed the durations are.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxbc.inverse.fit import goodness
from jaxbc.inverse.fit.chain import Chain
from jaxbc.inverse.fit.objectives.base import Block, Cells, Misfit, Noise, Objective, Terms, deviance_terms
from jaxbc.model.graph import Graph
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import Scalar, namespace
from jaxbc.numerics.linalg import dot, solve_positive

REPEATED = 2
"""A walk that crosses between two sensors must cross back, so two excursions tell only as much as one free count."""


def excursion_flows(graph: Graph) -> tuple[Float[Array, "m b"], Float[Array, "b b"]]:
    """The harmonic basis on the hidden slots, and how often excursions join each two sensors."""
    b, laplacian = graph.sensors, graph.laplacian()
    phi = solve_positive(graph.grounded(), -laplacian[b:, :b])
    return phi, jnp.diag(graph.degree[:b]) - laplacian[:b, :b] - dot(laplacian[:b, b:], phi)


def _along_edges(chain: Chain, inside: Float[Array, "m b"]) -> tuple[Float[Array, "edges b"], ...]:
    """How a weight acts: by the drops along its edge of phi and of psi = L^-1 (mu phi), and on a sensor's degree."""
    graph, b = chain.graph, chain.graph.sensors
    phi = jnp.concatenate([jnp.eye(b), inside])
    psi = jnp.pad(solve_positive(graph.grounded(), chain.mu[b:, None] * inside), ((b, 0), (0, 0)))
    one, other = graph.ends.T
    return phi[one] - phi[other], psi[one] - psi[other], (graph.ends[..., None] == jnp.arange(b)).sum(1).astype(float)


def _outer(one: Float[Array, "p b"], other: Float[Array, "p b"]) -> Float[Array, "p b b"]:
    return one[:, :, None] * other[:, None]


def _positive(values: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(values <= 0, 1, values)


def _cells(flow: Float[Array, "b b"], time: Float[Array, "b b"], degree: Array, total: Array, log_mu: Array) -> Cells:
    """``total`` is the sum of the sensors' degrees, once for each column."""
    stay = log_mu - jnp.log(_positive(degree))
    return jnp.concatenate([flow / _positive(total), jnp.log(_positive(time) / _positive(flow)), stay[None]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Moments(Objective):
    """A column for each source: the share of all excursions that go to each sensor, their log means, its log stay."""

    counts: Float[Array, "b b"]
    mean: Float[Array, "b+1 b"]
    precision: Float[Array, "b+1 b"]
    noise: Noise
    events: Scalar

    @staticmethod
    def of(totals: Totals) -> "Moments":
        """From a log's totals."""
        xp, (mean, precision) = namespace(totals), totals.means()
        moves = xp.asarray(totals.number)[:, :-1]
        counts = (moves + moves.T) / (2 * REPEATED)
        freedom = xp.sum(xp.triu(counts) > 0) - 1 + xp.sum(precision > 0)
        return Moments(
            counts, mean.T, precision.T, Noise(xp.maximum(freedom, 1).astype(mean.dtype), np.True_, False), counts.sum()
        )

    @property
    def rows(self) -> int:
        return len(self.counts)

    def _parts(self, chain: Chain) -> tuple[Float[Array, "m b"], tuple[Array, ...]]:
        b, (phi, flow) = chain.graph.sensors, excursion_flows(chain.graph)
        time, degree = dot(phi.T * chain.mu[b:], phi), chain.graph.degree[:b]
        return phi, (flow, time, degree, jnp.full(b, degree.sum()), jnp.log(chain.mu[:b]))

    def predict(self, chain: Chain, block: Block) -> Cells:
        return _cells(*self._parts(chain)[1])

    def terms(self, cells: Cells, block: Block) -> Terms:
        b = len(self.counts)
        ratio = jnp.where(self.precision > 0, self.mean * jnp.exp(-cells[b:]), 1)
        means = Terms(2 * self.precision * (ratio - 1 - jnp.log(ratio)), self.precision * (1 - ratio), self.precision)
        shares = deviance_terms(cells[:b], self.counts, self.counts.sum())
        return Terms._make(jnp.concatenate(pair) for pair in zip(shares, means, strict=True))

    def linearise(self, chain: Chain) -> Callable[[Block], tuple[Cells, Float[Array, "p *cells"]]]:
        inside, parts = self._parts(chain)
        (cells, linear), b = jax.linearize(_cells, *parts), len(self.counts)
        phi = jnp.pad(inside, ((b, 0), (0, 0)))[chain.first :]
        time, own = chain.mu[chain.first :, None, None] * _outer(phi, phi), jnp.eye(len(chain.mu), b)[chain.first :]
        slopes = jax.vmap(linear)(jnp.zeros_like(time), time, 0 * own, 0 * own, own)
        if chain.edges:
            phi, psi, degree = _along_edges(chain, inside)
            flow, total = degree[:, None] * jnp.eye(b) - _outer(phi, phi), dot(degree, jnp.ones((b, b)))
            by_edge = jax.vmap(linear)(flow, -_outer(phi, psi) - _outer(psi, phi), degree, total, 0 * degree)
            slopes = jnp.concatenate([slopes, chain.graph.weights[:, None, None] * by_edge])
        return lambda block: (cells, slopes)

    def transpose(self, chain: Chain, block: Block) -> tuple[Cells, Callable[[Cells], Float[Array, "b p"]]]:
        inside, parts = self._parts(chain)
        (cells, pull), (phi, psi, degree) = jax.vjp(_cells, *parts), _along_edges(chain, inside)

        def rows(weights: Cells) -> Float[Array, "b p"]:
            on_flow, on_time, on_degree, on_total, on_mu = pull(weights)
            hidden = chain.mu[len(on_mu) :, None] * inside * dot(inside, on_time)
            by_mu = jnp.concatenate([jnp.diag(on_mu), hidden])[chain.first :]
            if not chain.edges:
                return by_mu.T
            along = (dot(phi, on_flow) + dot(psi, on_time)) * phi + dot(phi, on_time) * psi
            by_edge = degree * (on_degree + jnp.diagonal(on_flow)) + degree.sum(1, keepdims=True) * on_total - along
            return jnp.concatenate([by_mu, chain.graph.weights[:, None] * by_edge]).T

        return cells, rows

    def misfit(self, chain: Chain) -> Misfit:
        b, cells = len(self.counts), self.predict(chain, 0)
        loss, used = self.terms(cells, 0).loss, (self.precision > 0).astype(cells.dtype)
        shares = goodness.count_misfit(cells[:b], self.counts, self.counts.sum(), loss[:b])
        means = jnp.stack([loss[b:], used, 2 * used, 0 * used])
        return Misfit(*(shares + means[:, :b] + jnp.eye(b) * means[:, b:]).mT)
