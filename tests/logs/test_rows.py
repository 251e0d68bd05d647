import datetime

import numpy as np
import pandas as pd
import pytest

import jaxbc
from jaxbc import InputError, InputWarning, Visits
from jaxbc.cli.main import main
from tests.logs.layouts import NET, assert_same, frame, stays

LOG = stays()
TABLE = frame(LOG, enter=lambda x: x.enter, leave=lambda x: x.leave)


def test_files_folders_frames_and_parquet_make_one_log(tmp_path):
    TABLE[:9].to_csv(tmp_path / "2.csv", index=False)
    TABLE[9:].to_parquet(tmp_path / "10.parquet")
    for given in (TABLE, tmp_path, [tmp_path / "2.csv", TABLE[9:]], TABLE.set_index("enter")):
        assert_same(jaxbc.read_visits(given, NET), LOG)
    (tmp_path / "11.csv").write_text("")
    with pytest.warns(InputWarning, match="skipped 1 file"):
        assert_same(jaxbc.read_visits(tmp_path, NET), LOG)


def test_logs_in_steps_come_as_frames_and_parquet_too(tmp_path):
    table = pd.DataFrame({"walk": 1, "time": [0, 1, 3, 5, 6], "vertex": ["den", "den", "pond", "den", None]})
    table.to_csv(tmp_path / "log.csv", index=False)
    table.to_parquet(tmp_path / "log.parquet")
    right = jaxbc.read_sightings(tmp_path / "log.csv", NET).counts
    assert right.sum() == 3
    for given in (table, tmp_path / "log.parquet", [table[:2], table[2:]]):
        np.testing.assert_array_equal(jaxbc.read_sightings(given, NET).counts, right)


def test_a_row_for_each_change_of_place():
    changes = NET, None, ["den", "a", "pond", "a", "den", "b", "pond"], [0, 10, 20, 40, 50, 70, 90]
    with pytest.raises(InputError, match='rows="changes"'):
        Visits.from_events(*changes, gap=0)
    stays_at = Visits.from_events(*changes, rows="changes").totals().time[:, -1]
    assert stays_at.tolist() == [30, 20]


def test_a_row_for_each_start_and_each_end():
    starts = frame(LOG, time=lambda x: x.enter, lifecycle=lambda x: "start")
    ends = frame(LOG, time=lambda x: x.leave, lifecycle=lambda x: "complete")
    table = pd.concat([starts, ends], ignore_index=True).sample(frac=1, random_state=0)
    with pytest.raises(InputError, match="--rows events"):
        jaxbc.read_visits(table, NET, gap=60)
    assert_same(jaxbc.read_visits(table, NET, rows="events"), LOG)
    with pytest.raises(InputError, match="row 10: the start before this one at 'pond' has no end"):
        jaxbc.read_visits(table.drop(len(LOG) + 3), NET, rows="events")


def test_antennas_stand_for_places():
    table = TABLE.assign(vertex=[f"{x.vertex[0]}{k % 2}" for k, x in enumerate(LOG)])
    places = {"d0": "den", "d1": "den", "p0": "pond", "p1": "pond"}
    assert_same(jaxbc.read_visits(table, NET, places=places), LOG)
    with pytest.raises(InputError, match="unknown vertex.*--places"):
        jaxbc.read_visits(table, NET)
    with pytest.raises(InputError, match="unknown vertex 'p1'.*--places"):
        jaxbc.read_visits(table, NET, places={k: x for k, x in places.items() if k != "p1"})


@pytest.mark.slow
def test_a_folder_of_hourly_files_without_headers_goes_to_a_report(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "cages.csv").write_text("source,target\nA,B\nB,C\nC,D\nD,A\n")
    (tmp_path / "places.csv").write_text("sensor,vertex\n1,A\n2,A\n5,C\n6,C\n")
    (tmp_path / "hours").mkdir()
    rng = np.random.default_rng(0)
    origin, at_a = datetime.datetime(2024, 5, 1), 0
    for hour in range(100):
        rows = []
        for k in range(12):
            enter = origin + datetime.timedelta(hours=hour, seconds=300 * k + int(rng.integers(60)))
            antenna, length = rng.choice([1, 2, 5, 6]), int(rng.integers(1000, 200_000))
            at_a += length * (antenna < 3)
            rows.append(f"{12 * hour + k}\t{enter:%Y.%m.%d}\t{enter:%T}.000\t{antenna}\t{length}\t0065-013665{k % 2}\n")
        (tmp_path / "hours" / f"{hour}.txt").write_text("".join(rows))
    command = "reconstruct cages.csv --observed A,C --places places.csv --duration-unit ms --stays markov --out out.csv"
    assert main([*command.split(), "--visits", "hours", "--report", "report.html", "--occupancy", "each.csv"]) == 0
    assert "1,200 rows, 2 walks" in capsys.readouterr().err
    assert "<svg" in (tmp_path / "report.html").read_text("utf-8")
    each = pd.read_csv("each.csv")
    assert each.time[each.vertex == "A"].sum() == pytest.approx(at_a / 1000)
    assert main([*command.split(), "--visits", "hours/0.txt", "hours/1.txt", "--visits", "hours/2.txt"]) == 0
    assert "36 rows" in capsys.readouterr().err
