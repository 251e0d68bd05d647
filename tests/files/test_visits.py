import datetime

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, InputWarning, Network, Visits
from jaxbc.files.logs import sheets
from tests.files.test_tables import text, workbook

NET = Network.from_edges([(0, 1), (1, 2), (2, 3)], observed=[0, 2, 3], labels=["den", "hall", "yard", "pond"])
ORIGIN = datetime.datetime(2024, 3, 12, 23, 58)
STAYS = [
    ("den", 0, 30),
    ("yard", 50, 70),
    ("pond", 70, 130),
    ("yard", 130, 140),
    ("den", 200, 50000),
    ("den", 50040, 50100),
]
pytestmark = pytest.mark.filterwarnings("ignore::jaxbc.InputWarning")


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("visits") / "log.csv"

    def read(content, **options):
        content = content if isinstance(content, str | bytes) else text(content)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return jaxbc.read_visits(path, NET, **options)

    return read


def moment(seconds):
    return ORIGIN + datetime.timedelta(seconds=seconds)


def table(write=str, stays=STAYS):
    return [("walk", "vertex", "enter", "leave"), *(("a", x, write(t), write(u)) for x, t, u in stays)]


def assert_same(one, other, unit=1):
    np.testing.assert_allclose(one.totals().number, other.totals().number, rtol=1e-12)
    np.testing.assert_allclose(one.totals().time, unit * other.totals().time, atol=1e-3)


def in_zone(seconds):
    zone = datetime.timezone(datetime.timedelta(hours=1 + (seconds > 100)))
    return moment(seconds).replace(tzinfo=datetime.UTC).astimezone(zone).isoformat()


def test_the_meaning_of_a_log(read):
    totals = read(table()).totals()
    assert totals.number.tolist() == [[1, 1, 0, 3], [1, 0, 1, 2], [0, 1, 0, 1]]
    assert totals.time.tolist() == [[40, 20, 0, 49890], [60, 0, 0, 30], [0, 0, 0, 60]]


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d %H:%M:%S.%f", "%Y-%m-%dT%H:%M:%SZ", "%Y/%m/%d %H:%M:%S UTC", "%d.%m.%Y %H:%M:%S", "%d/%m/%Y %H:%M:%S,0"]
    + ["%m/%d/%Y %I:%M:%S %p", "%m/%d/%y %H:%M:%S", "%d-%b-%Y %H:%M:%S", "%a, %B %d, %Y %H:%M:%S CET", "%Y%m%d%H%M%S"],
)
def test_dates_as_people_write_them(read, form):
    assert_same(read(table(lambda t: moment(t).strftime(form))), read(table()))


def test_other_ways_to_give_the_times(read):
    expected = read(table())
    assert_same(read(table(in_zone)), expected)
    assert_same(read(workbook(table(moment))), expected)
    assert_same(read(table(lambda t: 1_700_000_000_000 + 1000 * t)), expected, 1000)
    assert_same(read(table()[1:]), expected)
    assert_same(
        read(
            [
                ("Bird", "Feeder", "Arrival", "Duration (min)"),
                *(("a", x, str(moment(t)), (u - t) / 60) for x, t, u in STAYS),
            ]
        ),
        expected,
    )
    rows = [(x, f"{moment(t):%d/%m/%Y}", f"{moment(t):%X}", f"{moment(u):%X}") for x, t, u in STAYS]
    assert_same(read([("site", "date", "start", "end"), *rows]), expected)
    vertex, *times = zip(*STAYS, strict=True)
    for convert in (
        list,
        pd.Series,
        lambda x: np.array(x, "datetime64[ms]"),
        lambda x: pd.to_datetime(x, utc=True),
        lambda x: list(map(str, x)),
    ):
        assert_same(Visits.from_events(NET, None, vertex, *(convert([moment(t) for t in x]) for x in times)), expected)


def test_an_ambiguous_date_is_asked_about(read):
    rows = table(lambda t: (moment(t) - datetime.timedelta(10)).strftime("%d/%m/%Y %H:%M:%S"))
    with pytest.raises(InputError, match="line 2: .*'02/03/2024 23:58:00' could have the day first or the month first"):
        read(rows)
    assert_same(read(rows, day_first=True), read(table()))


