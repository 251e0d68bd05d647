import gzip
import warnings

import networkx as nx
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, InputWarning

EDGES = {("1", "2"): 1.5, ("2", "3"): 2, ("3", "4"): 4}
UNWEIGHTED = dict.fromkeys(EDGES, 1)
ROWS = "1,2,1.5\n2,3,2\n3,4,4\n"
MATRIX = "0,1.5,0,0\n1.5,0,2,0\n0,2,0,4\n0,0,4,0\n"
PAJEK = '*Vertices 4\r\n1 "1" 0.1 0.2\r\n2 "2"\r\n*Arcs\r\n*Edges\r\n1 2 1.5\r\n2 3 2\r\n3 4 4 c Blue\r\n'
GML = "graph [\n" + "".join(f"node [ id {x} ]\n" for x in "1234")
GML += "".join(f"edge [ source {x} target {y} value {w} ]\n" for (x, y), w in EDGES.items()) + "]"
GRAPHML = (
    '<graphml xmlns="http://graphml.graphdrawing.org/xmlns"><graph edgedefault="undirected">\n{}</graph></graphml>'
)
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% remark\n4 4 3\n2 1 1.5\n3 2 2\n4 3 4\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("networks") / "network"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return edges(jaxbc.read_network(path, **options))

    return read


def edges(net):
    return {
        tuple(sorted(net.labels[x] for x in pair)): w for pair, w in zip(net.edges, net.weights.tolist(), strict=True)
    }


@pytest.mark.parametrize(
    "content",
    [
        ROWS,
        ROWS.replace(",", "\t"),
        "% sym posweighted\n% 3 4 4\n1 2 1.5 1001\n2 3 2 1002\n3 4 4 1003\n",
        "# a remark, with commas, here\n1  2 1.5 # trailing\n2\t3 2\n\n3 4 4",
        "# source target weight\n" + ROWS.replace(",", " "),
        "From,To,Value\n" + ROWS + "# 1,3,7\n",
        "Source,Target,Type,weight,book\r1,2,Undirected,1.5,1\r2,3,Undirected,2,1\r3,4,Undirected,4,1",
        "source,target,weight\n" + ROWS + "2,1,1.5\n3,2,2\n4,3,4\n",
        "source,target,weight\n1,2,1.5\nsource,target,weight\n2,3,2\n3,4,4\n",
        "1,2,3,4\n" + MATRIX,
        ",1,2,3,4\n" + "".join(f"{k},{row}\n" for k, row in enumerate(MATRIX.split(), 1)),
        "2 1 3 4\n1 1.5 0 0 0\n2 0 1.5 2 0\n3 2 0 0 4\n4 0 0 4 0\n",
        "".join(f"{k},{row}\n" for k, row in enumerate(MATRIX.split(), 1)),
        "4 4 6\n1 2 1.5\n2 1 1.5\n2 3 2\n3 2 2\n3 4 4\n4 3 4\n",
        PAJEK,
        "*Vertices 4\n*Matrix\n" + MATRIX.replace(",", " "),
        GML,
        MARKET,
        gzip.compress(ROWS.encode(), mtime=0),
    ],
)
@pytest.mark.filterwarnings("ignore::jaxbc.InputWarning")
def test_forms_of_one_network(read, content):
    assert read(content) == EDGES


def test_forms_without_weights_or_labels(read):
    assert read("1 2\n2 3\n3 4\n") == read("*Vertices 4\n*Edgeslist\n2 1 3\n3 4\n") == UNWEIGHTED
    assert read(ROWS, weight="none") == read("Person,Friend\n1,2\n2,3\n3,4\n", source=1, target=2) == UNWEIGHTED
    assert read(MATRIX) == read("4 4 3\n0 1 1.5\n1 2 2\n2 3 4\n") == {("0", "1"): 1.5, ("1", "2"): 2, ("2", "3"): 4}
    assert read("a,b\nb,c\nc,d\n").keys() == {("a", "b"), ("b", "c"), ("c", "d")}
    assert (
        read(",a,b,c\na,0,1,0\nb,1,0,2\nc,0,2,0\n")
        == read("a,b,c\n0,1,0\n1,0,2\n0,2,0\n")
        == {("a", "b"): 1, ("b", "c"): 2}
    )


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gexf, nx.write_gml, nx.write_pajek])
def test_labels_come_back_as_typed(tmp_path, read, write):
    labels = ["007", "NA", "two words", "#tag", "é", "東京", "<b>x</b>", "=1+1"]
    expected = {tuple(sorted(pair)): k + 0.5 for k, pair in enumerate(zip(labels, labels[1:], strict=False))}
    graph = nx.Graph()
    graph.add_weighted_edges_from((*pair, w) for pair, w in expected.items())
    write(graph, tmp_path / "graph")
    assert edges(jaxbc.read_network(tmp_path / "graph")) == expected
    assert read("source,target,weight\n" + "".join(f"{x},{y},{w}\n" for (x, y), w in expected.items())) == expected


