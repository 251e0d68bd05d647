"""A kind of data that jaxbc does not know, added from this file alone: measured mean times of first passage."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbc
from jaxbc.forward.layout import Layout
from jaxbc.inverse.likelihoods.base import Kind, Likelihood, Noise, kind_of, square_terms
from jaxbc.numerics.linalg import solve_positive
from tests.cases import coverage, error, randomised


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeanTimes:
    """The mean time from each vertex to each sensor, with a relative error."""

    times: Any
    error: Any


def mean_times(graph, mu):
    """Away from the target, L t = mu."""

    def towards(target):
        away = graph.reached & (jnp.arange(len(mu)) != target)
        return solve_positive(jnp.where(away[:, None] & away, graph.laplacian(), jnp.eye(len(mu))), away * mu)

    return jax.lax.map(towards, jnp.arange(graph.sensors))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeanTimeLikelihood(Likelihood):
    times: Any
    precision: Any
    noise: Noise
    events: Any

    @classmethod
    def of(cls, data, slots, matrix_free):
        times = data.times.T[..., None]
        precision = jnp.where(times > 0, (data.error * jnp.where(times > 0, times, 1)) ** -2, 0)
        noise = Noise(2.0 * jnp.sum(times > 0), np.False_, is_exact=False)
        return cls(times, precision * jnp.eye(slots.sensors), noise, data.error**-2)

    def predict(self, chain, block):
        """Each target's times are booked on its pair with itself."""
        return mean_times(chain.graph, chain.mu).T[..., None] * jnp.eye(chain.graph.sensors)

    def terms(self, cells, block):
        return square_terms(cells, self.times, self.precision)


@kind_of.register(MeanTimes)
class MeanTimeKind(Kind):
    LIKELIHOODS = {"markov": MeanTimeLikelihood}

    def in_slots(self, layout):
        by_slot = jax.vmap(layout.pack)(jnp.asarray(self.data.times))
        return MeanTimes(layout.by_sensor(by_slot.T).T, self.data.error)

    def sensor_stays(self):
        return np.full(len(self.data.times), 1.5)


NET, MU = randomised(jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0), (3, 4)], observed=[0, 2]))


def exact_times(mu):
    layout = Layout.of(NET, pad=False)
    return mean_times(layout.graph(NET.weights), layout.pack(mu))[:, layout.slot]


def fitted(times):
    return jaxbc.reconstruct(NET, MU[NET.observed], MeanTimes(times, jnp.array(1e-3)))


@pytest.mark.slow
def test_it_gets_a_fit_with_error_bars_alone_and_in_a_batch():
    times = exact_times(MU) * (1 + 1e-3 * np.random.default_rng(0).normal(size=(200, 2, 5)))
    one, batch = fitted(times[0]), jax.jit(jax.vmap(fitted))(times)
    assert one.status == jaxbc.Status.OK
    np.testing.assert_allclose(one.mu, batch.mu[0], rtol=1e-6)
    assert error(NET, batch, MU).max() < 0.03
    assert 0.92 < coverage(NET, batch, MU) < 0.98


@pytest.mark.slow
def test_its_gradient_makes_the_round_trip_the_identity():
    gradient = jax.jit(jax.grad(lambda hidden: fitted(exact_times(jnp.asarray(MU).at[NET.hidden].set(hidden))).mu[3]))
    np.testing.assert_allclose(gradient(MU[NET.hidden]), [0, 1, 0], atol=0.01)
