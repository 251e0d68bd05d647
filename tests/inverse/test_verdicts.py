"""Resolved means right, for every method and on graphs that have rival minima."""

from functools import partial
from itertools import product

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc import Status
from jaxbc.inverse import methods
from jaxbc.inverse.stages import conclusion
from tests.cases import exact, grid, noisy, randomised

METHODS = {
    "direct": jaxbc.direct,
    "prior": partial(jaxbc.direct, prior=True),
    "refine": partial(jaxbc.direct, refine=2),
    "least_squares": jaxbc.least_squares,
    "reconstruct": jaxbc.reconstruct,
}
GRAPHS = nx.balanced_tree(2, 2), nx.cycle_graph(8), nx.path_graph(7), nx.star_graph(6), nx.grid_2d_graph(3, 3)
AMOUNTS = 10**4, 10**6, 10**9, None


@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
@pytest.mark.parametrize("name", METHODS)
def test_resolved_values_are_right_and_many_are_resolved(name):
    wrong, rounds = [], 15 if name == "direct" else 3  # it resolves fewer values, and costs little

    for seed, (graph, walks, equal_weights, _) in enumerate(product(GRAPHS, AMOUNTS, (False, True), range(rounds))):
        net = jaxbc.Network.from_networkx(graph).with_observed(np.random.default_rng(seed).choice(len(graph), 3, False))
        net = net if equal_weights else randomised(net, seed)[0]
        mu = np.asarray(net.degree) * np.random.default_rng(seed).uniform(1, 3, len(graph))
        estimate = METHODS[name](net, mu[net.observed], noisy(net, mu, walks, seed) if walks else exact(net, mu))
        trusted = net.hidden[np.asarray(estimate.resolved)[net.hidden]]
        wrong.extend(np.abs(np.asarray(estimate.mu) / mu - 1)[trusted] > (0.25 if walks else 0.001))
    assert np.mean(wrong) <= 0.01
    assert len(wrong) > (150 if name in ("least_squares", "reconstruct") else 50)


def test_restarts_swap_the_two_leaves_whose_weights_are_closest():
    net = jaxbc.Network.from_networkx(nx.star_graph(6), [0, 1, 2]).with_weights([0.8, 1.2, 1.28, 1.26, 1.4, 0.7])
    mu = np.asarray(net.degree) * [1.7, 2.5, 2.6, 2.5, 2.8, 1.35, 1.45]
    swapped = np.asarray(net.degree) * (mu / np.asarray(net.degree))[[0, 1, 2, 4, 3, 5, 6]]
    np.testing.assert_allclose(jaxbc.reconstruct(net, mu[:3], exact(net, mu), start=swapped).mu, mu, rtol=1e-4)


@pytest.mark.slow
def test_vertices_that_are_only_nearly_alike_are_not_resolved_with_each_others_values(optimised):
    """The cliques of Les Misérables have second minima that pass the check, and that no symmetry gives away."""
    rng = np.random.default_rng(0)
    net = jaxbc.Network.from_networkx(nx.les_miserables_graph()).with_observed(np.sort(rng.choice(77, 23, False)))
    misses = []
    for seed in range(12):
        mu = np.asarray(net.degree) * rng.uniform(1, 2, 77)
        estimate = jaxbc.reconstruct(net, mu[net.observed], jaxbc.sample(jax.random.key(seed), net, mu, 31, 10**6))
        misses.extend(np.abs(np.asarray(estimate.mu) / mu - 1)[net.hidden][np.asarray(estimate.resolved)[net.hidden]])
    assert len(misses) > 200
    assert np.mean(np.array(misses) > 0.25) <= 0.01


def misses(net, estimate, mu):
    """Whether each resolved hidden value is more than 25% wrong."""
    return (np.abs(np.asarray(estimate.mu) / mu - 1) > 0.25)[net.hidden][np.asarray(estimate.resolved)[net.hidden]]


def with_fault(net, known, fault):
    weights = np.array(net.weights)
    if fault == "known mu":
        return net, known * np.array([1.5, *[1] * (len(known) - 1)])
    if fault == "edge put in":
        return jaxbc.Network.from_edges([*net.edges, (4, 8)], [*weights, 1], net.observed), known
    weights[np.all(net.edges == (4, 7), 1)] *= {"edge left out": 0, "half a weight": 0.5}[fault]
    return jaxbc.Network.from_edges(net.edges[weights > 0], weights[weights > 0], net.observed), known


