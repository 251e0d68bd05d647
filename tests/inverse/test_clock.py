"""The methods on logs in clock time, and the moments of logs in steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbc
from jaxbc import Network, Status, Visits
from jaxbc.forward.clock import decayed_forms, still_away
from jaxbc.forward.layout import Layout
from jaxbc.inverse.calls.door import Request
from jaxbc.inverse.likelihoods.base import Likelihood
from jaxbc.inverse.methods import Options
from tests.cases import assert_gradient, coverage, error, grid, posed, randomised, share_coverage, share_error

NET = grid(observed=(0, 2, 4, 7))
pytestmark = pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")


def logged(seed, law="exponential", moves=40_000):
    """Mean stays are below one unit of time, so mu is below the degree."""
    net, mu = randomised(NET, seed)
    stays = jaxbc.simulate_visits(jax.random.key(seed), net, mu / 5, moves, stays=law)
    return net, mu / 5, Visits.from_events(net, *stays), stays


def ch82():
    """The ion channel of Colquhoun and Hawkes 1982: O1, O2, C1, C2, C3, with rates a second."""
    mu = np.array([1, 50 / (2 / 3), 3000 / 15, 50 / (2 / 3) * 500 / 15000, 3000 / 15 * 2000 / 10])
    edges = {(0, 1): 50, (0, 2): 3000, (1, 3): 500, (2, 3): 50, (2, 4): 2000}
    return Network.from_edges(list(edges), [mu[x] * rate for (x, _), rate in edges.items()], [0, 1]), mu


@pytest.mark.parametrize("smooth", [False, True])
def test_the_shut_times_of_ch82(smooth):
    """The values are those of SCALCS's tests."""
    net, mu = ch82()
    np.testing.assert_allclose(mu / mu.sum(), [2.48271e-5, 1.86204e-3, 4.96543e-3, 6.20679e-5, 0.993086], rtol=1e-5)
    layout, times = Layout.of(net), np.append(0, np.geomspace(1e-6, 30, 24))
    away = jax.jit(still_away, static_argnums=3)(layout.graph(net.weights), layout.pack(mu, 1), times, smooth)
    shut = away[1:, :2, :2].sum(1) @ net.degree[:2] / (net.weights[1] + net.weights[2])
    expected = np.exp(-times[1:, None] * [0.263895, 2062.93, 19011.8]) @ [0.261946, 0.008367, 0.729687]
    np.testing.assert_allclose(shut, expected, rtol=3e-5)


@pytest.mark.parametrize("rates", [[1, 1, 1, 1], [0.5, 1, 1, 30], [1e-3, 1, 1e2, 1e5]], ids=str)
def test_the_smooth_forms_have_the_derivatives_of_the_modes_far_into_the_tail_and_a_second_one(rates):
    rng = np.random.default_rng(0)
    modes, along = np.linalg.qr(rng.normal(size=(4, 4)))[0], rng.normal(size=(4, 4)) * min(rates)
    v, times = rng.normal(size=(4, 2)), np.append(0, np.geomspace(1e-6, 100 / min(rates), 12))

    def slope(step, smooth):
        def forms(step):
            return decayed_forms((modes * rates) @ modes.T + step * (along + along.T), v + step, times, smooth)

        return jax.jvp(forms, (step,), (1.0,))[1]

    first, second = jax.jvp(lambda step: slope(step, True), (0.0,), (1.0,))
    for found, expected, tolerance in (
        (first, slope(0.0, False), 1e-6),
        (second, (slope(1e-5, False) - slope(-1e-5, False)) / 2e-5, 1e-2),
    ):
        assert np.all(np.abs(found - expected).max((1, 2)) < tolerance * np.abs(expected).max((1, 2)))


def test_a_log_of_ch82_gives_its_shares_over_five_decades():
    net, mu = ch82()
    log = Visits.from_events(net, *jaxbc.simulate_visits(jax.random.key(0), net, mu, 400_000))
    fit = jaxbc.reconstruct(net, None, log)
    assert fit.stays == "markov"
    low, high = fit.share_interval(0.99)
    assert np.all((low < mu / mu.sum()) & (mu / mu.sum() < high) & (high < 2 * low))


@pytest.mark.parametrize(("law", "chosen"), [("exponential", "markov"), ("lognormal", "any"), ("constant", "any")])
def test_the_default_picks_its_likelihood_by_the_stays_and_intervals_cover(law, chosen):
    cases = [logged(seed, law)[:3] for seed in range(20)]
    for method in (jaxbc.direct, jaxbc.reconstruct):
        fits = [(net, method(net, None, log), mu) for net, mu, log in cases]
        assert np.mean([share_coverage(*fit) for fit in fits]) >= 0.88
        assert np.mean([share_error(*fit) for fit in fits]) < 0.1
        assert np.mean([fit.status <= Status.PARTIAL for _, fit, _ in fits]) >= 0.9
    assert np.mean([fit.stays == chosen for _, fit, _ in fits]) >= 0.9


