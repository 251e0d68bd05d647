"""Logs as instruments print them in aligned columns, and as databases partition them."""

import pandas as pd
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, InputWarning
from jaxbc.files.graphs.edge_tables import ROLES
from jaxbc.files.logs import sheets
from jaxbc.files.text.rows import read_table
from jaxbc.files.text.source import Source
from tests.logs.layouts import NET, aligned, assert_same, assert_same_periods, frame, stays

pytestmark = pytest.mark.filterwarnings("error::jaxbc.InputWarning")
LOG = stays(count=40)
PLAIN = pd.DataFrame(LOG)
EXPORT = frame(
    LOG,
    **{
        "Start Date": lambda x: f"{x.enter:%F}",
        "Start Time": lambda x: f"{x.enter:%T}",
        "End Date": lambda x: f"{x.leave:%F}",
        "End Time": lambda x: f"{x.leave:%T}",
        "Remark": lambda x: "",
        "Reader ID": lambda x: x.vertex,
        "Tag ID": lambda x: x.walk,
    },
).iloc[:, 2:]
TITLE = "Logger Suite 2.0\nTime zone: local\nExported: 2023-07-01 09:00:00\n\n"
READER = {"columns": {"vertex": "Reader ID"}}


@pytest.fixture
def read(tmp_path):
    def read(text, net=NET, **options):
        (tmp_path / "export.txt").write_text(text, "utf-8")
        return jaxbc.read_visits(tmp_path / "export.txt", net, **options)

    return read


@pytest.mark.parametrize("rule", ["", "gaps", "solid"])
@pytest.mark.parametrize("side", "<>^")
@pytest.mark.parametrize("remark", ["", "low battery"])
def test_names_with_blanks_and_an_empty_column(read, rule, side, remark):
    table = EXPORT.copy()
    table.loc[[3, 70], "Remark"] = remark
    visits = read(TITLE + aligned(table, side, rule), **READER)
    assert_same(visits, LOG)
    assert_same_periods(visits, LOG)


@pytest.mark.parametrize(
    "text",
    [
        PLAIN.to_string(),
        PLAIN.to_string(index=False),
        aligned(PLAIN, "<", "", gap=1),
        aligned(PLAIN, "<", "gaps", gap=1) + "\n(80 rows affected)\n",
        aligned((PLAIN.astype(str) + ",").set_axis(["Tag,", "Place,", "First Seen Local Time,", "End,"], axis=1)),
        aligned(PLAIN, rule="gaps").replace("---", "───"),
        aligned(PLAIN.set_axis(["Tag", "Place", "Start Time", "End Time"], axis=1)),
        PLAIN.to_csv(sep="|", index=False).replace("\n", "\n---+---+---+---\n", 1) + "(80 rows)\n\n",
    ],
    ids=["an index", "flush right", "one blank", "a database", "padded CSV", "a drawn rule", "as many words", "bars"],
)
def test_a_date_and_its_time_under_one_name(read, text):
    assert_same(read(text), LOG)


