"""A log that speaks against its network resolves nothing."""

from functools import partial
from pathlib import Path

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc import InputWarning, MisfitWarning, Network, Status, Visits
from tests.cases import grid, randomised

EXAMPLE = Path(__file__).parents[2] / "docs/example"
METHODS = pytest.mark.parametrize("method", [jaxbc.direct, jaxbc.reconstruct])


@pytest.fixture(scope="module")
def house():
    net = jaxbc.read_network(EXAMPLE / "network.csv", ["kitchen", "stairs", "pantry", "shed", "bedroom"])
    return net, np.asarray(jaxbc.read_mu(EXAMPLE / "mu.csv", net))


def sensor_rows(net, mu, missed=0.0, moves=10**5, walks=1):
    rows = [np.asarray(x) for x in jaxbc.simulate_visits(jax.random.key(0), net, mu, moves, walks)]
    is_read = np.isin(rows[1], net.observed) & (np.random.default_rng(0).uniform(size=len(rows[1])) >= missed)
    return [x[is_read] for x in rows]


def resolves(estimate):
    return int(estimate.resolved[estimate.structure.hidden].sum())


COMPLETE = pytest.mark.parametrize(
    "method", [jaxbc.direct, partial(jaxbc.reconstruct, detection=1)], ids=["direct", "reconstruct"]
)
"""The methods that take a log as complete."""


@COMPLETE
def test_forbidden_moves_are_a_misfit_of_the_whole_fit(house, method):
    net, mu = house
    assert resolves(method(net, None, Visits.from_events(net, *sensor_rows(net, mu)))) >= 2
    with pytest.warns(InputWarning, match="missed reads"):
        log = Visits.from_events(net, *sensor_rows(net, mu, missed=0.1))
    with pytest.warns(MisfitWarning, match="missed reads"):
        estimate = method(net, None, log)
    assert estimate.status == Status.MISFIT and not resolves(estimate)


def test_they_are_so_under_jit_and_with_weights_that_are_said_to_be_rough(house):
    net, mu = house
    with pytest.warns(InputWarning):
        log = Visits.from_events(net, *sensor_rows(net, mu, missed=0.1))
    assert jax.jit(lambda log: jaxbc.direct(net, None, log).status)(log) == Status.MISFIT
    with pytest.warns(MisfitWarning):
        assert not resolves(jaxbc.reconstruct(net, None, log, weight_spread="fit", detection=1))


def test_one_stray_row_is_no_misfit(house):
    net, mu = house
    rows = sensor_rows(net, mu)
    bedroom, stairs, kitchen = (net.labels.index(x) for x in ("bedroom", "stairs", "kitchen"))
    vertex = rows[1]
    lost = 1 + np.argmax((vertex[:-2] == bedroom) & (vertex[1:-1] == stairs) & (vertex[2:] == kitchen))
    with pytest.warns(InputWarning, match="1 of"):
        log = Visits.from_events(net, *(np.delete(x, lost) for x in rows))
    assert resolves(jaxbc.reconstruct(net, None, log)) == 4


@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning", "error::jaxbc.InputWarning")
@COMPLETE
@pytest.mark.parametrize("missed", [0.05, 0.1])
def test_missed_reads_that_make_no_forbidden_move_resolve_nothing(method, missed):
    net, mu = randomised(grid(4, 4, (0, 3, 5, 12, 14)))
    assert resolves(method(net, None, Visits.from_events(net, *sensor_rows(net, mu, moves=10**6))))
    assert not resolves(method(net, None, Visits.from_events(net, *sensor_rows(net, mu, missed, moves=10**6))))


def test_rough_weights_resolve_only_if_they_are_said_to_be_rough(house):
    net, mu = house
    given = net.with_weights(net.weights * np.exp(0.1 * np.random.default_rng(0).normal(size=len(net.edges))))
    log = Visits.from_events(net, *sensor_rows(net, mu))
    by_default, stated = (jaxbc.reconstruct(given, None, log, weight_spread=x) for x in (None, "fit"))
    assert not resolves(by_default) and 'weight_spread="fit"' in by_default.message
    assert resolves(stated)
    np.testing.assert_array_equal(by_default.mu, stated.mu)


@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
@METHODS
def test_the_stays_test_the_known_mu(house, method):
    net, mu = house
    log = Visits.from_events(net, *sensor_rows(net, mu))
    assert resolves(method(net, mu[net.observed], log))
    assert not resolves(method(net, mu[net.observed] * [1.5, 1, 1, 1, 1], log))


def test_the_weights_of_a_log_may_be_in_another_unit_than_the_known_mu(house):
    net, mu = house
    log = Visits.from_events(net, *sensor_rows(net, mu))
    assert resolves(jaxbc.reconstruct(net.with_weights(60 * net.weights), mu[net.observed], log)) == 4


@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
@METHODS
def test_many_short_walks_without_ends_resolve_nothing(house, method):
    net, mu = house
    with pytest.warns(InputWarning, match="short walks"):
        log = Visits.from_events(net, *sensor_rows(net, mu, moves=200, walks=400))
    options = {"weight_spread": 0.1} if method is jaxbc.reconstruct else {}
    assert not resolves(method(net, None, log, **options))


@pytest.mark.parametrize(("weight", "resolved"), [(0.002, [3, 7]), (0.02, [])])
@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
def test_moves_between_hidden_vertices_count_beside_them_if_rare_and_else_everywhere(weight, resolved):
    ring = nx.cycle_graph(8)
    net = Network.from_networkx(ring, observed=[0, 2, 4, 6])
    ring.add_edge(1, 5, weight=weight)
    true = Network.from_edges(list(ring.edges), [w for *_, w in ring.edges(data="weight", default=1)])
    stays = jaxbc.simulate_visits(jax.random.key(0), true, true.degree, 50_000)
    with pytest.warns(InputWarning) as caught:
        visits = Visits.from_events(net, *stays)
    assert "between 1 and 5" in str(caught[0].message)
    estimate = jaxbc.direct(net, None, visits)
    assert [x for x in net.hidden if estimate.resolved[x]] == resolved
