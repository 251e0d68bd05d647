"""What has one sensible reading is read. What has two is refused, and the advice settles it."""

import datetime

import jax
import numpy as np
import pandas as pd
import pytest

import jaxbc
from jaxbc import InputError, Visits
from tests.files.test_misreads import edges, workbook
from tests.logs.layouts import NET, aligned, assert_same, frame, stays, unix

pytestmark = pytest.mark.filterwarnings("error::jaxbc.InputWarning")
LOG = stays()
TABLE = pd.DataFrame(LOG)
TREES = [("elm", "oak"), ("fir", "oak"), ("fir", "yew")]


def trees(*weights):
    return dict(zip(TREES, weights, strict=True))


def rows(delimiter, *weights, header=True):
    cells = [("source", "target", "weight")] * header + [(*edge, w) for edge, w in trees(*weights).items()]
    return "".join(delimiter.join(row) + "\n" for row in cells)


@pytest.fixture
def file(tmp_path):
    def file(content):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "file"

    return file


WRITERS = {
    "CSV": lambda table: table.to_csv(index=False),
    "no header": lambda table: table.to_csv(index=False, header=False, sep="\t"),
    "xlsx": lambda table: workbook(list(table), *table.to_numpy().tolist()),
    "aligned": aligned,
}


@pytest.mark.parametrize("form", WRITERS)
@pytest.mark.parametrize("names", [("#12", "b"), ("%1", "%2"), ("# 12", "b"), ("##a", "#b")], ids=" ".join)
def test_a_row_with_all_its_cells_is_data_whatever_it_begins_with(file, form, names):
    table = TABLE.assign(walk=TABLE.walk.map(dict(zip(("m1", "m2"), names, strict=True))))
    assert_same(jaxbc.read_visits(file(WRITERS[form](table)), NET), LOG)


def test_a_marked_row_may_leave_out_its_note_as_others_may(file):
    text = TABLE.assign(walk=TABLE.walk.replace("m1", "#1"), note="ok").to_csv(index=False)
    assert_same(jaxbc.read_visits(file(text.replace(",ok", "", 3)), NET), LOG)


def test_comments_are_still_skipped(file):
    header, first, *rest = TABLE.to_csv(index=False).splitlines()
    lines = [
        "# walks, places, starts, ends",
        header,
        first,
        "#battery changed",
        f"# {first.replace('23:', '22:')}",
        *rest,
    ]
    assert_same(jaxbc.read_visits(file("\n".join(lines)), NET), LOG)
    known = jaxbc.read_known(file("vertex,mu\nden,4\n# pond,5\n"), NET)[1]
    assert known.tolist() == [4]


ONE_READING = {
    "bars and decimal commas": (rows("|", "1,5", "2,5", "0,5", header=False), trees(1.5, 2.5, 0.5)),
    "semicolons and decimal commas": (rows(";", "1,250", "0,750", "9", header=False), trees(1.25, 0.75, 9)),
    "tabs and fixed decimals": (rows("\t", "1.250", "2.500", "3.000"), trees(1.25, 2.5, 3)),
    "commas and points": (rows(",", "1.250", "750", "980"), trees(1.25, 750, 980)),
    "commas in names": ("Lee, A;Roy, B;2\nRoy, B;Yu, C;3\n", {("Lee, A", "Roy, B"): 2, ("Roy, B", "Yu, C"): 3}),
    "a blank after each comma": ("1, elm\n2, elm\n", {("1", "elm"): 1, ("2", "elm"): 1}),
    "0 and 1 below a comment": ("# roads\n0\t1\n1\t2\n2\t3\n", dict.fromkeys([("0", "1"), ("1", "2"), ("2", "3")], 1)),
    "a declared code page": (
        '<?xml version="1.0" encoding="ISO-8859-2"?><graphml><graph><node id="Łódź"/><node id="a"/>'
        '<edge source="Łódź" target="a"/></graph></graphml>'.encode("iso-8859-2"),
        {("a", "Łódź"): 1},
    ),
    "GML that only speaks of directions": (
        'graph [ comment "once directed 1"\n# directed 1\nnode [ id 1 ] node [ id 2 ]\n'
        "edge # a note\n[ source 1 target 2 ] ]",
        {("1", "2"): 1},
    ),
    "sized entries in both triangles": ("3 3 2\n0 1 1.5\n2 1 2\n", {("0", "1"): 1.5, ("1", "2"): 2}),
    "leading zeros": ("source,target\n007,7\n", {("007", "7"): 1}),
    "hashtags": ("source,target\n#jax,#gpu\n#cpu,#jax\n", {("#gpu", "#jax"): 1, ("#cpu", "#jax"): 1}),
    "hashtags between blanks": ("1 ann #jax\n2 bo #jax\n", {("#jax", "ann"): 1, ("#jax", "bo"): 1}),
}


