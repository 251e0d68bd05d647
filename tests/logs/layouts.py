"""One log of two walks, and the many ways in which instruments would write it."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxbc
from jaxbc.timelines import lengths

NET = jaxbc.Network.from_edges([(0, 1), (1, 2), (0, 3), (3, 2)], observed=[0, 2], labels=["den", "a", "pond", "b"])


class Stay(NamedTuple):
    walk: str
    vertex: str
    enter: datetime.datetime
    leave: datetime.datetime

    @property
    def seconds(self):
        return int((self.leave - self.enter).total_seconds())


def stays(seed=0, origin=datetime.datetime(2023, 6, 13, 21, 0), count=14):
    """Whole minutes, over a few days, with one stay across a midnight."""
    rng = np.random.default_rng(seed)
    found = []
    for walk in ("m1", "m2"):
        now = origin + datetime.timedelta(minutes=int(rng.integers(170, 179)))
        for _ in range(count):
            leave = now + datetime.timedelta(minutes=int(rng.integers(11, 50)))
            found.append(Stay(walk, str(rng.choice(["den", "pond"])), now, leave))
            now = leave + datetime.timedelta(minutes=int(rng.integers(5, 400)))
    return found


def frame(log, **columns):
    """The walk, the vertex, and a column for each function of a stay."""
    return pd.DataFrame([{"walk": x.walk, "vertex": x.vertex} | {k: f(x) for k, f in columns.items()} for x in log])


def clean(log):
    return jaxbc.Visits.from_events(NET, *map(list, zip(*log, strict=True)))


def assert_same(visits, log, seconds=1.0):
    """``seconds`` is the length of the unit in which ``visits`` counts."""
    found, right = visits.totals(), clean(log).totals()
    np.testing.assert_array_equal(found.number, right.number)
    np.testing.assert_allclose(found.time * seconds, right.time, rtol=1e-9)


def period_starts(visits):
    """As text, so that both the clock on the wall and its offset count."""
    starts, shown = lengths.period_starts(visits._records, "12h", 10**6)
    return [str(x) for x in shown[np.searchsorted(starts, visits._records.rows.enter.min(), "right") - 1 :]]


def assert_same_periods(visits, log, offset=""):
    """``log`` has the times on the wall."""
    halves = pd.date_range(pd.Timestamp(min(x.enter for x in log)).floor("12h"), max(x.leave for x in log), freq="12h")
    assert period_starts(visits) == [f"{start}{offset}" for start in halves]


def aligned(table, side="<", rule="", gap=2):
    """Columns of fixed widths. The rule under the header is "solid", has "gaps", or is left out."""
    rows = [list(table.columns), *table.astype(str).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [(" " * gap).join(f"{x:{side}{width}}" for x, width in zip(row, widths, strict=True)) for row in rows]
    if rule:
        lines.insert(1, ((" " if rule == "gaps" else "-") * gap).join("-" * width for width in widths))
    return "".join(line.rstrip() + "\n" for line in lines)


def unix(moment):
    return int(moment.replace(tzinfo=datetime.UTC).timestamp())
