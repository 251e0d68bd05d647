import csv
import io
import warnings

import jax
import numpy as np
import openpyxl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, InputWarning, Network, Passages, Sightings
from jaxbc.files.text.source import atomic, write_table

NET = Network.from_edges([(0, 1), (1, 2)], observed=[0, 2], labels=["café", "NA", "007"])
TABLES = {
    "network": [["source", "target", "weight"], ["café", "NA", 1234.5], ["NA", "007", 0.25]],
    "known": [["vertex", "mu"], ["café", 1234.5], ["007", 2.25]],
    "passages": [
        ["source", "target", "time", "count"],
        ["café", "007", 2, 12345],
        ["café", "007", ">3", 7],
        ["007", "007", 1, 2000],
    ],
    "log": [["walk", "time", "vertex"], ["w", 1000, "café"], ["w", 1001, "café"], ["w", 1003, "007"]],
}
READERS = {
    "network": lambda path: ((net := jaxbc.read_network(path)).labels, net.edges, net.weights),
    "known": lambda path: ((read := jaxbc.read_known(path, NET))[0].observed, read[1]),
    "passages": lambda path: jax.tree.leaves(jaxbc.read_passages(path, NET)),
    "log": lambda path: jax.tree.leaves(jaxbc.read_sightings(path, NET)),
}
SYNONYMS = {"source": "From", "target": "To", "weight": "Value", "vertex": "Node", "mu": "Centrality", "time": "Step"}


def text(rows, delimiter=",", number=str, end="\n"):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator=end).writerows(
        [x if isinstance(x, str) else number(x) for x in row] for row in rows
    )
    return out.getvalue()


def workbook(rows):
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in [["A title"], [], *rows]:
        book.active.append(row)
    book.save(out)
    return out.getvalue()