@pytest.mark.parametrize("walks", [10**6, None])
@pytest.mark.parametrize("fault", ["edge left out", "edge put in", "half a weight", "known mu"])
@pytest.mark.parametrize("name", [*METHODS, "boundary_control"])
def test_a_wrong_network_or_known_mu_is_a_misfit_for_every_method(name, fault, walks):
    net, mu = randomised(grid(observed=(0, 2, 7)))
    data = noisy(net, mu, walks) if walks else exact(net, mu)
    given, known = with_fault(net, mu[net.observed], fault)
    with pytest.warns(jaxbc.MisfitWarning) as caught:
        found = METHODS.get(name, jaxbc.boundary_control)(given, known, data)
    estimate = getattr(found, "estimate", found)
    assert estimate.status == Status.MISFIT and not estimate.resolved[net.hidden].any()
    assert caught[0].filename == __file__ and "more walks" not in estimate.message


def test_a_batch_has_the_verdicts_of_plain_calls_and_the_formulas_values():
    net, mu = randomised(grid(observed=(0, 2, 7)))
    data, known = noisy(net, mu), mu[net.observed] * np.array([[1, 1, 1], [1.5, 1, 1]])
    both = jax.jit(jax.vmap(lambda known: jaxbc.direct(net, known, data, prior=True)))(known)
    right = jaxbc.direct(net, known[0], data, prior=True)
    assert both.status.tolist() == [right.status, Status.MISFIT] and right.resolved[net.hidden].any()
    assert both.resolved[0].tolist() == right.resolved.tolist() and np.isfinite(both.mu).all()


@pytest.mark.parametrize("wrap", [lambda same: same, jax.vmap, jaxbc.batch])
@pytest.mark.parametrize("name", ["direct", "refine", "least_squares"])
def test_the_values_alone_do_not_even_trace_the_check(name, wrap, monkeypatch):
    monkeypatch.setattr(methods, "restart", lambda *_: pytest.fail("the search was traced"))
    net, mu = randomised(grid(2, 4))
    data = noisy(net, mu, steps=5)
    function = wrap(lambda known: METHODS[name](net, known, data).mu)
    known = np.tile(mu[:3], (2, 1)) if wrap in (jax.vmap, jaxbc.batch) else mu[:3]
    assert jax.jit(function).lower(known).out_info.shape[-1] == 8
    if wrap is jaxbc.batch and name == "direct":
        assert np.isfinite(function(known)).all()


def test_a_sweep_checks_the_formula_without_timing_the_check():
    net = grid(observed=(0, 2, 7))
    result = jaxbc.sweep(net, 20, methods=["direct_prior"], weight_error=0.3, progress=False)
    assert (result.table["status"] == "misfit").all() and not result.table["resolved"].any()
    assert result.summary["method"].tolist() == ["direct_prior"]


@pytest.mark.slow
@pytest.mark.parametrize(("graph", "sensors"), [(nx.grid_2d_graph(3, 4), 1), (nx.ladder_graph(6), 2)])
def test_few_sensors_resolve_no_wrong_minimum(graph, sensors, optimised):
    options = {"walks": [10**6, 10**10], "methods": ["direct_refine_2", "least_squares", "reconstruct"]}
    table = jaxbc.sweep(jaxbc.Network.from_networkx(graph), 400, sensors=sensors, progress=False, **options).table
    table = table.assign(misses=table["wrong"].fillna(0) * table["resolved"])
    cells = table.groupby(["method", "walks"], observed=True)[["misses", "resolved"]].sum()
    assert (cells["misses"] <= 0.01 * cells["resolved"]).all()
    assert cells.loc[("reconstruct", 10**10), "resolved"] > 0.15 * 400


def test_one_sensor_resolves_much_but_only_after_a_search_from_all_sides():
    wrong = []
    for seed in range(30):
        net, mu = randomised(grid(3, 4, [seed % 12]), seed)
        problem = net, mu[net.observed], noisy(net, mu, 10**10, seed)
        wrong.extend(misses(net, jaxbc.reconstruct(*problem), mu))
    assert len(wrong) > 40 and not any(wrong)
    assert not jaxbc.reconstruct(*problem, restarts=2).resolved[net.hidden].any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
def test_a_wrong_weight_that_passes_the_check_is_a_rival(monkeypatch):
    def wrong_and_resolved():
        wrong = []
        for seed in range(400):
            rng = np.random.default_rng(seed)
            net = jaxbc.Network.from_networkx(nx.ladder_graph(7)).with_observed(np.sort(rng.choice(14, 4, False)))
            net, mu = randomised(net, seed)
            given = net.with_weights(net.weights.at[rng.integers(19)].divide(2))
            estimate = jaxbc.reconstruct(given, mu[net.observed], noisy(net, mu, 10**4, seed), restarts=1)
            wrong.extend(misses(net, estimate, mu))
        return np.sum(wrong), len(wrong)

    wrong, resolved = wrong_and_resolved()
    monkeypatch.setattr(conclusion, "_with_suspects", lambda _, found: found.suspected)
    wrong_without, resolved_without = wrong_and_resolved()
    assert wrong < 0.7 * wrong_without and resolved > 0.8 * resolved_without
