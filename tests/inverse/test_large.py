import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc.inverse import derivatives, large, sketched
from jaxbc.inverse.likelihood import likelihood
from jaxbc.inverse.reconstruct import _task
from jaxbc.inverse.regions import regional_sum
from tests.cases import noisy, randomised

NET, MU = randomised(jaxbc.Network.from_networkx(nx.random_regular_graph(4, 90, seed=0), range(25)))
THETA = jnp.log(MU / NET.degree)[25:]


def model(kind):
    if kind == "passages":
        return likelihood(NET, jnp.asarray(MU[:25]), noisy(NET, MU, steps=11), 9)
    walks = jaxbc.simulate_trajectories(jax.random.key(0), NET, MU, 50, 2000)
    return likelihood(NET, jnp.asarray(MU[:25]), jaxbc.Sightings.from_trajectories(NET, walks, horizon=11), 9)


@pytest.mark.parametrize("kind", ["passages", "sightings"])
def test_forward_backward_and_automatic_gradients_agree(kind):
    problem = model(kind)
    point, (loss, gradient) = (
        jax.jit(f)(problem, THETA + 0.01) for f in (derivatives.evaluate, derivatives.loss_and_gradient)
    )
    automatic = jax.jit(jax.grad(lambda theta: derivatives.misfit_at(problem, theta).deviance.sum() / 2))(THETA + 0.01)
    np.testing.assert_allclose(loss, point.loss)
    np.testing.assert_allclose([gradient, point.gradient], [automatic] * 2, rtol=1e-7, atol=1e-6)


def test_the_matrix_free_fit_agrees_with_the_exact_one():
    data, rounds = noisy(NET, MU, steps=15), []
    exact = jaxbc.reconstruct(NET, MU[:25], data, restarts=0)
    free = jaxbc.reconstruct(NET, MU[:25], data, matrix_free=True, progress=lambda *state: rounds.append(state))
    assert free.status == exact.status == jaxbc.Status.OK
    assert rounds[-1] == (free.iterations, pytest.approx(float(free.fit.deviance)))
    assert np.abs((free.mu - exact.mu) / exact.stderr)[25:].max() < 0.5
    assert 0.85 < np.percentile((free.stderr / exact.stderr)[25:], 5) < 1.1
    assert np.percentile((free.stderr / exact.stderr)[25:], 95) < 1.25


def test_beyond_one_matrix_patches_precondition_and_variances_err_on_the_safe_side(monkeypatch):
    problem = model("passages")
    fisher = jax.jit(derivatives.evaluate)(problem, THETA).fisher
    monkeypatch.setattr(sketched, "WHOLE", 60)
    variance = jax.jit(lambda: sketched.variances(problem, THETA, jnp.ones(()), [jnp.array(0.2)]))()[0][0]
    assert (variance > np.diag(np.linalg.inv(fisher + 25 * np.eye(65)))).all()
    assert np.median(variance) < 0.2**2 / 2

    @jax.jit
    def precondition(vector):
        return sketched.Preconditioner.build(problem, sketched.patch_fisher(problem, THETA, 0, 10), 25.0).apply(vector)

    spectrum = np.linalg.eigvals(jax.vmap(precondition)(fisher + 25 * np.eye(65))).real
    assert spectrum.max() / spectrum.min() < np.linalg.cond(fisher) / 10


def test_each_cluster_is_judged_by_its_nearest_sensors():
    net = jaxbc.Network.from_networkx(nx.path_graph(12), [0, 4, 11])
    marked = jnp.isin(net.hidden, jnp.array([2, 9, 10]))
    sums = regional_sum(net, marked, jnp.array([[1.0, 2, 0], [0, 0, 0], [0, 0, -5]]), jnp.zeros(9))
    assert sums.tolist() == [3, 3, 3, 3, -5, -5, -5, -5, -5]


def test_a_repair_draws_anew_only_the_neighbours_of_a_poorly_fitted_sensor():
    task = jax.jit(_task, static_argnums=5)(NET, MU[:25], noisy(NET, MU, steps=11), jaxbc.Prior(), THETA, True)
    misfit = jax.jit(derivatives.misfit_at)(task.model, THETA)
    misfit = misfit._replace(deviance=misfit.mean.at[3, 3].add(500))
    stuck = jax.jit(large.begin)(task, None)._replace(best_misfit=misfit)
    start = jax.jit(large.relocate)(task, stuck).fit.theta
    neighbours = np.flatnonzero(NET.to_dense()[3, 25:])
    assert len(neighbours) and np.flatnonzero(start != THETA).tolist() == neighbours.tolist()


def test_restarts_find_the_mirror_image_of_a_ring_of_equal_chains():
    net = jaxbc.Network.from_networkx(nx.cycle_graph(24), range(0, 24, 4))
    mu = 2 * np.tile([1.5, 1.2, 1.1, 3], 6)
    mirrored = np.roll(mu[::-1], 1)
    np.testing.assert_allclose(*(jaxbc.first_passage(net, values, 17) for values in (mu, mirrored)), atol=1e-14)
    fit = jaxbc.reconstruct(net, mu[net.observed], noisy(net, mu), start=mirrored, matrix_free=True)
    assert fit.status == jaxbc.Status.PARTIAL
    np.testing.assert_array_equal(fit.resolved, mu == mirrored)
    low, high = fit.interval(0.999)
    assert (low <= np.minimum(mu, mirrored)).all() and (np.maximum(mu, mirrored) <= high).all()