FORMS = {
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text(rows, "\t", end="\r\n").encode("utf-16"),
    "zstd": lambda rows: pa.compress(text(rows).encode(), "zstd", asbytes=True),
    "blanks before quotes": lambda rows: "".join(", ".join(f'"{x}"' for x in row) + "\n" for row in rows).encode(),
    "code page": lambda rows: text(rows).encode("cp1252"),
    "carriage returns": lambda rows: text(rows, end="\r").encode(),
    "decimal commas": lambda rows: text(rows, ";", lambda x: str(x).replace(".", ",")).encode(),
    "thousands commas": lambda rows: text(rows, ",", "{:,}".format).encode(),
    "thousands spaces": lambda rows: text(
        rows, ";", lambda x: f"{x:,}".replace(",", "\u00a0").replace(".", ",")
    ).encode(),
    "upper case": lambda rows: text([[f" {x.upper()} " for x in rows[0]], *rows[1:]]).encode(),
    "synonyms": lambda rows: text([[SYNONYMS.get(x, x) for x in rows[0]], *rows[1:]]).encode(),
    "extra and reordered columns": lambda rows: text([["remark", *row[::-1], ""] for row in rows]).encode(),
    "empty rows": lambda rows: text([x for row in rows for x in ([], [""] * len(row), row)]).encode(),
    "title": lambda rows: text([["Survey of 2020, part 2"], ["# made by hand"], [], *rows]).encode(),
    "no header": lambda rows: text(rows[1:], " ").encode(),
    "xlsx": workbook,
}
pytestmark = pytest.mark.filterwarnings("ignore::jaxbc.InputWarning")


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def file(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return file


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_like_the_clean_file(file, kind, form):
    clean = READERS[kind](file(text(TABLES[kind])))
    for ours, expected in zip(READERS[kind](file(FORMS[form](TABLES[kind]))), clean, strict=True):
        np.testing.assert_array_equal(ours, expected)


def test_the_meaning_of_passages(file):
    data = jaxbc.read_passages(file(text(TABLES["passages"])), NET)
    assert (data.steps, data.counts[1, 0, 1], data.walks.tolist()) == (3, 12345, [[0, 12352], [0, 2000]])
    each = "source,target,time\n007,007,1\n007,007,1\n007,007,4\n"
    data = jaxbc.read_passages(file(each + "007,007,inf\n007,007,\n"), NET, steps=6)
    assert data.frequencies[:, 1, 1].tolist() == pytest.approx([0.4, 0, 0, 0.2, 0, 0])
    assert jaxbc.read_passages(file(each), NET, walks=10, steps=2).frequencies[:, 1, 1].tolist() == pytest.approx(
        [0.2, 0]
    )
    assert jaxbc.read_passages(file(each), NET, complete=True).walks[1, 1] == 3
    with pytest.warns(InputWarning, match="cut to the shortest, 2 steps"):
        data = jaxbc.read_passages(file(each + "007,007,>5\ncafé,007,>2\n"), NET)
    assert (data.steps, data.counts.sum(), data.walks.sum()) == (2, 2, 5)


@pytest.mark.parametrize(
    ("kind", "content", "cause"),
    [
        ("passages", "source,target,time,count\n007,007,1,5\n", "never arrived"),
        ("passages", "source,target,time,count\n007,007,1e12,5\n", "line 2: .*limit of 100,000"),
        ("passages", "source,target,time,count\n007,007,0,5\n", "line 2: .*run from 1"),
        ("passages", "source,target,time,count\n007,007,>2,5\n007,007,3,1\n", "line 3: .*beyond the horizon"),
        ("passages", "source,target,time,count\n007,007,>2,0.5\n", "line 2: .*not a whole number"),
        ("passages", "source,target,time,count\n007,NA,>2,5\n", "line 2: .*'NA' is not observed"),
        ("passages", "source,target,time,count\n7,007,>2,5\n", "line 2: unknown vertex '7'"),
        ("passages", "source,target,time,Anzahl\n007,007,>2,5\n", "whether 'Anzahl' is the count"),
        ("passages", "source,target,time,probability\n007,007,1,0.7\n007,007,2,0.7\n", "sum to 1.4"),
        ("known", "vertex,mu\n007,2\n007,3\n", "line 3: .*repeated"),
        ("known", "vertex,mu\n007,0.5\n", "line 2: .*at least the degree"),
        ("known", "vertex,mu\n007,\n", "line 2: the mu is empty"),
        ("known", "vertex,x,y\n007,2,3\n", "which column holds the mu"),
        ("known", "vertex,mu\n", "no rows"),
        ("log", "walk,time,vertex\n1,5,007\n1,6,café\n", "line 3: the network forbids"),
        ("log", "walk,time,vertex\n1,5,007\n1,5,café\n", "line 3: .*already has a row"),
        ("log", "007\n007\ncafé\n", "line 3: the network forbids"),
    ],
)
def test_refusals_name_the_line_and_the_cause(file, kind, content, cause):
    with pytest.raises(InputError, match=f"table.csv.*{cause}"):
        READERS[kind](file(content))


LABEL = st.text("ab07 ,;\t\"'#%=+-@é東.<", min_size=1, max_size=5).filter(lambda x: x == x.strip())


@settings(max_examples=150)
@given(
    st.lists(LABEL, min_size=3, max_size=3, unique=True),
    st.integers(0, 10**6),
    st.booleans(),
    st.sampled_from(["csv", "tsv", "xlsx"]),
)
def test_writers_round_trip(file, labels, seed, exact, suffix):
    rng, path = np.random.default_rng(seed), file("").with_suffix(f".{suffix}")
    net = Network.from_edges([(0, 1), (1, 2), (0, 2)], observed=[2, 0], labels=labels)
    counts = rng.integers(0, 3, (4, 2, 2))
    data = Passages.exact(counts / 9) if exact else Passages.from_counts(counts, 9 + rng.integers(0, 3, (2, 2)))
    jaxbc.write_passages(path, net, data)
    back = jaxbc.read_passages(path, net)
    assert back.is_exact == exact
    np.testing.assert_allclose(back.counts, data.counts, rtol=1e-15)
    np.testing.assert_array_equal(back.walks, data.walks)

    walks = np.append([[0, 2]] * 2, rng.integers(0, 3, (2, 9)), axis=1)
    jaxbc.write_sightings(path, net, walks)
    jax.tree.map(
        np.testing.assert_array_equal, jaxbc.read_sightings(path, net), Sightings.from_trajectories(net, walks)
    )
    write_table(path, ["vertex", "mu"], zip(labels[::-1], [3.5, 4.5, 5.5], strict=True))
    assert jaxbc.read_mu(path, net).tolist() == [5.5, 4.5, 3.5]


@settings(max_examples=600)
@given(
    st.sampled_from(list(TABLES)),
    st.sampled_from(list(FORMS)),
    st.integers(0, 10**4),
    st.integers(0, 30),
    st.binary(max_size=3),
)
def test_damage_never_gives_a_traceback(file, kind, form, place, length, patch):
    raw = FORMS[form](TABLES[kind])
    with warnings.catch_warnings(action="ignore"):
        try:
            assert np.isfinite(
                READERS[kind](file(raw[: place % len(raw)] + patch + raw[place % len(raw) + length :]))[-1]
            ).all()
        except InputError as error:
            assert "table.csv" in str(error)


def test_trajectories_as_markov_modellers_keep_them(tmp_path):
    net = Network.from_edges([(0, 1), (1, 2)], observed=[0, 2], labels=["12", "5", "8"])
    walks = [np.array([12, 12, 5, 8, 8]), np.array([8, -1, 12])]
    expected = Sightings.from_trajectories(net, [[0, 0, 1, 2, 2], [2, -1, 0]])
    np.savez(tmp_path / "both.npz", *walks)
    np.save(tmp_path / "first.npy", walks[0])
    np.savetxt(tmp_path / "second.dat", walks[1])
    (tmp_path / "gap.txt").write_text("state\n12\n12\n5\n8\n8\n\n8\n-1\n12\n")
    for names in (["both.npz"], ["first.npy", "second.dat"], ["gap.txt"]):
        jax.tree.map(np.testing.assert_array_equal, jaxbc.read_sightings([tmp_path / x for x in names], net), expected)
    np.save(tmp_path / "ragged.npy", np.array(walks, object))
    with pytest.raises(InputError, match="numpy.savez"):
        jaxbc.read_sightings(tmp_path / "ragged.npy", net)


def test_labels_stay_text_in_spreadsheets(tmp_path):
    for name in ("t.csv", "t.xlsx"):
        write_table(tmp_path / name, ["vertex", "mu"], [("=1+1", -1.5), ("-3", float("nan"))])
    assert (tmp_path / "t.csv").read_text() == "vertex,mu\n'=1+1,-1.5\n-3,\n"
    cell = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")


def test_a_failed_write_leaves_the_old_file(tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(ZeroDivisionError), atomic(tmp_path / "out") as out:
        out.write(b"new %d" % (1 // 0))
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
