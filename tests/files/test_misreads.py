"""Inputs that a guess could turn into a wrong network. Each is read right, or questioned."""

import io
import json
import lzma
import pickle
import warnings
import zipfile
from contextlib import contextmanager

import networkx as nx
import numpy as np
import openpyxl
import pytest
import scipy.io
import scipy.sparse

import jaxbc
from jaxbc import InputError, InputWarning
from jaxbc.basics import limits

PATH = {("1", "2"): 1.5, ("2", "3"): 2, ("3", "4"): 4}
FROM_ZERO = {("0", "1"): 1.5, ("1", "2"): 2, ("2", "3"): 4}
NAMED = {("jay", "owl"): 1.5, ("owl", "tit"): 2, ("tit", "wren"): 4}
ROWS = "jay,owl,1.5\nowl,tit,2\ntit,wren,4\n"
MATRIX = np.array([[0, 1.5, 0, 0], [1.5, 0, 2, 0], [0, 2, 0, 4], [0, 0, 4, 0]])
GRAPH = nx.Graph([(*pair, {"weight": w}) for pair, w in NAMED.items()])


def saved(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


def zipped(**members):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return saved(book.save)


def graphml(keys, body, default="undirected"):
    return f'<graphml>{keys}<graph edgedefault="{default}">{body}</graph></graphml>'


def gexf(edges, attributes=""):
    nodes = '<nodes><node id="0" label="jay"/><node id="1" label="owl"/></nodes>'
    body = f"<graph>{attributes}{nodes}<edges>{edges}</edges></graph>"
    return f'<gexf xmlns="http://gexf.net/1.3" version="1.3">{body}</gexf>'


@contextmanager
def told():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield caught


def edges(net):
    return {tuple(sorted(net.labels[x] for x in e)): w for e, w in zip(net.edges, net.weights.tolist(), strict=True)}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "network").write_bytes(content.encode() if isinstance(content, str) else content)
        return edges(jaxbc.read_network(tmp_path / "network", **options))

    return read