@pytest.mark.parametrize("name", ONE_READING)
def test_one_reading_is_taken(file, name):
    options = {"source": 2, "target": 3, "weight": "none"} if name == "hashtags between blanks" else {}
    assert edges(jaxbc.read_network(file(ONE_READING[name][0]), **options)) == ONE_READING[name][1]


THOUSANDS = trees(1250, 750, 980)
PATH = dict.fromkeys([("1", "2"), ("2", "3"), ("3", "4")], 1)
TIMES = [1700000020, 1700000040, 1700000060]
TWO_READINGS = {
    "line 2: .*1.25 or 1250.*--decimal": (rows("\t", "1.250", "750", "980"), {"decimal": ","}, THOUSANDS),
    "line 2: .*1250 or 1.25.*--decimal": (rows(";", "1,250", "750", "980"), {"decimal": "."}, THOUSANDS),
    "',' or 'blank'.*--delimiter": (
        rows(" ", "1,5", "2,5", "7,0", header=False),
        {"delimiter": "blank"},
        trees(1.5, 2.5, 7),
    ),
    "',' or '|'.*--delimiter": ("p|1,q|2\nq|2,r|3\n", {"delimiter": ","}, {("p|1", "q|2"): 1, ("q|2", "r|3"): 1}),
    "line 1: .*pandas.*--header": ("0,1\n1,2\n2,3\n3,4\n", {"header": True}, PATH),
    "line 1: .*numbers of vertices.*--header": ("4 3\n1 2\n2 3\n3 4\n", {"header": True}, PATH),
    "line 1: .*is a header or an edge": ("Nodes: 4\n1 2\n2 3\n3 4\n", {"header": True}, PATH),
    "line 1: .*a header or an edge": ("from,to\nto,fro\n", {"header": True}, {("fro", "to"): 1}),
    "line 2: 'oak' and 'Oak'.*--exact-labels": (
        "elm,oak,1\nOak,elm,2\n",
        {"exact_labels": True},
        {("elm", "oak"): 1, ("Oak", "elm"): 2},
    ),
    "line 2: '2' and '2.0'": ("1,2,5\n2.0,1,7\n", {"exact_labels": True}, {("1", "2"): 5, ("1", "2.0"): 7}),
    "column 1 holds fractions": (
        "0.5 1 2\n1.5 3 4\n",
        {"source": 2, "target": 3, "weight": 1},
        {("1", "2"): 0.5, ("3", "4"): 1.5},
    ),
    "column 1 holds times.*--source": (
        "".join(f"{t} {x} {y}\n" for t, (x, y) in zip(TIMES, PATH, strict=True)),
        {"source": 2, "target": 3, "weight": "none"},
        PATH,
    ),
    "column 3 could hold times": (
        "".join(f"{x} {y} {t}\n" for t, (x, y) in zip(TIMES, PATH, strict=True)),
        {"weight": "none"},
        PATH,
    ),
}


@pytest.mark.parametrize("cause", TWO_READINGS)
def test_two_readings_are_refused_and_the_advice_settles_them(file, cause):
    content, advice, right = TWO_READINGS[cause]
    with pytest.raises(InputError, match=cause):
        jaxbc.read_network(file(content))
    assert edges(jaxbc.read_network(file(content), **advice)) == right


def test_a_row_that_may_have_been_switched_off_is_refused(file):
    for row in ("#elm,yew,7", "# ash,yew,7", "#seen,in,2020"):
        with pytest.raises(InputError, match="line 5: .*comment or be a name"):
            jaxbc.read_network(file(rows(",", *"123") + row))
    assert edges(jaxbc.read_network(file(rows(",", *"123") + '"#elm",yew,7')))["#elm", "yew"] == 7