def test_labels_with_blanks_and_decimal_commas(read):
    net = jaxbc.Network.from_edges(NET.edges, observed=[0, 2], labels=["Große Höhle", "a", "old pond", "b"])
    table = frame(LOG, **{"Scan Time": lambda x: f"{x.enter:%d.%m.%Y %T}", "Dwell (min)": lambda x: x.seconds // 60})
    table["vertex"] = table["vertex"].map({"den": "Große Höhle", "pond": "old pond"})
    table["Dwell (min)"] = table["Dwell (min)"].map("{},00".format)
    assert_same(read(aligned(table), net), LOG)


def test_a_long_value_may_push_its_row_aside(read):
    lines = aligned(PLAIN.assign(note="ok")[["note", *PLAIN]]).splitlines()
    for row in (2, 75):
        lines[row] = lines[row].replace("ok  ", "battery changed")
    assert_same(read("\n".join(lines)), LOG)
    lines[75] = lines[75].replace("changed  ", "changed")
    with pytest.raises(InputError, match="line 76"):
        read("\n".join(lines))


def test_a_footer_is_skipped_and_named(read):
    with pytest.warns(InputWarning, match="line 83.*as a footer, from 'End of report'"):
        assert_same(read(aligned(EXPORT) + "\nEnd of report\n", **READER), LOG)


def test_each_printed_page_may_have_the_header(read):
    with pytest.warns(InputWarning, match="repeat the header"):
        assert_same(read(aligned(PLAIN[:20], rule="gaps") + "\f" + aligned(PLAIN[20:], rule="gaps")), LOG)


def test_a_large_export_is_read_in_pieces(read, monkeypatch):
    monkeypatch.setattr(sheets, "PIECE", 1500)
    assert_same(read(TITLE + aligned(EXPORT, rule="gaps"), **READER), LOG)


@given(
    st.lists(st.tuples(*[st.sampled_from(["7", "elm", "4096", "kitchen_door"])] * 2, st.integers(1, 9999))),
    st.lists(st.sampled_from(["{}", "{:<4}", "{:>4}", "{:<8}", "{:>12}", "{} "]), min_size=6, max_size=6),
    st.sampled_from(["", "-" * 20, "--- --- ---"]),
)
@example([], ["{:<8}", "{}", "{}"] * 2, "")
def test_blanks_still_part_a_table_that_is_only_roughly_aligned(rows, forms, rule):
    rows = [("7", "kitchen_door", 1), *rows, ("4096", "7", 100)]  # rows of one shape could be aligned by chance
    header = ["source", "target", "weight"]
    lines = [" ".join(forms[:3]).format(*header), rule, *(" ".join(forms[3:]).format(*row) for row in rows)]
    table = read_table(Source("edges.txt"), "\n".join(lines), ROLES, 2, None)
    assert (table.names, list(map(table.row, range(len(table))))) == (header, [list(map(str, x)) for x in rows])


def test_a_network_may_be_aligned_too(tmp_path):
    edges = pd.DataFrame({"Source": ["old pond", "den"], "Target": ["den", "big oak"], "Weight": [1.5, 2]})
    (tmp_path / "edges.txt").write_text(aligned(edges))
    net = jaxbc.read_network(tmp_path / "edges.txt")
    assert dict(zip(net.labels, net.degree.tolist(), strict=True)) == {"old pond": 1.5, "den": 3.5, "big oak": 2}


@pytest.mark.parametrize("columns", [["walk"], ["vertex"], ["vertex", "walk"]], ids="/".join)
def test_partitions_give_back_their_columns(tmp_path, columns):
    PLAIN.assign(walk=PLAIN.walk + " a/b=c").to_parquet(tmp_path / "log", partition_cols=columns)
    for log in (tmp_path / "log", sorted((tmp_path / "log").iterdir()), sorted(tmp_path.rglob("*.parquet"))):
        visits = jaxbc.read_visits(log, NET)
        assert_same(visits, LOG)
        assert set(visits._records.walks) == {"m1 a/b=c", "m2 a/b=c"}


def test_partitions_of_text_and_of_logs_in_steps(tmp_path):
    steps = pd.DataFrame({"walk": ["m1", "m1", "m2", "m2"], "time": [0, 2, 0, 2], "vertex": ["den", "pond"] * 2})
    for name, table in (("visits", PLAIN), ("steps", steps)):
        for walk, rows in table.groupby("walk"):
            (folder := tmp_path / name / f"walk={walk}").mkdir(parents=True)
            rows.drop(columns="walk").to_csv(folder / "part.csv", index=False)
    assert_same(jaxbc.read_visits(tmp_path / "visits", NET), LOG)
    assert jaxbc.read_sightings(tmp_path / "steps", NET, end=2).counts[1, 0, 1] == 2
    with pytest.raises(InputError, match="only those named column=value are read"):
        jaxbc.read_visits(tmp_path, NET)