PLAIN = {
    "header in mid-file": ("e,a\nb,e\na,b\ne,f\n", dict.fromkeys([("a", "e"), ("b", "e"), ("a", "b"), ("e", "f")], 1)),
    "header that pandas writes": ("0,1,2\n" + ROWS, NAMED),
    "two rows": ("p,q\nq,r\n", {("p", "q"): 1, ("q", "r"): 1}),
    "networkx": (saved(lambda f: nx.write_edgelist(GRAPH, f)), NAMED),
    "R": ('"from" "to" "weight"\n"1" "jay" "owl" 1.5\n"2" "owl" "tit" 2\n"3" "tit" "wren" 4\n', NAMED),
    "pandas": (nx.to_pandas_edgelist(GRAPH).to_csv(), NAMED),
    "node-link": (json.dumps(nx.node_link_data(GRAPH, edges="links")), NAMED),
    "xz": (lzma.compress(ROWS.encode()), NAMED),
    "zip": (zipped(README="Birds", rows=ROWS), NAMED),
    "npy": (saved(lambda f: np.save(f, MATRIX)), FROM_ZERO),
    "npz": (saved(lambda f: scipy.sparse.save_npz(f, scipy.sparse.csr_array(MATRIX))), FROM_ZERO),
    "mat": (saved(lambda f: scipy.io.savemat(f, {"Problem": {"A": scipy.sparse.csc_array(MATRIX), "id": 7}})), PATH),
    "market, tabs": ("%MatrixMarket matrix coordinate real symmetric\n4\t4\t3\n2\t1\t1.5\n3\t2\t2\n4\t3\t4\n", PATH),
    "Pajek, prose": ("*Network birds\n*Description seen in May\n*Vertices 4\n*Edges\n1 2 1.5\n2 3 2\n3 4 4\n", PATH),
    "Pajek, two modes": ("*Vertices 3 1\n*Matrix\n2 5\n", {("1", "2"): 2, ("1", "3"): 5}),
    "GEXF 1.3": (gexf('<edge source="0" target="1" weight="3"/>'), {("jay", "owl"): 3}),
    "default for all": (
        graphml(
            '<key id="k" for="all" attr.name="weight"><default>6</default></key>',
            '<node id="p"/><node id="q"/><edge source="p" target="q"/>',
        ),
        {("p", "q"): 6},
    ),
    "labels on numbers": (
        graphml(
            '<key id="k" for="node" attr.name="label"/>',
            '<node id="7"><data key="k">jay</data></node><node id="8"><data key="k">owl</data></node>'
            '<edge source="7" target="8" directed="false"/>',
            "directed",
        ),
        {("jay", "owl"): 1},
    ),
}
WARNED = {
    "counts the vertices and edges": ("4 5\n1 2\n2 3\n3 0\n0 1\n0 2\n", None),
    "'likes', 'fears'": ('*Vertices 3\n*Edges :1 "likes"\n1 2\n*Edges :2 "fears"\n2 3\n', None),
}
REFUSED = {
    "two words": "Old Mill New Barn\nNew Barn Far Gate\nFar Gate Old Mill\nOld Mill Low Field\n",
    "not square": "0,2.5,0,0,1.5\n2.5,0,1,0,0\n0,1,0,3.5,0\n",
    "SIF": "jay\tpp\towl\nowl\tpp\ttit\ntit\tpp\twren\nwren\tpp\tkite\n",
    "C3": workbook(["source", "target", "weight"], ["p", "q", 1], ["q", "r", "=1+1"]),
    "DIMACS": "c roads\np sp 3 2\na 1 2 7\na 2 3 1\n",
    "METIS": "3 2\n2\n1 3\n2\n",
    "adjacency list": saved(lambda f: nx.write_adjlist(nx.wheel_graph(5), f)),
    "HDF5": b"\x89HDF\r\n\x1a\n" + bytes(40),
    "pickle": pickle.dumps(GRAPH),
    "pickled objects": saved(lambda f: np.save(f, np.array([[{}, {}], [{}, {}]]))),
    "'one', 'other'": zipped(one=ROWS, other=ROWS),
}


@pytest.mark.parametrize("name", PLAIN)
def test_ordinary_files_are_read_without_a_word(read, name):
    with told() as caught:
        assert read(PLAIN[name][0]) == PLAIN[name][1]
    assert not caught


@pytest.mark.parametrize("words", WARNED)
def test_what_is_assumed_is_said(read, words):
    content, expected = WARNED[words]
    with pytest.warns(InputWarning, match=words):
        found = read(content)
    assert expected in (None, found)


@pytest.mark.parametrize("advice", [{}, {"weight": "none", "combine": "sum"}])
@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_name_the_cause_and_advice_does_not_get_around_them(read, cause, advice):
    with pytest.raises(InputError, match=cause):
        read(REFUSED[cause], **advice)


def test_tntp_links_are_directed_and_have_many_numbers(read):
    text = "<NUMBER OF NODES> 2\n<END OF METADATA>\n~\tinit_node\tterm_node\tcapacity\tb\t;\n"
    text += "\t1\t2\t90\t0.15\t;\n\t2\t1\t90\t0.15\t;\n"
    with pytest.raises(InputError, match="capacity"):
        read(text)
    with told():
        assert read(text, weight="capacity") == {("1", "2"): 90}


def test_attributes_are_not_lost(read):
    quoted = 'graph [ node [ id 1 ] node [ id 2 ] edge [ source 1 target 2 flow "8" ] ]'
    with pytest.raises(InputError, match="'flow'"):
        read(quoted)
    assert read(quoted, weight="flow") == {("1", "2"): 8}
    values = "".join(f'<attvalue for="w" value="{w}" start="{t}"/>' for t, w in enumerate((2, 30)))
    changing = gexf(
        f'<edge source="0" target="1"><attvalues>{values}</attvalues></edge>',
        '<attributes class="edge"><attribute id="w" title="weight"/></attributes>',
    )
    with pytest.warns(InputWarning, match="changes in time"), pytest.raises(InputError, match="combine"):
        read(changing)
    with told():
        assert read(changing, combine="mean") == {("jay", "owl"): 16}