@pytest.mark.parametrize("convert", [np.asarray, scipy.sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric"])
def test_matrix_market_as_scipy_writes_it(tmp_path, convert, symmetry):
    scipy.io.mmwrite(tmp_path / "w.mtx", convert(np.loadtxt(MATRIX.split(), delimiter=",")), symmetry=symmetry)
    assert edges(jaxbc.read_network(tmp_path / "w.mtx")) == EDGES


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (ROWS + "2,1,3\n", "line 4: .*conflicting weights 1.5 and 3 .first on line 1.*--combine"),
        (ROWS + "1,2,1.5\n", "line 4: .*is repeated"),
        (ROWS + "4,5,-1\n", "line 4: .*not negative"),
        (ROWS + "4,5,nan\n", "line 4: .*not a number"),
        (ROWS + "4,5\n", "line 4: the row ends before its weight"),
        ("1,4\n" + ROWS, "line 1: the row ends before its weight"),
        (ROWS + "4,5,1,5\n", "line 4: this row has 4 cells"),
        ('1,2,1\n"2,3,1\n3,4,1\n4",5,1\n', "line 2: a quotation mark"),
        ("LINK,A,B,a0,a1\n1,1,2,6,0\n2,2,3,4,0\n", "no column is called weight.*--weight"),
        ("1 2 3 4\n2 3 4 5\n", "which column holds the weight"),
        ("who,whom\nann,bo\nbo,cy\n", "--header"),
        ("source;target;weight\n1;2;1.234\n2;3;7\n", "line 2: .*1.234 or 1234.*--decimal"),
        ("1 2 3\n2 3 4\n3 4 5\n", "--format"),
        (MATRIX.replace("0,1.5,0,0", "0,1.5,0,9"), "line 1: .*not symmetric"),
        ("*Vertices 2\n*Arcs\n1 2 1\n", "line 3: the directed edge"),
        ("*Vertices 2\n*Edges\n1 3 1\n", "line 3: '3' is not a vertex"),
        ("*Vertices 999999999999\n", "the limit is 1,000,000"),
        (MARKET[:-6], "3 entries are announced"),
        (MARKET.replace("4 4 3", "9000000000 9000000000 3"), "the limit"),
        (
            GRAPHML.format('<node id="a"/><node id="b"/>\n' + '<edge source="a" target="b"/>\n' * 2),
            "line 4: .*is repeated",
        ),
        (GRAPHML.format("<a>" * 10_000), "nested more than 100"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><graphml/>', "entities"),
        ("graph [ " + "a [ " * 5000, "nested too deeply"),
        ("ひらがな,、,1\n".encode("shift_jis"), "--encoding"),
        (ROWS.encode("utf-16-le"), "--encoding utf-16-le"),
        (b"PK\x03\x04 broken", "xlsx"),
        (",P,Q,R\np,0,1,0\nq,1,0,2\nr,0,2,0\n", "need the same labels"),
        pytest.param("source,target" + ",x" * 10**4 + "\n1,2" * 10**4, "far shorter", id="wide header"),
        ("", "empty"),
    ],
)
def test_what_is_wrong_or_unclear_is_refused(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_spellings_of_one_label_are_one_vertex(read):
    assert read("x,New York,1\nNew\u00a0York,é,2\ne\u0301,x,3\n").keys() == {
        ("New York", "x"),
        ("New York", "é"),
        ("x", "é"),
    }


def test_flags_settle_what_is_unclear(read):
    for combine, weight in {"sum": 4.5, "mean": 2.25, "min": 1.5, "max": 3, "first": 1.5}.items():
        assert read(ROWS + "2,1,3\n", combine=combine) == EDGES | {("1", "2"): weight}
    assert read("LINK,P,Q,a0,a1\n1,1,2,1.5,0\n2,2,3,2,0\n3,3,4,4,0\n", source="P", target="Q", weight="a0") == EDGES
    assert read("Москва;Тверь;1.234\n".encode("cp1251"), encoding="cp1251", decimal=",") == {("Москва", "Тверь"): 1234}
    assert read(ROWS.encode("utf-16-be"), encoding="utf-16-be") == EDGES
    assert len(read("who,whom\nann,bo\nbo,cy\n", header=True)) == 2
    with pytest.warns(InputWarning, match="line 4: dropped the self-loops at '2'"):
        assert read(ROWS + "2,2,5\n") == EDGES


@settings(max_examples=600)
@given(
    st.sampled_from(
        [ROWS, "source,target,weight\n" + ROWS, MATRIX, PAJEK, GML, MARKET, GRAPHML.format('<node id="a"/>')]
    ),
    st.lists(
        st.tuples(
            st.integers(0, 200), st.integers(0, 9), st.sampled_from([b"", *(bytes([x]) for x in b'\n,; "#%-0e\xff[')])
        ),
        max_size=4,
    ),
)
def test_damage_never_gives_a_traceback(read, content, cuts):
    raw = content.encode()
    for place, length, patch in cuts:
        raw = raw[: place % (len(raw) + 1)] + patch + raw[place % (len(raw) + 1) + length :]
    with warnings.catch_warnings(action="ignore"):
        try:
            assert min(read(raw).values()) > 0
        except InputError as error:
            assert "network" in str(error)
