import csv
import io
import itertools
import json
import os
import re
import subprocess
import sys
from html.parser import HTMLParser
from types import SimpleNamespace

import jax
import networkx as nx
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxbc
from jaxbc.cli import benchmark
from jaxbc.cli.main import main
from jaxbc.studies import rates

LABELS = ["<b>x</b>", "007", "$x$", "=1+1", "東京", "far", "off"]
MU = dict(zip(LABELS, [3.0, 4.5, 3.5, 5.0, 2.0, 1.5, 1.5], strict=True))
EDGES = [(0, 1, 1), (1, 2, 0.7), (2, 3, 1.2), (3, 0, 0.9), (3, 4, 1), (5, 6, 1)]
FIT = "reconstruct net.csv --known known.csv --passages passages.csv"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name.endswith(("href", "src"))]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tables = {
        "net.csv": [("source", "target", "weight"), *((LABELS[x], LABELS[y], w) for x, y, w in EDGES)],
        "mu.csv": [("vertex", "mu"), *MU.items()],
        "known.csv": [("vertex", "mu"), *list(MU.items())[:2]],
    }
    for name, rows in tables.items():
        (tmp_path / name).write_text("".join(",".join(map(str, row)) + "\n" for row in rows), "utf-8")

    def run(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return run


def simulate(run, flags):
    run(f"simulate net.csv --mu mu.csv --observed <b>x</b>,007 {flags}")


def result(printed):
    return {row.pop("vertex").lstrip("'"): row for row in csv.DictReader(io.StringIO(printed.out))}


def test_from_simulation_to_report(run, tmp_path):
    simulate(run, "--walks 300000 --out passages.csv")
    printed = run(f"{FIT} --report report.html")
    rows = result(printed)
    assert "6 edges, 2 components; source from 'source', target from 'target'; weights from 'weight'" in printed.err
    assert list(rows) == LABELS
    assert list(rows["007"]) == ["mu", "stderr", "low", "high", "status"]
    assert [row["status"] for row in rows.values()] == ["observed"] * 2 + ["resolved"] * 3 + ["unresolved"] * 2
    assert all(abs(float(row["mu"]) - MU[label]) <= 4 * float(row["stderr"]) for label, row in rows.items())
    page = Page(tmp_path / "report.html")
    assert "The data determine 3 of 5 hidden vertices" in page.texts
    assert all(page.texts.count(label) >= 2 for label in LABELS)  # in the table and in a plot
    assert not page.tags & {"b", "script", "link"}
    assert all(link.startswith(("#", "data:")) for link in page.links)
    assert f"jaxbc {FIT} --report report.html" in page.texts


def test_a_terminal_gets_a_rounded_table_and_a_file_every_digit(run, tmp_path, monkeypatch):
    simulate(run, "--walks 300000 --out passages.csv")
    piped = run(FIT).out
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    header, *rows = run(FIT).out.strip().splitlines()
    assert header.split() == ["vertex", "status", "mu", "stderr", "low", "high"]
    assert [row.split()[0] for row in rows] == LABELS
    assert len({row.index(".") for row in rows[:5] if row.isascii()}) == 1 and not re.search(r"\d{6}", " ".join(rows))
    assert run(f"{FIT} --out result.csv").out == ""
    assert (tmp_path / "result.csv").read_text("utf-8") == piped and re.search(r"\d{12}", piped)
    assert re.search(r"\n007 +kept +0%", run("plan net.csv --count 2 --keep 007").out)


def test_a_misfit_is_said_first(run, tmp_path):
    simulate(run, "--walks 300000 --out passages.csv")
    (tmp_path / "known.csv").write_text("vertex,mu\n<b>x</b>,6\n007,4.5\n")
    assert "warning: The model cannot explain the data" in run(f"{FIT} --report report.html").err
    assert "Do not trust these values" in Page(tmp_path / "report.html").texts


@pytest.mark.parametrize("method", ["direct", "least-squares"])
def test_the_other_methods_on_exact_data_and_on_a_log(run, method):
    simulate(run, "--exact --out passages.csv")
    row = result(run(f"{FIT} --method {method} --report report.html"))["$x$"]
    assert (float(row["mu"]), row["stderr"], row["status"]) == (pytest.approx(3.5, rel=1e-7), "", "resolved")
    simulate(run, "--length 200000 --out log.csv")
    rows = result(run(f"reconstruct net.csv --known known.csv --sightings log.csv --steps 17 --method {method}"))
    assert float(rows["$x$"]["mu"]) == pytest.approx(3.5, rel=0.3)


@pytest.mark.slow
def test_from_a_bare_graph_and_a_log_in_clock_time_to_a_report(run, tmp_path):
    simulate(run, "--moves 3000 --walks 8 --stays lognormal --out visits.csv")
    printed = run("reconstruct net.csv --weight none --observed <b>x</b>,007 --visits visits.csv --report report.html")
    row = result(printed)["$x$"]
    assert list(row) == ["mu", "stderr", "low", "high", "status", "share", "share_low", "share_high", "stay"]
    assert float(row["share_low"]) < 3.5 / 21 < float(row["share_high"])
    assert 'stays="any"' in printed.err and "only ratios" in printed.err
    assert printed.err.count("vertex from 'vertex', enter from") == 1
    assert {"share of time, %", "their mean duration"} <= set(Page(tmp_path / "report.html").texts)
    assert "--visits" in run("reconstruct net.csv --known known.csv --sightings visits.csv", 2).err


def test_check_and_plan(run):
    assert "unreachable: 'far', 'off'" in run("check net.csv --known known.csv").out
    printed = run("plan net.csv --count 2 --keep 007 --candidates <b>x</b>")
    assert [row["role"] for row in result(printed).values()][:3] == ["chosen", "kept", "hidden"]
    assert result(printed)["far"]["walks_needed"] == "inf"
    assert "no number of walks would do" in printed.err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{FIT} --out known.csv", "is an input"),
        (f"{FIT} --out a --report ./a", "another output"),
        (f"{FIT} --out nowhere/a.csv", "does not exist"),
        (f"{FIT} --tol 0.1", "needs --method direct"),
        (f"{FIT} --method direct --restarts 3", "needs --method best"),
        (f"{FIT} --method direct --weight-spread fit", "need --method best"),
        (f"{FIT} --stays any", "needs a log"),
        ("reconstruct net.csv --passages passages.csv", "--known or --observed"),
        (FIT, "passages.csv: cannot read"),
        ("reconstruct net.csv --known known.csv", "either --passages or --sightings"),
        ("simulate net.csv --mu known.csv --observed 007", "none for '$x$'"),
        ("simulate net.csv --mu mu.csv --observed 7", "unknown vertex '7'"),
        ("sweep net.csv --observed 007 --out s --processes 2", "together"),
        ("sweep net.csv --out s", "--sensors"),
        ("sweep net.csv --observed 007 --sensors 2 --out s", "either"),
        ("sweep net.csv ./net.csv --sensors 2,99 --out s", "network 'net.csv': 99 sensors"),
        ("sweep net.csv net.csv --sensors 2 --out s", "twice"),
        ("sweep net.csv ./net.csv --sensors 2 --mu mu.csv", "one network"),
        ("sweep net.csv --sensors 2 --out s --report net.csv", "an input"),
        ("sweep net.csv --sensors 2 --out s --report s/table.csv", "another output"),
        ("sweep net.csv --sensors 2 --out s --report t/page.html", "does not exist"),
    ],
)
def test_bad_input_exits_with_2_and_writes_nothing(run, tmp_path, line, cause):
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    printed = run(line, 2)
    assert cause in printed.err
    assert not printed.out
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_help_does_not_import_jax():
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxbc", "--help"], capture_output=True, text=True, check=True
    )
    assert "reconstruct" in done.stdout
    assert not {line.split("|")[-1].strip() for line in done.stderr.splitlines()} & {"jax", "numpy"}


