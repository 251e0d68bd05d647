"""However its zone arrives, a log has the same durations and the same periods."""

import datetime

import pandas as pd
import pyarrow as pa
import pytest

import jaxbc
from jaxbc import InputError, Visits
from tests.logs.layouts import NET, assert_same, assert_same_periods, period_starts, stays

pytestmark = pytest.mark.filterwarnings("error::jaxbc.InputWarning")
LOG = stays()
SIDES = ["enter", "leave"]
NAIVE = pd.DataFrame(LOG)


def changed(table, change):
    return table.assign(**{side: change(table[side]) for side in SIDES})


def written(form, table=NAIVE):
    return changed(table, lambda x: x.dt.strftime(form))


def headed(suffix):
    return NAIVE.rename(columns={side: side + suffix for side in SIDES})


TOKYO = changed(NAIVE, lambda x: x.dt.tz_localize("Asia/Tokyo"))
IN_UTC = changed(TOKYO, lambda x: x.dt.tz_convert("UTC"))
ARROW = TOKYO.convert_dtypes(dtype_backend="pyarrow")
ROUTES = {
    "pandas": (TOKYO, {}),
    "Arrow types": (ARROW, {}),
    "an Arrow index": (ARROW.set_index("enter"), {}),
    "Arrow durations": (ARROW.assign(duration=ARROW.leave - ARROW.enter).drop(columns="leave"), {}),
    "an Arrow table": (pa.Table.from_pandas(TOKYO), {}),
    "objects": (TOKYO.astype(object), {}),
    "categories": (TOKYO.astype("category"), {}),
    "dateutil": (changed(TOKYO, lambda x: x.dt.tz_convert("dateutil/Asia/Tokyo")), {}),
    "text": (TOKYO.astype(str), {}),
    "%z": (TOKYO.astype(str), {"time_format": "%Y-%m-%d %H:%M:%S%z"}),
    "%z first": (written("%z %d.%m.%Y %T", TOKYO), {"time_format": "%z %d.%m.%Y %H:%M:%S"}),
    "%Z": (written("%F %T Asia/Tokyo"), {"time_format": "%Y-%m-%d %H:%M:%S %Z"}),
    "a literal offset": (TOKYO.astype(str), {"time_format": "%Y-%m-%d %H:%M:%S+09:00"}),
    "a literal Z": (written("%FT%TZ", IN_UTC), {"time_format": "%Y-%m-%dT%H:%M:%SZ", "timezone": "Asia/Tokyo"}),
    "an abbreviation": (written("%F %T JST"), {}),
    "a region": (written("%FT%TZ[Asia/Tokyo]", IN_UTC), {}),
    "a column": (NAIVE.assign(tz="Asia/Tokyo"), {}),
    "a column of abbreviations": (NAIVE.assign(zone="JST"), {}),
    "a column beside UTC": (IN_UTC.assign(tz="Asia/Tokyo"), {}),
    "a column beside a heading": (written("%F %T", IN_UTC).add_suffix("_utc").assign(tz=9), {"columns": {"walk": 1}}),
    "an offset in the heading": (headed(", GMT+09:00"), {}),
    "a region in the heading": (headed(" (Asia/Tokyo)"), {}),
    "a heading and the keyword": (headed(" (UTC+9)"), {"timezone": "Asia/Tokyo"}),
    "a column beside Unix times": (changed(IN_UTC, lambda x: x.map(pd.Timestamp.timestamp)).assign(tz="+09:00"), {}),
    "a loose heading": (headed(" (AEST)"), {"timezone": "Asia/Tokyo"}),
    "the keyword against a column": (NAIVE.assign(tz="Europe/Lisbon"), {"timezone": "Asia/Tokyo"}),
    "the keyword against a name": (written("%F %T EST"), {"timezone": "Asia/Tokyo"}),
    "the keyword": (IN_UTC, {"timezone": "Asia/Tokyo"}),
}


@pytest.mark.parametrize("route", ROUTES)
def test_periods_follow_the_zone(route):
    table, options = ROUTES[route]
    visits = jaxbc.read_visits(table, NET, **options)
    assert_same(visits, LOG)
    assert_same_periods(visits, LOG, "+09:00")


def test_arrow_keeps_its_zone_in_parquet_and_in_columns(tmp_path):
    ARROW.to_parquet(tmp_path / "log.parquet")
    assert_same_periods(jaxbc.read_visits(tmp_path / "log.parquet", NET), LOG, "+09:00")
    for columns in ([ARROW[name] for name in ARROW], pa.Table.from_pandas(TOKYO).columns):
        assert_same_periods(Visits.from_events(NET, *columns), LOG, "+09:00")


@pytest.mark.parametrize("options", [{}, {"time_format": "%Y-%m-%d %H:%M:%S%z"}])
@pytest.mark.parametrize("origin", [datetime.datetime(2023, 10, 27, 9), datetime.datetime(2024, 3, 29, 9)])
def test_periods_follow_offsets_that_change(options, origin):
    log = stays(origin=origin, count=30)
    berlin = changed(pd.DataFrame(log), lambda x: x.dt.tz_localize("UTC").dt.tz_convert("Europe/Berlin"))
    right = period_starts(jaxbc.read_visits(berlin, NET))
    assert {start[11:] for start in right} == {f"{hour}:00:00+0{k}:00" for hour in ("00", "12") for k in (1, 2)}
    texts = berlin.astype(str)[::-1]
    visits = jaxbc.read_visits(texts, NET, **options)
    assert_same(visits, log)
    assert period_starts(visits) == right
    assert period_starts(jaxbc.read_visits(texts, NET, timezone="Europe/Berlin", **options)) == right
    unix = changed(berlin, lambda x: x.map(pd.Timestamp.timestamp)).assign(tz=berlin.enter.dt.strftime("%z"))
    assert period_starts(jaxbc.read_visits(unix, NET)) == right


def test_a_log_from_two_zones_at_once_has_no_midnight():
    table = pd.concat([TOKYO[TOKYO.walk == "m1"].astype(str), IN_UTC[IN_UTC.walk == "m2"].astype(str)])
    assert_same(visits := jaxbc.read_visits(table, NET), LOG)
    with pytest.raises(InputError, match="no one midnight.*--timezone"):
        period_starts(visits)


@pytest.mark.parametrize("values", [["West"], ["WEST"], ["wet", "West"], ["EST"], ["-0070", "-0065"], ["Z"]])
def test_a_column_is_no_zone_because_its_values_could_be_one(values):
    table = NAIVE.assign(wing=[values[k % len(values)] for k in range(len(LOG))])
    assert_same(visits := jaxbc.read_visits(table, NET), LOG)
    assert_same_periods(visits, LOG)
    assert_same_periods(jaxbc.read_visits(table, NET, timezone="Asia/Tokyo"), LOG, "+09:00")


def test_each_side_has_the_zone_of_its_own_heading():
    table = NAIVE.assign(leave=IN_UTC.leave.dt.tz_localize(None))
    assert_same(jaxbc.read_visits(table.rename(columns={"enter": "enter (JST)", "leave": "leave (UTC)"}), NET), LOG)


def test_a_zone_that_cannot_be_used_is_named():
    with pytest.raises(InputError, match="the zone '540' is no offset.*zone=none"):
        jaxbc.read_visits(IN_UTC.assign(utc_offset=540), NET)
    with pytest.raises(InputError, match="timezone must be"):
        jaxbc.read_visits(NAIVE, NET, timezone="+25:00")
