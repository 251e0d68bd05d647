import jax
import numpy as np
import pytest

import jaxbc
from jaxbc import InputError, Sightings
from tests.cases import coverage, error, grid, randomised

PATH = jaxbc.Network.from_edges([(0, 1), (1, 2)], observed=[0, 2])


def excursions(log):
    return {tuple(place): int(log.counts[tuple(place)]) for place in np.argwhere(log.counts).tolist()}


def test_starts_ends_and_gaps_invent_no_transition():
    log = Sightings.from_trajectories(PATH, [[1, 0, 0, 1, 2], [0, -1, -1], [2, np.nan, 0]], horizon=4)
    assert excursions(log) == {(0, 0, 0): 1, (1, 0, 1): 1}
    np.testing.assert_array_equal(log.at_risk.T, [[3, 2, 0, 0], [0, 0, 0, 0]])


def test_an_excursion_longer_than_the_horizon_stays_at_risk():
    log = Sightings.from_trajectories(PATH, [0, 0, 1, 1, 1, 1, 2], horizon=3)
    assert excursions(log) == {(0, 0, 0): 1}
    np.testing.assert_array_equal(log.at_risk[:, 0], [2, 1, 1])


def test_events_in_any_order_equal_trajectories():
    net, mu = randomised(grid())
    walks = np.asarray(jaxbc.simulate_trajectories(jax.random.key(0), net, mu, 20, 2000))
    walk, time = np.random.default_rng(0).permutation(np.argwhere(walks < 3)).T
    expected = Sightings.from_trajectories(net, walks)
    log = Sightings.from_events(net, walk, time, walks[walk, time], end=19)
    np.testing.assert_array_equal(log.counts, expected.counts)
    np.testing.assert_array_equal(log.at_risk, expected.at_risk)
    with pytest.raises(InputError, match="do not say when their recording ends.*--end.*ends at 19"):
        Sightings.from_events(net, walk, time, walks[walk, time])


def test_a_forbidden_step_is_reported_with_its_place():
    with pytest.raises(InputError, match="trajectory 1, step 2: the network forbids going from 0 to 2"):
        Sightings.from_trajectories(PATH, [[0, 0], [1, 0, 2]])


@pytest.mark.filterwarnings("ignore::jaxbc.MisfitWarning")
@pytest.mark.parametrize("length", [15, None])
@pytest.mark.slow
def test_intervals_cover_and_errors_fall_with_the_root_of_the_length(length):
    net, mu = randomised(grid(observed=(0, 2, 4, 7)))
    spreads = []
    for total in (30_000, 480_000):
        shape = (total, 1) if length is None else (length, total // length)
        paths = (jaxbc.simulate_trajectories(jax.random.key(seed), net, mu, *shape) for seed in range(40))
        fits = [
            jaxbc.reconstruct(net, mu[net.observed], Sightings.from_trajectories(net, x, horizon=32)) for x in paths
        ]
        assert 0.9 <= np.mean([coverage(net, fit, mu) for fit in fits]) <= 0.99
        assert sum(int(fit.status) > jaxbc.Status.PARTIAL for fit in fits) <= 2
        spreads.append(np.sqrt(np.mean([error(net, fit, mu) ** 2 for fit in fits])))
    assert 3 < spreads[0] / spreads[1] < 5.3
    if length is None:
        predicted = jaxbc.predict(net, mu, length=total).errors()
        np.testing.assert_allclose(predicted, fits[0].stderr / mu, rtol=0.15)


def test_a_log_converts_to_passages():
    net, mu = randomised(grid())
    log = Sightings.from_trajectories(net, jaxbc.simulate_trajectories(jax.random.key(0), net, mu, 30, 100_000))
    data = log.to_passages(17)
    np.testing.assert_allclose(data.frequencies, jaxbc.first_passage(net, mu, 17), atol=4e-3)
    with pytest.raises(InputError, match="share their walks"):
        jaxbc.reconstruct(net, mu[:3], data)
    with pytest.raises(InputError, match="to_passages"):
        jaxbc.least_squares(net, mu[:3], log)


def test_a_column_is_one_trajectory():
    net = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3)], observed=[0, 2])
    column = np.array([0, 0, 1, 2, 2, 1, 1, 0])[:, None]
    for trajectories, count in ((column, 4), (column.tolist(), 4), ([column, column], 8)):
        assert jaxbc.Sightings.from_trajectories(net, trajectories).counts.sum() == count
    with pytest.raises(jaxbc.InputError, match=r"the shape \(8, 2\)"):
        jaxbc.Sightings.from_trajectories(net, [np.tile(column, 2)])