def test_plots_and_conversions_at_a_size_without_labels():
    graph = nx.path_graph(500)
    net = jaxbc.Network.from_networkx(graph, [0])
    estimate = jaxbc.Estimate(1.5 * net.degree, np.arange(500) < 9, np.array(1), np.array(1.0), net.structure, "direct")
    left, right = Figure().subplots(1, 2)
    assert jaxbc.plots.network(net, estimate, ax=left) is left
    assert [text.get_text() for text in left.get_legend().get_texts()] == [
        "observed (1)",
        "resolved (8)",
        "unresolved (491)",
    ]
    assert jaxbc.plots.estimates(net, estimate, ax=right).get_ylabel() == "mu / degree"
    assert estimate.to_networkx(graph).nodes[9]["status"] == "unresolved"
    assert estimate.to_pandas()["mu"][1] == 3


BENCHMARK = ["benchmark", "--networks", "grid", "--methods", "direct"]


def test_benchmark_compares_the_two_paths_and_saves_each_row_as_it_comes(capsys, monkeypatch, tmp_path):
    out, saved, rate = tmp_path / "rates.json", [], rates.Trial.rate
    monkeypatch.setattr(rates.Trial, "rate", lambda *args: saved.append(out.exists()) or rate(*args))
    assert main([*BENCHMARK, "--draws", "3", "--out", str(out)]) == 0
    printed, record = capsys.readouterr(), json.loads(out.read_text())
    header, *lines = (line.split() for line in printed.out.splitlines())
    assert ("finds no GPU" in printed.err) == (jax.devices()[0].platform == "cpu")
    assert (record["device"], record["jax"]) == (jax.devices()[0].device_kind, jax.__version__)
    assert [line[:4] for line in lines] == [["grid", "direct", kind, "3"] for kind in ("float64", "float32")]
    assert saved == [False, False, True, True]
    for row in record["rows"]:
        assert list(row) == header and row["agree"] == 1
        assert min(row[name] for name in ("per_minute", "cpu_per_minute", "compile_seconds", "peak_bytes")) > 0
    assert record["rows"][1]["peak_bytes"] < record["rows"][0]["peak_bytes"]


