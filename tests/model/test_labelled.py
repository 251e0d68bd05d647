"""Python inputs keep their labels, and logs their meaning."""

import unicodedata

import jax
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import jaxbc
from jaxbc import InputError, InputWarning, Network, Sightings

RING = Network.from_networkx(nx.cycle_graph(["jay", "owl", "tit", "wren"]), ["jay", "tit"])
COMPLETE = Network.from_networkx(nx.complete_graph(5), [0, 2])


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "log").write_text(text)
        return jaxbc.read_sightings(tmp_path / "log", RING, **options).counts.sum(0).tolist()

    return read


def test_frames_are_aligned_by_label():
    counts = pd.DataFrame([[50, 7, 1], [6, 90, 12], [2, 11, 20]], list("pqr"), list("pqr"))
    net, mu = jaxbc.from_count_matrix(counts[["r", "p", "q"]], ["q"])
    np.testing.assert_allclose(mu, jaxbc.from_count_matrix(counts.to_numpy())[1])
    assert net.labels == tuple("pqr") and net.observed.tolist() == [1]
    weights = nx.to_pandas_adjacency(nx.path_graph("pqr"))
    np.testing.assert_array_equal(Network.from_dense(weights[["q", "r", "p"]]).to_dense(), weights)
    with pytest.raises(InputError, match="'R', 'r'"):
        jaxbc.from_count_matrix(counts.rename(columns={"r": "R"}))


def test_series_and_mappings_are_matched_by_label():
    mu = {"wren": 5.0, "jay": 2.0, "tit": 4.0, "owl": 3.0}
    expected = jaxbc.first_passage(RING, [2.0, 3.0, 4.0, 5.0], 4)
    for labelled in (mu, pd.Series(mu)):
        np.testing.assert_array_equal(jaxbc.first_passage(RING, labelled, 4), expected)
    with pytest.raises(InputError, match="has none for 'owl'"):
        jaxbc.first_passage(RING, pd.Series(mu).rename({"owl": "Owl"}), 4)


def test_arrays_that_may_mean_something_else_are_refused():
    padded = np.array([[0, 2, 1, 0, -1, -1], [2, 0, 0, 3, 2, 0]])
    with pytest.raises(InputError, match="trajectory 0, step 4: .*padding"):
        Sightings.from_trajectories(COMPLETE, padded)
    assert Sightings.from_trajectories(COMPLETE, np.where(padded < 0, np.nan, padded)).counts.sum() == 6
    with pytest.raises(InputError, match="a time and a state"):
        Sightings.from_trajectories(COMPLETE, np.array([[0, 2], [1, 0], [2, 2], [3, 1]]))
    assert Sightings.from_trajectories(COMPLETE, [[0, 2], [1, 0], [2, 2], [3, 1]]).counts.sum() == 2


def test_directed_multigraphs_are_read_as_directed_graphs_are():
    assert len(Network.from_networkx(nx.MultiDiGraph(nx.cycle_graph(4))).edges) == 4
    with pytest.raises(InputError, match="not symmetric"):
        Network.from_networkx(nx.cycle_graph(4, nx.MultiDiGraph))
    with pytest.raises(InputError, match="from 0 to 1 is repeated"):
        Network.from_networkx(nx.MultiDiGraph([(0, 1), (0, 1), (1, 0), (1, 0)]))


def test_repeated_entries_of_a_sparse_matrix_add_up():
    counts = scipy.sparse.csr_array((np.ones(8), [1, 1, 0, 0, 2, 2, 1, 1], [0, 2, 6, 8]))
    chances = scipy.sparse.csr_array((np.repeat([0.5, 0.25, 0.5], [2, 4, 2]), counts.indices, counts.indptr))
    for _, mu in (jaxbc.from_count_matrix(counts), jaxbc.from_transition_matrix(chances)):
        np.testing.assert_allclose(mu, [0.25, 0.5, 0.25])


