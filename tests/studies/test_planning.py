import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc import InputError, Network
from jaxbc.studies.choose import Pairs
from tests.cases import grid, noisy, paper_experiment, randomised, twins


def variance(pairs, observed):
    information = sum(pairs.information(i, j) for i in observed for j in observed if j <= i)
    information = np.delete(np.delete(information, observed, 0), observed, 1)
    return np.trace(np.linalg.inv(information + np.eye(len(information)) / 0.3**2))


def test_information_by_renewal_equals_the_fisher_information():
    net, mu = randomised(grid(observed=(0, 5, 7)))
    pairs = Pairs(net, mu, net.observed, 31, 10**6)
    total = sum(pairs.information(i, j) for i in range(3) for j in range(i + 1))[np.ix_(net.hidden, net.hidden)]
    np.testing.assert_allclose(
        total / np.outer(mu[net.hidden], mu[net.hidden]), jaxbc.fisher_information(net, mu, 31, 10**6), rtol=1e-8
    )


@pytest.mark.parametrize("graph", [Network.from_networkx(nx.karate_club_graph()), grid(6, 6, ())])
def test_the_chosen_set_beats_random_ones(graph):
    rng, n = np.random.default_rng(0), len(graph.labels)
    truths = [Pairs(graph, rng.uniform(1, 2, n) * np.asarray(graph.degree), np.arange(n), 31, 10**6) for _ in range(5)]
    sets = [jaxbc.choose_observed(graph, 8), *(rng.choice(n, 8, replace=False) for _ in range(25))]
    chosen, *random = (np.sqrt(sum(variance(pairs, observed) for pairs in truths)) for observed in sets)
    assert chosen <= 0.4 * np.median(random)


def test_no_single_exchange_improves_the_chosen_set():
    graph, mu = randomised(grid(3, 4, ()))
    pairs, chosen = Pairs(graph, mu, np.arange(12), 31, 10**6), set(jaxbc.choose_observed(graph, 3, mu=mu).tolist())
    others = [variance(pairs, [*chosen - {x}, y]) for x in chosen for y in set(range(12)) - chosen]
    assert variance(pairs, [*chosen]) <= min(others)


def test_given_sensors_stay_and_candidates_are_honoured():
    chosen = jaxbc.choose_observed(grid(observed=(4, 1)), 4, candidates=[0, 3, 5, 8])
    assert chosen[:2].tolist() == [4, 1]
    assert len(set(chosen[2:]) & {0, 3, 5, 8}) == 2
    with pytest.raises(InputError, match="already observed"):
        jaxbc.choose_observed(grid(), 2)
    with pytest.raises(InputError, match="only 4 candidate"):
        jaxbc.choose_observed(grid(), 5, candidates=[8])


@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
def test_simulation_confirms_the_walks_needed():
    net, rng = grid(), np.random.default_rng(0)
    walks = int(jaxbc.predict(net, steps=17).needed(0.02))
    mus = np.asarray(net.degree) * rng.uniform(1, 2, (100, 9))
    fits = [jaxbc.reconstruct(net, mu[:3], noisy(net, mu, walks, seed)).mu for seed, mu in enumerate(mus)]
    assert np.sqrt(np.mean(np.log(fits / mus)[:, 3:] ** 2)) == pytest.approx(0.02, rel=0.3)


def test_no_number_of_walks_separates_twins():
    prediction = jaxbc.predict(twins()[0])
    assert prediction.needed(0.01) == np.inf
    assert np.isinf(prediction.needed(0.01, each=True)).tolist() == [False, False, False, True, True]


def test_check_on_the_papers_graphs():
    first, second = (jaxbc.check(net, mu=mu, steps=17) for net, mu, *_ in map(paper_experiment, (1, 2)))
    assert (first.rank, second.rank, first.vanishing_eigenfunctions) == (4, 6, 0)
    assert second.singular_values[-1] == pytest.approx(0.0023, abs=5e-5)
    assert "outside H" in first.direct
    assert set(first.reconstruct) == set(second.direct) == {"observed", "determined"}


def test_check_gives_reasons():
    net = twins()[0]
    result = jaxbc.check(net, [0.1, 5], mu=np.asarray(net.degree) * 1.5)
    assert result.reconstruct.tolist() == ["observed", "observed", "determined", "symmetric", "symmetric"]
    assert (result.below_degree.tolist(), result.vanishing_eigenfunctions) == ([0], 1)
    assert "FAILS at 0" in str(result)
    assert jaxbc.check(grid(), steps=3).reconstruct[6:].tolist() == ["too far"] * 3


def test_metrics():
    assert jaxbc.l2rne([9, 3, 5], [1, 3, 4], [1, 2]) == pytest.approx(0.2)
    assert jaxbc.frne(np.full((2, 1, 1), 1.1), np.ones((2, 1, 1))) == pytest.approx(0.1)
    assert jaxbc.absolute_error([1, 5], [2, 3]).tolist() == [1, 2]
    np.testing.assert_allclose(jaxbc.no_data_guess(grid(), [2, 6, 8])[3:], 2 * grid().degree[3:])


def test_uncertain_weights_raise_the_predicted_error_to_that_of_the_fit():
    net, mu = randomised(grid())
    fit = jaxbc.reconstruct(net, None, noisy(net, mu), weight_spread=0.3, prior=jaxbc.Prior(1.5, 0.3), restarts=0)
    rough, (low, high) = jaxbc.predict(net, mu, steps=17, weight_spread=0.3), fit.share_interval(0.6827)
    np.testing.assert_allclose(rough.errors()[3:], np.log(high / low)[3:] / 2, rtol=0.3)
    assert rough.error() > 1.2 * jaxbc.predict(net, mu, steps=17).error()
    assert set(jaxbc.check(net, steps=17, weight_spread=0.3).direct) == {"observed", "rough weights"}


def test_the_information_of_pairs_holds_for_weights_too():
    net, mu = randomised(grid(observed=(0, 7)))
    pairs = Pairs(net, mu, net.observed, 9, 1, edges=True)

    def cells(x):
        r = jaxbc.first_passage(net.with_weights(net.weights * jnp.exp(x[9:])), mu * jnp.exp(x[:9]), 9)
        return jnp.append(r, 1 - r.sum(0))

    p, slope, kept = cells(np.zeros(21)), jax.jacfwd(cells)(np.zeros(21)), np.delete(np.arange(21), net.observed)
    total = pairs.information(0, 0) + pairs.information(1, 0) + pairs.information(1, 1)
    np.testing.assert_allclose(
        total[np.ix_(kept, kept)], (slope[p > 0].T / p[p > 0] @ slope[p > 0])[np.ix_(kept, kept)], atol=1e-10
    )
    assert len(set(jaxbc.choose_observed(net, 4, weight_spread="fit").tolist())) == 4