def test_benchmark_leaves_out_what_it_has_no_time_for_and_fails_on_other_results(capsys, monkeypatch):
    clock = itertools.count(0, 20)
    monkeypatch.setattr(benchmark, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    monkeypatch.setattr(benchmark, "CORES_A_ROW", 10**6)
    monkeypatch.setattr(rates, "agreement", lambda *_: 0.9)
    assert main([*BENCHMARK, "--draws", "3", "--minutes", "1"]) == 1
    printed = capsys.readouterr()
    assert len(printed.out.splitlines()) == 2 and "no time for grid direct float32" in printed.err
    assert "the results differ" in printed.err


def test_benchmark_refuses_before_any_work(capsys, tmp_path):
    assert main(["benchmark", "--networks", "lattice"]) == 2
    assert main(["benchmark", "--out", str(tmp_path / "absent" / "rates.json")]) == 2
    assert main(["benchmark", "--compile-only", "--out", str(tmp_path / "rates.json")]) == 2
    assert not capsys.readouterr().out
    command = [sys.executable, "-m", "jaxbc", "benchmark"]
    ended = subprocess.run(command, env=os.environ | {"JAX_PLATFORMS": "cuda"}, capture_output=True, text=True)
    assert ended.returncode == 2 and "JAX_PLATFORMS=cuda,cpu" in ended.stderr and "Traceback" not in ended.stderr


def test_mend_prints_the_edits_writes_the_network_and_draws_them(run, tmp_path):
    run("simulate net.csv --mu mu.csv --observed <b>x</b>,007,東京 --walks 1000000 --steps 25 --out passages.csv")
    lines = (tmp_path / "net.csv").read_text("utf-8").splitlines()
    (tmp_path / "wrong.csv").write_text("\n".join(x for x in lines if not x.startswith("=1+1,<b>")), "utf-8")
    fit = "reconstruct wrong.csv --observed <b>x</b>,007,東京 --passages passages.csv"
    assert "--mend" in run(fit).err
    printed = run(f"{fit} --mend --mended mended.csv --report report.html")
    assert re.search(r"1 edit\.\nsource.*evidence.*\n<b>x</b> +=1\+1 +0 +0\.[89]", printed.err)
    assert float(result(printed)["=1+1"]["mu"]) == pytest.approx(MU["=1+1"], rel=0.05)
    true, mended = (jaxbc.read_network(name) for name in ("net.csv", "mended.csv"))
    assert mended.labels == true.labels
    np.testing.assert_allclose(mended.to_dense(), true.to_dense(), 0.02)
    page = Page(tmp_path / "report.html")
    assert {"Edits to the network", "added"} <= set(page.texts) and "b" not in page.tags
    assert "--force" in run(f"{fit} --mend --mended mended.csv", status=2).err


def test_missed_reads_from_simulation_to_report(run, tmp_path):
    sensors = "--observed <b>x</b>,007,=1+1"
    run(f"simulate net.csv --mu mu.csv {sensors} --moves 30000 --walks 4 --detection 0.8 --out visits.csv")
    fit = f"reconstruct net.csv {sensors} --visits visits.csv --weight-spread 0"
    printed = run(f"{fit} --occupancy each.csv --report report.html")
    chances = re.findall(r"([\d.]+)% at '", printed.err.partition("The sensors record")[2])
    np.testing.assert_allclose(np.array(chances, float), [80] * 3, atol=3)
    assert "80.00% at" in run(f"{fit} --detection 0.8").err


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"{FIT} --mended out.csv", "--mended needs --mend"),
        (f"{FIT} --mend --method direct", "need --method best"),
        (f"{FIT} --mend --weight-spread 0", "--mend takes no --weight-spread"),
        (f"{FIT} --mend --mended net.csv --force", "is an input"),
        (f"{FIT} --detection fit", "--detection needs --visits"),
        ("simulate net.csv --mu mu.csv --observed 007 --detection 0.9", "need --moves"),
        ("simulate net.csv --mu mu.csv --observed 007 --moves 9 --detection 90", "detection must be a chance"),
    ],
)
def test_flags_of_mending_that_do_not_apply_are_refused(run, line, cause):
    assert cause in run(line, status=2).err
