"""How long a log of 200 MB takes to read, against pandas.read_csv with its dates parsed. Each runs in a new process."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import peak_gigabytes, show, timed

import jaxbc

ROWS = {"numbers": 5_500_000, "ISO dates": 3_400_000, "dates with the day first": 3_400_000}
FORMATS = {"ISO dates": "%Y-%m-%d %H:%M:%S.%f", "dates with the day first": "%d.%m.%Y %H:%M:%S.%f"}


def write(path, kind):
    """Twenty walks at two sensors, timed to the millisecond."""
    rng = np.random.default_rng(0)
    row = np.arange(ROWS[kind])
    enter = 7 * row + 3 * rng.random(len(row))
    times = {"enter": enter.round(3), "leave": (enter + 1 + 50 * rng.random(len(row))).round(3)}
    if kind in FORMATS:
        dates = {side: pd.to_datetime(x, unit="s", origin="2024-01-01") for side, x in times.items()}
        times = {side: x.strftime(FORMATS[kind]).str[:-3] for side, x in dates.items()}
    names = {"walk": np.char.add("mouse", (row % 20).astype(str)), "vertex": rng.choice(["elm", "fir"], len(row))}
    pd.DataFrame(names | times).to_csv(path, index=False)


def by_pandas(path, kind):
    table = pd.read_csv(path)
    return [pd.to_datetime(table[side], format=FORMATS[kind]) for side in ("enter", "leave") if kind in FORMATS]


def by_jaxbc(path, _):
    net = jaxbc.Network.from_edges([(0, 1), (1, 2)], observed=[0, 2], labels=["elm", "oak", "fir"])
    return jaxbc.read_visits(path, net)


def measured(kind):
    with tempfile.TemporaryDirectory() as folder:
        write(path := Path(folder, "log.csv"), kind)
        ours, peer = (
            json.loads(subprocess.check_output([sys.executable, __file__, reader, path, kind]))
            for reader in ("by_jaxbc", "by_pandas")
        )
        return {"times": kind, "MB": path.stat().st_size / 1e6, **ours, "over pandas": ours["s"] / peer["s"]}


if __name__ == "__main__":
    if sys.argv[1:]:
        seconds, _ = timed(lambda: globals()[sys.argv[1]](*sys.argv[2:]))
        print(json.dumps({"s": seconds.wall, "peak GB": peak_gigabytes()}))
    else:
        show("reading", [measured(kind) for kind in ROWS])
