import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxbc
from jaxbc import InputError, Visits
from jaxbc.cli.main import length as typed
from jaxbc.timelines.lengths import length
from jaxbc.timelines.records import TimeScale
from tests.logs.layouts import NET, clean, stays

IN_SECONDS = TimeScale(1.0)
SPELLINGS = {
    0.5: ["0,5s", "0,500s", ".5 s", "0,5", "500ms", "5e2 ms", "500,000.0us", "0:00:00,5", "PT0,5S", "500 000 µs"],
    5400: ["1,5h", "1.5H", "1.500h", "90m", "90 Min", "1h30min", "1 hour, 30 minutes", "1:30:00", "PT1H30M", "5 400"],
    129_600: ["1,5d", "1 days 12:00:00", "1 day, 12:00:00", "1 days +12:00:00", "P1DT12H", "1D12h", " 36\u00a0h "],
    604_800: ["1w", "P1W", datetime.timedelta(7), np.timedelta64(1, "W"), pd.Timedelta("7D")],
}
UNCLEAR = ["1 5h", "1, 5h", "1,5,5h", "1.5.5h", "1_5", "1/2h", "1h30", "1:30", "1h-30min", "1h 1h", "5h,5h", "-1h"]
UNCLEAR += ["1M", "P1M", "1y", "h", "", "nan", "1h 0:30:00", "0:90:00", "1,500s", "1,500", "1.000,5s", "1e999s"]
UNCLEAR += [np.timedelta64(5), np.timedelta64(1, "M"), np.timedelta64("NaT", "s"), datetime.timedelta(-1), True]


@pytest.mark.parametrize(("value", "seconds"), [(x, seconds) for seconds, own in SPELLINGS.items() for x in own])
def test_a_duration_means_what_it_says(value, seconds):
    assert length("gap", value, IN_SECONDS) == pytest.approx(seconds)


@pytest.mark.parametrize("value", UNCLEAR, ids=repr)
def test_an_unclear_duration_is_refused(value):
    with pytest.raises(InputError, match="gap"):
        length("gap", typed(value) if isinstance(value, str) else value, IN_SECONDS)


@given(st.timedeltas(datetime.timedelta(0), datetime.timedelta(999)))
def test_what_python_and_pandas_print_reads_back(duration):
    for text in (str(duration), str(pd.Timedelta(duration)), pd.Timedelta(duration).isoformat()):
        assert length("gap", text, IN_SECONDS) == pytest.approx(duration.total_seconds(), rel=1e-12)


def test_periods_and_gaps_take_a_decimal_comma():
    visits = clean(stays())
    starts = jaxbc.occupancy(jaxbc.direct(NET, None, visits), visits, "1,5h")["start"]
    assert set(np.diff(np.unique(starts))) == {pd.Timedelta("90min")}
    reads = Visits.from_events(NET, None, ["den", "den", "den", "pond"], [0, 0.4, 3, 9], gap="0,5s", time_unit="s")
    assert reads.totals().time[0].tolist() == pytest.approx([2.6, 6, 0.4])