@pytest.mark.parametrize("law", ["exponential", "lognormal"])
@pytest.mark.parametrize("method", [jaxbc.direct, jaxbc.reconstruct])
def test_the_unit_of_time_changes_nothing(law, method):
    net, _, log, (walk, vertex, enter, leave) = logged(0, law)
    one, other = (
        method(net, None, x) for x in (log, Visits.from_events(net, walk, vertex, 3.6e6 * enter, 3.6e6 * leave))
    )
    np.testing.assert_allclose([other.share, other.stay / 3.6e6], [one.share, one.stay], rtol=1e-4)
    np.testing.assert_allclose(other.share_interval(), one.share_interval(), rtol=1e-4)


@pytest.mark.filterwarnings("error:.*where the network has no edge")
def test_a_clock_of_whole_seconds_still_passes_the_check():
    net, mu, _, (walk, vertex, enter, leave) = logged(0)
    fit = jaxbc.reconstruct(
        net, None, Visits.from_events(net, walk, vertex, np.round(100 * enter), np.round(100 * leave))
    )
    assert fit.stays == "markov"
    assert share_error(net, fit, mu) < 0.06


@pytest.mark.slow
def test_excess_scatter_widens_the_intervals_and_is_no_misfit():
    net, mu, log, _ = logged(0, "lognormal")
    bare = net.with_weights(np.ones(12))
    right, wrong = (jaxbc.reconstruct(x, None, log, weight_spread=0, stays="any") for x in (net, bare))
    assert wrong.status <= Status.PARTIAL and wrong.scatter > 5 * right.scatter and "scatter" in wrong.message
    assert (wrong.stderr / wrong.mu).sum() > 1.5 * (right.stderr / right.mu).sum()
    assert share_error(net, jaxbc.reconstruct(bare, None, log), mu) < share_error(net, wrong, mu)
    assert (
        jaxbc.direct(bare, None, log).status
        == jaxbc.reconstruct(net, None, log, stays="markov").status
        == Status.MISFIT
    )


def test_logs_in_steps_take_the_formula_and_the_moments():
    net, mu = randomised(NET)
    paths = (jaxbc.simulate_trajectories(jax.random.key(seed), net, mu, 100, 3000) for seed in range(10))
    logs = [jaxbc.Sightings.from_trajectories(net, x, horizon=32) for x in paths]
    for fits in (
        [jaxbc.direct(net, None, x) for x in logs],
        [jaxbc.reconstruct(net, None, x, stays="any") for x in logs],
    ):
        assert np.mean([error(net, fit, mu) for fit in fits]) < 0.03
        assert np.mean([coverage(net, fit, mu) for fit in fits]) >= 0.88


@pytest.mark.parametrize("stays", ["any", "markov"])
def test_the_derivatives_of_both_likelihoods_are_those_of_automatic_differentiation(stays):
    net, _, log, _ = logged(0)
    problem = posed(Request(net, None, log, learns_weights=True), Options(stays))[1]

    @jax.jit
    def both(problem):
        likelihood, chain = problem.likelihood, problem.unknowns.chain(jnp.full_like(problem.start, -1))
        (cells, slopes), pull = likelihood.jacobian(chain), likelihood.transpose(chain, 0)[1]
        weights = jnp.sqrt(likelihood.terms(cells, 0).weight)
        automatic = weights * Likelihood.jacobian(likelihood.smooth(), chain)[1]
        return weights * slopes, automatic, pull(weights).sum(0), automatic.reshape(len(slopes), -1).sum(1)

    slopes, automatic, gradient, summed = both(problem)
    np.testing.assert_allclose(slopes, automatic, atol=1e-5)
    np.testing.assert_allclose(gradient, summed, atol=1e-5)


@pytest.mark.slow
def test_a_batch_chooses_for_each_log():
    (net, _, one, _), other = logged(0), logged(0, "lognormal")[2]
    batch = jax.jit(jax.vmap(lambda log: jaxbc.reconstruct(net, None, log, restarts=0)))(
        jax.tree.map(lambda *x: jnp.stack(x), one, other)
    )
    assert batch.stays.tolist() == ["markov", "any"]
    np.testing.assert_allclose(
        batch.share, [jaxbc.reconstruct(net, None, x, restarts=0).share for x in (one, other)], rtol=1e-6
    )


def test_the_log_likelihood_in_clock_time_peaks_near_the_truth_and_has_a_gradient():
    net, mu, log, _ = logged(0)
    assert jaxbc.log_likelihood(net, mu, log) > jaxbc.log_likelihood(net, 1.05 * mu, log) + 20
    assert_gradient(lambda w, x: jaxbc.log_likelihood(net.with_weights(w), x, log), (np.asarray(net.weights), mu))
