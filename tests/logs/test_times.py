import datetime
import warnings
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, InputWarning, Visits
from tests.logs.layouts import NET, aligned, assert_same, assert_same_periods, frame, stays, unix

LOG = stays()
pytestmark = pytest.mark.filterwarnings("error::jaxbc.InputWarning")


def spelt(form, side="enter", hours=0):
    return lambda stay: (getattr(stay, side) + datetime.timedelta(hours=hours)).strftime(form)


def shifted(stay):
    return f"{stay.enter + datetime.timedelta(hours=2 * (stay.vertex == 'den')):%F %T}"


SECONDS = {"duration (s)": lambda stay: stay.seconds}
LAYOUTS = {
    "an unusual date": {"Fecha": spelt("%F"), "time": spelt("%T"), **SECONDS},
    "an unusual hour": {"date": spelt("%F"), "Uhrzeit": spelt("%T"), **SECONDS},
    "year, month, day": {
        "year": spelt("%Y"),
        "month": spelt("%-m"),
        "day": spelt("%-d"),
        "time": spelt("%T"),
        **SECONDS,
    },
    "hour and minute": {"date": spelt("%F"), "hour": spelt("%-H"), "minute": spelt("%-M"), **SECONDS},
    "six parts": {
        **{name: spelt(form) for name, form in zip(("Year", "Month", "Day"), ("%Y", "%B", "%d"), strict=True)},
        **{name: spelt(f"%{name[0]}") for name in ("Hour", "Minute", "Second")},
        **SECONDS,
    },
    "from and to": {"from": spelt("%F %T"), "to": spelt("%F %T", "leave")},
    "AM and PM apart": {"date": spelt("%F"), "time": spelt("%I:%M:%S"), "half": spelt("%p"), **SECONDS},
    "offsets apart": {"time": shifted, "utc_offset": lambda x: "+02:00" if x.vertex == "den" else "+00:00", **SECONDS},
    "offsets in hours": {"time": shifted, "tz": lambda x: 2 * (x.vertex == "den"), **SECONDS},
    "two dates": {
        "Start Date": spelt("%F"),
        "Start Time": spelt("%T"),
        "End Date": spelt("%F", "leave"),
        "End Time": spelt("%T", "leave"),
    },
    "one date, no seconds": {"date": spelt("%F"), "enter": spelt("%H:%M"), "leave": spelt("%H:%M", "leave")},
    "two units": {"time (s)": lambda x: unix(x.enter) - 1686000000, "duration [min]": lambda x: x.seconds // 60},
    "a header with blanks": {"Date and Time (UTC)": spelt("%F %T"), "Sensor Value": lambda x: "", **SECONDS},
    **{
        form: {"enter": spelt(form), "leave": spelt(form, "leave")}
        for form in (
            "%m/%d/%Y %-I:%M:%S %p",
            "%Y:%m:%d %T",
            "%a %b %d %T %Y",
            "%F/%T",
            "%F %T:000",
            "%d-%b-%Y %T",
            "%Y%m%dT%H%M%SZ",
        )
    },
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("times") / "log.csv"

    def read(table, **options):
        path.write_text(table if isinstance(table, str) else table.to_csv(index=False))
        return jaxbc.read_visits(path, NET, **options)

    return read


@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_part_of_a_time_is_used(read, layout):
    table = frame(LOG, **LAYOUTS[layout])
    assert_same(read(table), LOG)
    assert_same(jaxbc.read_visits(table, NET), LOG)


def test_two_digit_years_run_on_over_a_century(read):
    log = stays(origin=datetime.datetime(1999, 12, 30, 21))
    assert_same(read(frame(log, enter=spelt("%d/%m/%y %T"), **SECONDS), day_first=True), log)


def test_a_rule_under_the_header_is_no_row(read):
    header, *rows = (
        frame(LOG, date=spelt("%m/%d/%Y"), time=spelt("%T"), dur=lambda x: x.seconds)
        .to_string(index=False)
        .splitlines()
    )
    assert_same(read("\n".join([header, "=" * 40, *rows]), duration_unit="s"), LOG)


def test_a_stated_unit_wins_over_the_size_of_the_numbers(read):
    def since(moment):  # as large as a Unix time in seconds
        return 1_040_000_000 + 1000 * (unix(moment) - unix(LOG[0].enter))

    table = frame(LOG, time=lambda x: since(x.enter), duration=lambda x: 1000 * x.seconds)
    assert_same(read(table, time_unit="ms", duration_unit="ms"), LOG, 1e-3)
    named = table.rename(columns={"time": "time (ms)", "duration": "duration_ms"})
    assert_same(read(named), LOG, 1e-3)
    with pytest.raises(InputError, match="in milliseconds by its name, but was said to be in seconds"):
        read(named, time_unit="s")


def test_packed_digits_are_refused_and_the_advice_reads_them(read):
    table = frame(LOG, date=spelt("%Y%m%d"), time=lambda x: int(f"{x.enter:%H%M%S}"), **SECONDS)
    with pytest.raises(InputError, match="packed digits.*--time-format"):
        read(table)
    assert_same(read(table, time_format="%Y%m%d %H%M%S"), LOG)


def test_digits_with_a_short_year_are_questioned(read):
    table = frame(LOG, enter=spelt("%y%m%d%H%M%S"), leave=spelt("%y%m%d%H%M%S", "leave"))
    with pytest.raises(InputError, match="--time-format %y%m%d%H%M%S"):
        read(table)
    assert_same(read(table, time_format="%y%m%d%H%M%S"), LOG)


@pytest.mark.parametrize(
    ("name", "values", "role"),
    [("gmtoff", (0, 3600), "zone"), ("dst", (0, 1), "zone"), ("code", ("CET", "CEST"), "zone"), ("half", "AP", "ampm")],
)
def test_a_column_that_may_shift_the_times_is_not_left_out_unasked(read, name, values, role):
    table = frame(LOG, time=spelt("%F %T"), **{name: lambda x: values[x.vertex == "den"]}, **SECONDS)
    with pytest.raises(InputError, match=f"'{name}' may shift the times .{role}=none"):
        read(table)
    with warnings.catch_warnings(action="ignore"):
        assert_same(read(table, columns={role: "none"}), LOG)


def test_numbers_beside_a_date_need_a_word(read):
    table = frame(LOG, date=spelt("%F"), time=lambda x: unix(x.enter) - unix(LOG[0].enter) + 600, **SECONDS)
    with pytest.raises(InputError, match="numbers beside a date.*date=none"):
        read(table, time_unit="s")
    with pytest.warns(InputWarning, match="did not use 'date'"):
        assert_same(read(table, time_unit="s", columns={"date": "none"}), LOG)


@pytest.mark.parametrize(("column", "year"), [("enter", 1970), ("leave", 9999)])
def test_an_absurd_time_is_named_with_its_line(read, column, year):
    table = frame(LOG, enter=spelt("%F %T"), leave=spelt("%F %T", "leave"))
    # pandas 2 holds no date in the year 9999.
    table.loc[5, column] = f"{year}-01-01 00:00:07"
    with pytest.raises(InputError, match=f"line 7: the {column} (lies in the year {year}|'{year}-.*is not a date)"):
        read(table)


def test_the_time_of_an_export_is_not_taken(read):
    table = frame(LOG, timestamp=lambda x: "2023-08-01 09:00:00", seen=spelt("%F %T"), **SECONDS)
    with pytest.raises(InputError, match="time of an export"):
        read(table)
    with pytest.warns(InputWarning, match="did not use 'timestamp'"):
        assert_same(read(table, columns={"enter": "seen"}), LOG)


def test_a_zone_undoes_the_change_of_the_clocks(read):
    log = stays(origin=datetime.datetime(2023, 3, 24, 21))

    def local(moment):
        return f"{moment.replace(tzinfo=datetime.UTC).astimezone(ZoneInfo('Europe/Berlin')):%F %T}"

    table = frame(log, enter=lambda x: local(x.enter), leave=lambda x: local(x.leave))
    assert_same(read(table, timezone="Europe/Berlin"), log)


def test_mangled_tags(read):
    table = frame(LOG, enter=spelt("%F %T"), **SECONDS)
    table["walk"] = [("100000", "1e+05")[k % 2] if x.walk == "m1" else "7" for k, x in enumerate(LOG)]
    assert_same(read(table), LOG)
    table["walk"] = ["9.00118E+14" if x.walk == "m1" else "7" for x in LOG]
    with pytest.raises(InputError, match="line 2: .*a spreadsheet has rounded"):
        read(table)


def test_columns_in_python_are_questioned_as_files_are():
    table = frame(LOG, enter=lambda x: x.enter, leave=lambda x: x.leave)
    with pytest.raises(InputError, match="zone"):
        Visits.from_events(NET, table.walk, table.vertex, table.enter, table.leave.dt.tz_localize("America/Lima"))
    rounded = [np.array([unix(x) for x in table[side]], np.float32) for side in ("enter", "leave")]
    with pytest.raises(InputError, match="float32"):
        Visits.from_events(NET, table.walk, table.vertex, *rounded)
    reads = NET, None, ["den", "den", "den", "pond", "pond"], [0, 500, 1000, 60000, 60500]
    with pytest.raises(InputError, match="unit"):
        Visits.from_events(*reads, gap=pd.Timedelta("2s"))
    totals = Visits.from_events(*reads, gap=pd.Timedelta("2s"), time_unit="ms").totals()
    assert totals.time[:, -1].tolist() == [1000, 500]


@st.composite
def layouts(draw):
    """The columns of a random layout, the keywords that go with it, the seconds in its unit, and its zone."""
    hours = draw(st.sampled_from([0, 9, -5, 5.5]))
    day = draw(st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y/%m/%d", "%d/%m/%y"]))
    hour = draw(st.sampled_from(["%H:%M:%S", "%H:%M", "%H:%M:%S.000", "%I:%M:%S %p", "%-I:%M %p"]))
    style = draw(st.sampled_from(["joined", "format", "typed", "split", "parts", "half", "number"]))
    unit, seconds = draw(st.sampled_from([("ms", 1e-3), ("s", 1), ("min", 60)]))
    zone = datetime.timezone(datetime.timedelta(hours=hours)) if hours else None
    offset = f"{'-' if hours < 0 else '+'}{int(abs(hours)):02}:{int(hours % 1 * 60):02}" * bool(hours)
    is_stated = draw(st.booleans())
    columns, options = {}, {}
    sides = {"start": "enter"} | ({"end": "leave"} if draw(st.booleans()) else {})
    for name, side in sides.items():
        if style == "number":
            name += f" ({unit})" * (not is_stated)
            columns[name] = lambda x, side=side: round((unix(getattr(x, side)) - 3600 * hours) / seconds)
        elif style == "typed":
            columns[name] = lambda x, side=side: getattr(x, side).replace(tzinfo=zone)
        else:
            forms = {
                "joined": {"": f"{day} {hour}{offset}"},
                "format": {"": f"{day} {hour}{offset}"},
                "split": {" date": day, " time": hour},
                "parts": {" year": "%Y", " month": "%m", " day": "%d", " time": hour},
                "half": {" date": day, " time" + f" (UTC{offset})" * bool(hours): "%I:%M:%S", " ampm": "%p"},
            }[style]
            columns |= {name + part: spelt(form, side) for part, form in forms.items()}
    if style == "number":
        offset = None if unit == "min" else offset or "+00:00"  # minutes are no Unix times, and have no dates
        options |= {"timezone": offset} | ({"time_unit": unit} if is_stated else {})
    if style == "format":
        options["time_format"] = f"{day} {hour}".replace("%-I", "%I") + "%z" * bool(hours)
    if hours and style in ("split", "parts"):
        columns["time zone"] = lambda x: offset
    if "end" not in sides:
        length, size = draw(st.sampled_from([("ms", 1e-3), ("s", 1), ("min", 60)]))
        columns["duration" + f"_{length}" * (not is_stated)] = lambda x: round(x.seconds / size)
        options |= {"duration_unit": length} if is_stated else {}
    return columns, options, seconds if style == "number" else 1, offset


def in_files(table, folder, count):
    for k in range(count):
        table[k::count].to_csv(folder / f"{k}.csv", index=False)


def in_arrow(table):
    return table.convert_dtypes(dtype_backend="pyarrow")


def in_fixed_widths(*style):
    def write(table, folder):
        (folder / "log.txt").write_text("All records\n\n" + aligned(table, *style))

    return write


FORMS = {
    "file": lambda table, folder: in_files(table, folder, 1),
    "files": lambda table, folder: in_files(table, folder, 3),
    "frame": lambda table, folder: table,
    "Arrow types": lambda table, folder: in_arrow(table),
    "Parquet": lambda table, folder: in_arrow(table).to_parquet(folder / "log.parquet"),
    "partitions": lambda table, folder: table.to_parquet(folder, partition_cols=["walk", "vertex"]),
    "flush left": in_fixed_widths("<"),
    "flush right": in_fixed_widths(">", "solid"),
    "ruled": in_fixed_widths("^", "gaps", 1),
}
"""Each writes a table into a folder, or gives what is to be read in its place."""


@settings(max_examples=300)
@given(layouts(), st.integers(0, 99), st.integers(1, 28), st.sampled_from(list(FORMS)))
def test_a_log_in_any_layout_reads_the_same_or_is_refused_with_the_cause(tmp_path_factory, layout, seed, day, form):
    columns, options, seconds, offset = layout
    log = stays(seed, datetime.datetime(2023, 6, day, 21))
    folder = tmp_path_factory.mktemp("layout")
    table = FORMS[form](frame(log, **columns).sample(frac=1, random_state=seed), folder)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            visits = jaxbc.read_visits(folder if table is None else table, NET, **options)
        except InputError as error:
            assert "could have the" in str(error)  # the order of day and month is all that these layouts leave open
            return
    assert_same(visits, log, seconds)
    if offset is not None:
        assert_same_periods(visits, log, offset)
