"""No command destroys a user's file."""

import shutil
import stat
from pathlib import Path

import openpyxl
import pytest

from jaxbc.cli.inputs import is_result
from jaxbc.cli.main import main

SIMULATE = "simulate net.csv --mu mu.csv --observed a,c --exact --steps 7"
FIT = "reconstruct net.csv --known known.csv --passages exact.csv --method direct"
MINE = "my,own\nfield,notes\n"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("net.csv").write_text("source,target\na,b\nb,c\n")
    Path("mu.csv").write_text("vertex,mu\na,2\nb,3\nc,1.5\n")
    Path("known.csv").write_text("vertex,mu\na,2\nc,1.5\n")

    def run(line):
        return main([*line.split(), "--no-cache"]), capsys.readouterr().err

    assert run(f"{SIMULATE} --out exact.csv")[0] == 0
    return run


@pytest.mark.parametrize(
    "line",
    [
        f"{SIMULATE} --out",
        f"{FIT} --out",
        f"{FIT} --report",
        "reconstruct net.csv --observed a --visits exact.csv --occupancy",
        "plan net.csv --count 1 --out",
        "sweep net.csv --sensors 1 --report",
        "demo --report",
        "benchmark --out",
    ],
)
def test_a_file_of_the_user_is_refused_before_any_work(run, line):
    Path("mine.csv").write_text(MINE)
    status, said = run(f"{line} mine.csv")
    assert (status, Path("mine.csv").read_text()) == (2, MINE)
    assert said.splitlines()[-1].startswith("error: mine.csv exists") and "--force" in said


def test_simulate_replaces_nothing_unless_forced_and_never_its_input(run):
    assert run(f"{SIMULATE} --out exact.csv")[0] == 2
    assert run(f"{FIT} --out result.csv")[0] == 0
    assert run(f"{SIMULATE} --out result.csv")[0] == 2
    assert run(f"{SIMULATE} --out result.csv --force")[0] == 0
    assert Path("result.csv").read_text() == Path("exact.csv").read_text()
    assert run(f"{SIMULATE} --out mu.csv --force")[0] == 2


@pytest.mark.parametrize("flag", ["--out a.csv", "--out a.tsv", "--out a.xlsx", "--report a.html"])
def test_a_result_is_replaced_and_keeps_its_permissions(run, flag):
    path = Path(flag.split()[1])
    assert run(f"{FIT} {flag}")[0] == 0
    path.chmod(0o640)
    before = path.stat().st_ino
    assert run(f"{FIT} {flag}")[0] == 0
    assert path.stat().st_ino != before and stat.S_IMODE(path.stat().st_mode) == 0o640


def test_a_result_that_the_user_has_added_to_is_theirs(run):
    assert run(f"{FIT} --out book.xlsx")[0] == run(f"{FIT} --out a.csv")[0] == 0
    book = openpyxl.load_workbook("book.xlsx")
    book.create_sheet("notes")
    book.save("book.xlsx")
    Path("a.csv").write_text(Path("a.csv").read_text().replace("\n", ",seen\n"))
    assert run(f"{FIT} --out book.xlsx")[0] == run(f"{FIT} --out a.csv")[0] == 2
    assert run(f"{FIT} --out book.xlsx --force")[0] == 0


def test_plans_and_sweeps_run_again(run):
    for line in (
        "plan net.csv --count 3 --out plan.csv",
        "sweep net.csv --sensors 2 --draws 2 --methods direct --out s",
    ):
        assert run(line)[0] == run(line)[0] == 0
    shutil.copy("known.csv", "s/summary.csv")
    assert run(line)[0] == 2


@pytest.mark.parametrize(
    "table", sorted(Path(__file__).parents[1].glob("data/sweep-*/table.csv")), ids=lambda x: x.parent.name
)
def test_the_tables_of_stored_sweeps_are_results(table):
    assert is_result(table)