def test_a_transition_matrix_may_be_off_by_rounding():
    chances = np.array([[-2e-16, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
    np.testing.assert_allclose(jaxbc.from_transition_matrix(chances)[1], 1 / 3)
    with pytest.raises(InputError, match="negative"):
        jaxbc.from_transition_matrix(chances + [[-0.01, 0.01, 0], [0, 0, 0], [0, 0, 0]])
    rounded = chances + [[0, 1e-4, -1e-4], [0, 0, 0], [0, 0, 0]]
    with pytest.raises(InputError, match="fails by 0.0002 .*rtol"):
        jaxbc.from_transition_matrix(rounded)
    np.testing.assert_allclose(jaxbc.from_transition_matrix(rounded, rtol=1e-3)[1], 1 / 3, rtol=1e-3)


def test_logs_as_people_write_them(read):
    there_and_back = [[0, 1], [1, 0]]
    assert read('"walk" "time" "vertex"\n"1" 1 0 "jay"\n"2" 1 2 "tit"\n"3" 1 4 "jay"\n') == there_and_back
    assert read("id,time,vertex\n1,0,jay\n2,2,tit\n3,4,jay\n") == there_and_back
    with pytest.raises(InputError, match="which column holds the walk"):
        read("Vogel,time,vertex\nx,0,jay\ny,2,tit\nx,4,jay\n")
    forms = [unicodedata.normalize(form, "Zoë") for form in ("NFC", "NFD")]
    assert read("walk,time,vertex\n{0},0,jay\n{1},2,tit\n{0},4,jay\n".format(*forms)) == there_and_back
    with pytest.warns(InputWarning, match="repeat"):
        assert read("walk,time,vertex\nx,0,jay\nx,2,tit\nx,2,tit\nx,4,jay\n") == there_and_back
    with pytest.warns(InputWarning, match="gaps"):
        assert read("jay\nowl\ntit\nNA\ntit\nwren\njay\n") == there_and_back
    with pytest.raises(InputError, match="multiples of 60"):
        read("walk,time,vertex\nx,0,jay\nx,120,tit\nx,300,jay\nx,360,jay\nx,540,tit\n")


def test_written_gaps_stay_gaps(tmp_path):
    walks = [np.array([0, 1, 2, 1, np.nan, np.nan, 3, 0, 0, 1]), np.array([2, 3, 0.0])]
    jaxbc.write_sightings(tmp_path / "log.csv", RING, walks)
    read, given = jaxbc.read_sightings(tmp_path / "log.csv", RING), Sightings.from_trajectories(RING, walks)
    assert given.counts.sum() == 3
    np.testing.assert_array_equal(read.counts, given.counts)
    np.testing.assert_array_equal(read.at_risk, given.at_risk)


def test_histograms_end_where_short_walks_do():
    mu = np.array([3.0, 9.0, 4.0, 8.0])
    log = Sightings.from_trajectories(RING, jaxbc.simulate_trajectories(jax.random.key(0), RING, mu, 10, 10**5))
    with pytest.warns(InputWarning, match="only 9 steps"):
        histograms = log.to_passages(31)
    np.testing.assert_allclose(histograms.frequencies, jaxbc.first_passage(RING, mu, 9), atol=0.006)


@pytest.mark.parametrize("size, stays", [(3, 1e9), (1000, 1.0), (1000, 1e4)])
def test_slow_chains_match_the_closed_form_on_a_path(size, stays):
    """Every chain on a path is reversible, so the estimate is the counts over their row sums."""
    up, down, same = np.random.default_rng(0).integers(80, 120, (3, size)).astype(float)
    counts = scipy.sparse.diags_array([down[1:], stays * same, up[:-1]], offsets=[-1, 0, 1]).toarray()
    chances = counts / counts.sum(1, keepdims=True)
    stationary = np.cumprod([1, *np.diagonal(chances, 1) / np.diagonal(chances, -1)])
    np.testing.assert_allclose(jaxbc.from_count_matrix(counts)[1], stationary / stationary.sum(), rtol=1e-8)