def test_single_reads_within_the_gap_make_one_visit(read):
    rows = [("walk", "vertex", "time"), *(("a", x, t) for x, start, stop in STAYS for t in range(start, stop + 1, 10))]
    assert_same(read(rows, gap=10), read(table()))
    with pytest.raises(InputError, match="single reads.*--gap"):
        read(rows)


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_order_repeats_hidden_rows_and_pieces_change_nothing(read, tmp_path_factory, seed):
    stays, rng = jaxbc.simulate_visits(jax.random.key(seed), NET, [1, 2, 3, 4], 100, 3), np.random.default_rng(seed)
    expected, path = Visits.from_events(NET, *stays), tmp_path_factory.getbasetemp() / "written.csv"
    order = rng.permutation(np.append(np.arange(300), rng.integers(0, 300, 30)))
    assert_same(Visits.from_events(NET, *(np.asarray(x)[order] for x in stays)), expected)
    jaxbc.write_visits(path, NET, stays)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sheets, "PIECE", 1000)
        jax.tree.map(np.testing.assert_allclose, read("A title\n" + path.read_text()), expected)
        with pytest.raises(InputError, match=f"line {len(path.read_text().splitlines()) + 1}: the leave is before"):
            read(path.read_text() + "0,den,9999,9998\n")


def test_ends_and_gaps_invent_no_move(read):
    rows = [*table(), ("a", "", 150, ""), ("b", "pond", 5, 6), ("b", "yard", 6, 8), ("b", "hall", 8, 20)]
    totals = read(rows).totals()
    assert totals.number[:, :3].tolist() == [[1, 1, 0], [0, 0, 1], [0, 2, 0]]
    assert totals.unfinished[:, 0].tolist() == [0, 10 + 12, 0]


def test_an_excursion_that_was_cut_short_counts_with_the_longer_ones(read):
    totals = read([*table(), ("b", "den", 0, 5), ("b", "", 35, "")]).totals()
    assert (totals.number[0].tolist(), totals.time[0, 0]) == ([2, 1, 0, 4], 80)


def test_a_forbidden_move_is_a_gap_and_many_are_an_error(read):
    with pytest.warns(InputWarning, match="line 8: the network forbids going from 'den' to 'pond'.*1 of 6"):
        assert read([*table(), ("a", "pond", 60000, 60001)]).totals().number[0, 2] == 0
    with pytest.raises(InputError, match="3 of 8 moves.*missing edge"):
        read([*table(), *(("a", x, 60000 + 9 * k, 60001 + 9 * k) for k, x in enumerate(["pond", "den", "pond"]))])


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ([*table(), ("a", "yard", 10, 20)], "line 8: this stay at 'yard' overlaps .* 'den' .*line 2"),
        ([*table(), ("a", "yard", 60000, 59000)], "line 8: the leave is before its enter"),
        ([row for row in table() if "pond" not in row], "'pond' never fires"),
        ([*table(), ("a", "yard", 60000, "")], "line 8: the leave is empty"),
        ([*table(), ("a", "cellar", 60000, 60001)], "line 8: unknown vertex 'cellar'"),
        ([*table(in_zone), ("a", "den", "2024-04-01 10:00", "2024-04-01 11:00")], "line 8: .*time zone"),
        ([*table(lambda t: str(moment(t))), ("a", "den", "2024-02-30 10:00", "2024-04-01")], "line 8: .*is not a date"),
        ([(*row, k % 2 + 1 if k else "signal") for k, (_, *row) in enumerate(table())], "which column holds the walk"),
    ],
)
def test_refusals_name_the_line_and_the_cause(read, rows, cause):
    with pytest.raises(InputError, match=f"log.csv.*{cause}"):
        read(rows)


@pytest.mark.parametrize(
    "write",
    [
        lambda t: 1_700_000_000_000 + 1000 * t,
        lambda t: 1_700_000_000 + t + t // 50,
        lambda t: str(moment(t)),
        lambda t: t + 0.5,
    ],
)
def test_clock_times_as_sightings_are_pointed_to_visits(tmp_path, write):
    (tmp_path / "log").write_text(text([("walk", "time", "vertex"), *(("a", write(t), x) for x, t, _ in STAYS)]))
    with pytest.raises(InputError, match="--visits"):
        jaxbc.read_sightings(tmp_path / "log", NET)