def test_lines_are_counted_through_cells_that_hold_line_ends(file):
    with pytest.raises(InputError, match="line 7: .*is repeated .first on line 2"):
        jaxbc.read_network(file('source,target,note\nelm,oak,"wet\n\nground"\n\nfir,oak\nelm,oak,\n'))


def test_a_short_first_row_does_not_shift_the_columns(file):
    for first in ("source,target\n", "Road,lengths\n"):
        with pytest.raises(InputError):
            jaxbc.read_network(file(first + "1,2,5\n2,3,6\n3,4,9\n4,1,8\n5,1,7\n"))


def test_a_stated_heading_may_begin_with_a_year(file):
    net = jaxbc.read_network(file("2019 mate,2020 mate\nann,bo\nbo,cy\n"), source="2019 mate", target="2020 mate")
    assert net.labels == ("ann", "bo", "cy")


def test_a_stated_decimal_mark_leaves_the_numbers_of_a_workbook_alone(file):
    book = workbook(["source", "target", "weight"], ["elm", "oak", 1.125], ["fir", "oak", "2,5"], ["fir", "yew", 3])
    assert edges(jaxbc.read_network(file(book), decimal=",")) == trees(1.125, 2.5, 3)


@pytest.mark.parametrize(
    "value", ["#N/A", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NV", "#¡VALOR!", "Err:502", "#####"]
)
def test_a_formula_that_failed_names_nothing(file, value):
    for row in (["oak", value], [value, "oak"], [value, value]):
        cells = [["source", "target"], ["elm", "oak"], row, ["oak", "fir"]]
        for content in ("\n".join(map(",".join, cells)), workbook(*cells)):
            with pytest.raises(InputError, match="line 3: .*a formula that failed"):
                jaxbc.read_network(file(content))
    with pytest.raises(InputError, match="line 5: .*a formula that failed"):
        jaxbc.read_visits(file(TABLE.assign(walk=TABLE.walk.mask(TABLE.index == 3, value)).to_csv(index=False)), NET)


def test_a_passages_file_that_was_cut_short_is_refused(file):
    text = "source,target,time,count\nden,den,1,6\nden,den,>3,4\nden,pond,2,3\nden,pond,>3,7\npond,den,2,2\n"
    with pytest.raises(InputError, match="fewer than the 10 walks.*--walks"):
        jaxbc.read_passages(file(text), NET)
    with pytest.warns(jaxbc.InputWarning, match="not measured"):
        assert jaxbc.read_passages(file(text), NET, walks=10).frequencies[1, 1, 0] == pytest.approx(0.2)


@pytest.mark.parametrize("time", [lambda x: x.enter, lambda x: unix(x.enter)], ids=["dates", "Unix"])
@pytest.mark.parametrize(("unit", "seconds"), [("ms", 1e-3), ("min", 60), ("h", 3600)])
def test_durations_need_their_unit_unless_the_stays_show_it(time, unit, seconds):
    table = frame(LOG, time=time, duration=lambda x: x.seconds / seconds)
    with pytest.raises(InputError, match="durations have no unit.*--duration-unit"):
        jaxbc.read_visits(table, NET)
    assert_same(jaxbc.read_visits(table, NET, duration_unit=unit), LOG)
    assert_same(jaxbc.read_visits(frame(LOG, time=time, duration=lambda x: x.seconds), NET), LOG)


def test_times_need_their_unit_beside_durations_with_one():
    table = frame(LOG, time=lambda x: unix(x.enter) - unix(LOG[0].enter) + 999, duration_min=lambda x: x.seconds / 60)
    with pytest.raises(InputError, match="times have none.*--time-unit"):
        jaxbc.read_visits(table, NET)
    assert_same(jaxbc.read_visits(table, NET, time_unit="s"), LOG)


@pytest.fixture(scope="module")
def long_log():
    table = pd.DataFrame(jaxbc.simulate_visits(jax.random.key(0), NET, [4, 4, 4, 4], 30_000, 2)._asdict())
    return table[table.vertex.isin([0, 2])].assign(vertex=lambda x: x.vertex.map({0: "den", 2: "pond"}))


@pytest.mark.parametrize("code", [999999999, 2**31 - 1, 99999, 200_000])
def test_a_code_for_has_not_left_is_refused_with_its_line(file, long_log, code):
    table = long_log.copy()
    table.loc[table.index[-1], "leave"] = code
    with pytest.raises(InputError, match=f"line {len(table) + 1}: .*code"):
        jaxbc.read_visits(file(table.to_csv(index=False)), NET)


def test_a_code_for_was_there_already_is_refused_too(long_log):
    with pytest.raises(InputError, match="row 0: this stay begins long before"):
        jaxbc.read_visits(long_log.assign(enter=[-9999, *long_log.enter[1:]]), NET)


def test_a_burst_of_reads_does_not_make_the_rest_of_the_log_far():
    times = np.append(np.arange(900) / 10, 3600 * np.arange(1, 100))
    log = Visits.from_events(NET, None, ["den"] * 950 + ["pond"] * 49, times, gap=1)
    assert log.counts.sum() == 99


def test_a_long_last_stay_is_real_if_the_recording_is_marked_to_end_there(long_log):
    table = long_log.reset_index(drop=True)
    table.loc[len(table) - 1, "leave"] = 200_000
    table.loc[len(table)] = [1, None, 200_000, 200_000]
    assert jaxbc.read_visits(table, NET)._records.rows.leave.max() == 200_000


def test_a_distant_season_needs_its_own_walk_or_a_marked_gap():
    later = [x for x in stays(origin=datetime.datetime(2026, 6, 1), count=3) if x.walk == "m1"]
    with pytest.raises(InputError, match="row 30: the enter lies in the year 2026"):
        jaxbc.read_visits(pd.DataFrame(LOG + later), NET)
    apart = LOG + [x._replace(walk="m3") for x in later]
    end = max(x.leave for x in LOG if x.walk == "m1") + datetime.timedelta(seconds=1)
    marked = jaxbc.read_visits(pd.DataFrame([*LOG, *later, LOG[0]._replace(vertex="", enter=end, leave=end)]), NET)
    assert marked.counts.sum() == jaxbc.read_visits(pd.DataFrame(apart), NET).counts.sum() == len(apart) - 3


def test_short_logs_without_ends_are_refused_and_right_with_them():
    walks = 5000
    table = pd.DataFrame(jaxbc.simulate_visits(jax.random.key(1), NET, [2, 6, 2, 6], 40, walks)._asdict())
    ends = np.random.default_rng(0).uniform(7, 13, walks)
    table = table[table.enter < ends[table.walk]].assign(leave=lambda x: np.minimum(x.leave, ends[x.walk]))
    seen = table[table.vertex.isin([0, 2])]
    marks = pd.DataFrame({"walk": np.arange(walks), "vertex": -1, "enter": ends, "leave": ends})
    for log in (seen, pd.concat([seen, marks[:5]])):
        with pytest.raises(InputError, match="short walks do not say when their recording ends"):
            Visits.from_events(NET, *(log[name] for name in log))
    log = pd.concat([seen, marks])
    number, _, time, *_ = Visits.from_events(NET, *(log[name] for name in log)).totals()
    assert time[:, :2].sum() / number[:, :2].sum() == pytest.approx(3, rel=0.1)


def test_a_spare_column_is_the_walk_only_if_it_holds_tags():
    with pytest.raises(InputError, match="which column holds the walk"):
        jaxbc.read_visits(TABLE.rename(columns={"walk": "weather"}), NET)
    tags = TABLE.walk.map({"m1": "3D9.1BF1A2C3", "m2": "0065-0136651817"})
    assert_same(jaxbc.read_visits(TABLE.drop(columns="walk").assign(code=tags), NET), LOG)


def test_two_spellings_of_a_walk_are_refused():
    with pytest.raises(InputError, match="row 3: the walk 'M1' could be the same as 'm1'"):
        jaxbc.read_visits(TABLE.assign(walk=TABLE.walk.mask(TABLE.index == 3, "M1")), NET)


def test_a_typing_error_does_not_hand_the_vertex_to_another_column():
    table = TABLE.assign(home="den", vertex=TABLE.vertex.mask(TABLE.index == 4, "pnod"))
    with pytest.raises(InputError, match="row 4: unknown vertex 'pnod'"):
        jaxbc.read_visits(table, NET)