def test_containers_are_refused_by_their_unpacked_size(read, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10**5)
    zeros = np.zeros((200, 200))
    for content in (
        lzma.compress(bytes(10**6)),
        zipped(rows=ROWS * 10**4),
        saved(lambda f: np.savez_compressed(f, zeros)),
        saved(lambda f: scipy.io.savemat(f, {"A": zeros}, do_compression=True)),
        saved(lambda f: np.save(f, zeros))[:1000],
    ):
        assert len(content) < 10**4
        with pytest.raises(InputError, match="the limit"):
            read(content)


NAMES = ["a", "b", "u", "v", "to", "from", "source", "target", "weight", "NA", "nan", "007", "7", "1e3", "0", "1", "2"]
NAMES += ["Ann Lee", "O'Hara", "x,y", "p;q", "Zoë", "東京", "=1+1", "-", "#3", "50%", 'the "Rock"', "id", "2024-03-01"]


def written(graph, rng, path):
    """Write the graph in some common way, and give the edges that the file holds."""
    frame = nx.to_pandas_edgelist(graph).sample(frac=1, random_state=rng)
    matrix, way, weighted = nx.to_scipy_sparse_array(graph), rng.integers(12), True
    if way < 5:
        weighted, header = rng.random(2) < (0.7, 0.5)
        table = frame if weighted else frame[["source", "target"]]
        table.to_csv(path, sep=rng.choice(list(",,;\t")), header=bool(header), index=bool(header and way == 0))
    elif way == 5:
        nx.to_pandas_adjacency(graph).to_csv(path)
    elif way < 10:
        graph = nx.from_pandas_edgelist(frame, edge_attr=True)
        (nx.write_graphml, nx.write_gexf, nx.write_gml, lambda g, p: nx.write_edgelist(g, p, delimiter="\t"))[way - 6](
            graph, path
        )
    else:
        path.write_bytes(saved(lambda f: (scipy.io.mmwrite if way == 10 else scipy.sparse.save_npz)(f, matrix)))
        graph = nx.relabel_nodes(graph, {x: str(k + (way == 10)) for k, x in enumerate(graph)})
    return {tuple(sorted(pair)): w if weighted else 1 for *pair, w in graph.edges(data="weight")}


def test_random_graphs_come_back_equal_or_are_refused(tmp_path):
    equal, draws = 0, 1000
    for seed in range(draws):
        rng = np.random.default_rng(seed)
        size = int(rng.integers(4, 13))
        graph = nx.compose(nx.random_labeled_tree(size, seed=seed), nx.gnp_random_graph(size, 0.2, seed=seed))
        graph = nx.relabel_nodes(graph, dict(enumerate(rng.choice(NAMES, size, replace=False).tolist())))
        for *_, attributes in graph.edges(data=True):
            attributes["weight"] = int(rng.integers(1, 40)) / 4
        expected = written(graph, rng, tmp_path / "network")
        with told():
            try:
                same = edges(jaxbc.read_network(tmp_path / "network")) == expected
            except InputError:
                continue
        assert same, (seed, (tmp_path / "network").read_bytes())
        equal += 1
    assert equal >= 0.95 * draws


@pytest.mark.parametrize(
    ("name", "content", "weights"),
    [
        ("a.mtx", "%%MatrixMarket matrix coordinate pattern symmetric\n% 3 4 4\n2 1\n3 2\n4 3\n", [1, 1, 1]),
        ("a.csv", '"","V1","V2","V3"\n"1",0,7,0\n"2",7,0,4\n"3",0,4,0\n', [7, 4]),
        (
            "a.gml",
            "graph [ node [ id 0 size Inf ] node [ id 1 size NaN ] edge [ source 0 target 1 weight 6 ] ]",
            [6],
        ),
    ],
)
def test_graphs_as_collections_and_r_write_them(tmp_path, name, content, weights):
    (tmp_path / name).write_text(content)
    assert jaxbc.read_network(tmp_path / name).weights.tolist() == weights
