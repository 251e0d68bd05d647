"""One log of two walks, and the many ways in which instruments would write it."""

import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

import jaxbc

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


def unix(moment):
    return int(moment.replace(tzinfo=datetime.UTC).timestamp())
