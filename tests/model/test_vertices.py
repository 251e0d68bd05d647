"""Integers that name vertices follow one rule at every entrance."""

import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, Network, Sightings, Visits

LABELS = [3, 0, 5, 1, 4, 2]
COMPLETE = nx.complete_graph(LABELS)
NET = Network.from_networkx(COMPLETE, observed=[3, 0])
EVERYWHERE = NET.with_observed(range(6), by="position")
MATRIX = pd.DataFrame(1 - np.eye(6), LABELS, LABELS)
MU = np.array([6.0, 7, 8, 9, 10, 15])


def in_file(name, write, read):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, name))
        return read(path)


def observed_in_log(read):
    """The vertex at which a walk that never moves is found."""
    return lambda x, **by: int(np.diagonal(read(EVERYWHERE, x, **by).counts[0]).argmax())


def visited(x, **by):
    others = [y for y in range(6) if y != x]
    log = Visits.from_events(EVERYWHERE, None, [x, *others], [0, *range(10, 15)], range(10, 16), **by)
    return int(np.argmax(log.totals().time[:, -1]))


ENTRANCES = {
    "with_observed": lambda x, **by: NET.with_observed([x], **by).observed[0],
    "a JAX array": lambda x, **by: NET.with_observed(jnp.array([x]), **by).observed[0],
    "from_edges": lambda x, **by: Network.from_edges(NET.edges, None, [x], labels=LABELS, **by).observed[0],
    "from_dense": lambda x, **by: Network.from_dense(MATRIX, [x], **by).observed[0],
    "from_count_matrix": lambda x, **by: jaxbc.from_count_matrix(MATRIX, [x], **by)[0].observed[0],
    "from_transition_matrix": lambda x, **by: jaxbc.from_transition_matrix(MATRIX / 5, [x], **by)[0].observed[0],
    "candidates": lambda x, **by: jaxbc.choose_observed(NET.with_observed([]), 1, candidates=[x], **by)[0],
    "start": lambda x, **by: jaxbc.simulate_trajectories(jax.random.key(0), NET, MU, 2, start=x, **by)[0, 0],
    "trajectories": observed_in_log(lambda net, x, **by: Sightings.from_trajectories(net, [x] * 4, **by)),
    "sightings": observed_in_log(lambda net, x, **by: Sightings.from_events(net, [0, 0], [0, 1], [x, x], **by)),
    "npy": observed_in_log(
        lambda net, x, **by: in_file(
            "a.npy", lambda p: np.save(p, [x] * 4), lambda p: jaxbc.read_sightings(p, net, **by)
        )
    ),
    "visits": visited,
}


@pytest.mark.parametrize("name", ENTRANCES)
def test_two_readings_need_by(name):
    with pytest.raises(InputError, match='5 could be that label, or the position of the vertex 2; say by="label"'):
        ENTRANCES[name](5)
    assert ENTRANCES[name](5, by="label") == 2
    assert ENTRANCES[name](5, by="position") == 5
    with pytest.raises(InputError, match="by must be"):
        ENTRANCES[name](5, by="name")


@given(
    st.lists(st.integers(0, 9), min_size=2, max_size=6, unique=True),
    st.data(),
    st.sampled_from([int, str, "0{}".format]),
)
def test_the_only_reading_is_taken(numbers, data, spell):
    net = Network.from_networkx(nx.path_graph(map(spell, numbers)))
    named = data.draw(st.lists(st.integers(0, 9), min_size=1, max_size=3, unique=True))
    readings = set()
    if set(named) <= set(numbers):
        readings.add(tuple(map(numbers.index, named)))
    if max(named) < len(numbers):
        readings.add(tuple(named))
    if len(readings) == 1:
        assert {tuple(net.with_observed(named).observed)} == readings
    else:
        with pytest.raises(InputError, match="by=" if readings else "unknown vertex"):
            net.with_observed(named)


def test_text_and_the_nodes_of_a_graph_are_labels_unless_by_says_otherwise(tmp_path):
    ring = nx.cycle_graph(range(1, 10))
    nx.write_edgelist(ring, tmp_path / "ring.txt", data=False)
    for net in (Network.from_networkx(ring, [1, 2, 4, 7]), jaxbc.read_network(tmp_path / "ring.txt", [1, 2, 4, 7])):
        assert [int(net.labels[x]) for x in net.observed] == [1, 2, 4, 7]
        assert net.with_observed(["2"]).observed.tolist() == [1]
    assert Network.from_networkx(ring, [1, 2], by="position").observed.tolist() == [1, 2]
    with pytest.raises(InputError, match="unknown vertex True"):
        NET.with_observed([True, False])


def test_what_jaxbc_returns_goes_back_as_it_is(tmp_path):
    plain = Network.from_edges(NET.edges, observed=[0, 1])
    same = lambda one, other: jax.tree.map(np.testing.assert_allclose, one, other)  # noqa: E731
    assert NET.with_observed(NET.hidden).observed.tolist() == [2, 3, 4, 5]
    chosen = jaxbc.choose_observed(NET, 3, steps=5)
    assert NET.with_observed(chosen).observed.tolist() == chosen.tolist()
    with pytest.raises(InputError, match="by="):
        NET.with_observed(chosen.copy())

    paths = jaxbc.simulate_trajectories(jax.random.key(0), NET, MU, 50, 2)
    jaxbc.write_sightings(tmp_path / "steps.csv", NET, paths)
    for log in (Sightings.from_trajectories(NET, paths), jaxbc.read_sightings(tmp_path / "steps.csv", NET)):
        same(log, Sightings.from_trajectories(plain, paths))

    stays = jaxbc.simulate_visits(jax.random.key(0), NET, jax.device_put(MU, jax.devices()[-1]), 100)
    jaxbc.write_visits(tmp_path / "stays.csv", NET, stays)
    frame = pd.DataFrame(stays._asdict())
    logs = Visits.from_events(NET, *stays), jaxbc.read_visits(frame, NET, by="position")
    for log in (*logs, jaxbc.read_visits(tmp_path / "stays.csv", NET)):
        same(log.totals(), Visits.from_events(plain, *stays).totals())


def test_a_lookup_that_failed_is_no_end_mark():
    vertex = np.array([3, np.nan, 0, 3])
    with pytest.raises(InputError, match="row 1: unknown vertex nan"):
        Visits.from_events(NET, None, vertex, [0, 5, 10, 20], [1, 6, 11, 21], by="label")
    with pytest.raises(InputError, match="row 1: unknown vertex nan"):
        Sightings.from_events(NET, [0] * 4, [0, 1, 3, 5], vertex, by="label")


def test_a_series_is_matched_by_its_index_or_refused():
    def chances(net, mu):
        return np.asarray(jaxbc.first_passage(net, mu, 3))

    by_label = dict(zip(LABELS, MU, strict=True))
    np.testing.assert_array_equal(chances(NET, pd.Series(by_label).sort_index()), chances(NET, MU))
    with pytest.raises(InputError, match="as a dict .* or as an array"):
        chances(NET, pd.Series(MU))
    with pytest.raises(InputError, match="as a dict .* or as an array"):
        jaxbc.no_data_guess(NET, pd.Series(MU))
    named = Network.from_networkx(nx.complete_graph("abcdef"), ["a"])
    for series in (pd.Series(MU), pd.Series(MU).sort_values(ascending=False)):
        np.testing.assert_array_equal(chances(named, series), chances(named, MU))
    with pytest.raises(InputError, match="has none for 'a'"):
        chances(named, pd.Series(MU, range(10, 16)))
