"""JAX's default precision, with the compiler settings that users have."""

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc import Passages, Status
from tests.cases import coverage, error, noisy, randomised

pytestmark = [pytest.mark.usefixtures("optimised"), pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")]
NET = jaxbc.Network.from_networkx(nx.florentine_families_graph()).with_observed(range(0, 15, 3))


def problem(seed, walks=10**6):
    net, mu = randomised(NET, seed)
    return np.asarray(net.weights), mu, np.asarray(noisy(net, mu, walks, seed, 31).counts)


def solved(method, weights, mu, counts, walks=10**6):
    return method(NET.with_weights(weights), mu[NET.observed], Passages.from_counts(counts, walks))


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxbc.direct, jaxbc.least_squares, jaxbc.reconstruct])
def test_errors_are_those_of_float64_and_intervals_cover(method):
    cases = [problem(seed) for seed in range(30)]
    double = [error(NET, solved(method, *case), case[1]) for case in cases]
    with jax.enable_x64(False):
        fits = [(solved(method, *case), case[1]) for case in cases]
        assert fits[0][0].mu.dtype == np.float32
        assert np.median([error(NET, *fit) for fit in fits]) < 1.2 * np.median(double)
        assert np.mean([fit.status <= Status.PARTIAL for fit, _ in fits]) >= 0.9
        if method is jaxbc.reconstruct:
            assert 0.9 <= np.mean([coverage(NET, *fit) for fit in fits]) <= 0.99


def test_beyond_its_walks_it_warns_and_widens_the_intervals():
    case = problem(0, 10**10)
    double = solved(jaxbc.reconstruct, *case, 10**10)
    with jax.enable_x64(False), pytest.warns(jaxbc.InputWarning, match="float32 serves up to"):
        single = solved(jaxbc.reconstruct, *case, 10**10)
        assert coverage(NET, single, case[1]) == 1
    assert (np.asarray(single.stderr) > 10 * np.asarray(double.stderr))[NET.hidden].all()


def test_differences_of_the_log_likelihood_keep_their_digits():
    weights, mu, counts = problem(0)
    points = (mu * (1 + 1e-3 * np.random.default_rng(0).normal(size=(5, 15)))).astype(np.float32)

    def differences():
        net, data = NET.with_weights(weights.astype(np.float32)), Passages.from_counts(counts, 10**6)
        return np.diff([float(jaxbc.log_likelihood(net, x, data)) for x in points])

    double = differences()
    with jax.enable_x64(False):
        np.testing.assert_allclose(differences(), double, atol=0.1)


def test_no_message_advises_float64_when_it_is_on():
    assert not any("64" in status.message for status in Status)
    with jax.enable_x64(False):
        assert "jax_enable_x64" in Status.NOT_CONVERGED.message
