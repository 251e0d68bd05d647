import json
import os
import runpy
import signal
import socket
import subprocess
import sys
import time
from argparse import Namespace
from collections import OrderedDict

import numpy as np
import pandas as pd
import pytest

import jaxbc
from jaxbc import InputError
from jaxbc.cli import sweep
from jaxbc.files.tables.sweeps import SweepFolder

NET = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1])
SETTINGS = {"walks": [10**4, 10**6], "steps": 7, "methods": ["direct"], "progress": False}


@pytest.fixture(scope="module")
def reference():
    return jaxbc.sweep(NET, 600, **SETTINGS).table


def launch(folder, *flags, sensors=("--observed", "0,1"), **settings):
    (folder.parent / "ring.csv").write_text("source,target\n0,1\n1,2\n2,3\n3,0\n")
    words = [*sensors, "--draws", "600", "--walks", "1e4,1e6", "--steps", "7", "--methods", "direct"]
    command = [sys.executable, "-m", "jaxbc", "sweep", folder.parent / "ring.csv", *words, "--out", folder, *flags]
    quick = os.environ | {"JAX_DISABLE_MOST_OPTIMIZATIONS": "1", "JAX_PLATFORMS": "cpu", **settings}
    return subprocess.Popen(command, env=quick, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def launch_two(folder, *flags, **options):
    """The processes find each other as under Open MPI 5."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        flags += "--distributed", "--coordinator", f"127.0.0.1:{probe.getsockname()[1]}"
    ranks = [{"SIZE": "2", "LOCAL_SIZE": "2", "RANK": k, "LOCAL_RANK": k} for k in "01"]
    return [launch(folder, *flags, **options, **{f"OMPI_COMM_WORLD_{x}": y for x, y in k.items()}) for k in ranks]


def assert_same(folder, reference):
    for table in (jaxbc.read_sweep(folder).table, pd.read_csv(folder / "table.csv")):
        pd.testing.assert_frame_equal(table, reference, rtol=1e-6, check_dtype=False)


def test_every_method_gets_the_same_data(monkeypatch):
    monkeypatch.setattr("jaxbc.numerics.store._entries", OrderedDict())  # an earlier test may have left its programs
    result = jaxbc.sweep(
        NET, weights=np.random.default_rng(0).uniform(1, 2, (6, 4)), steps=7, walks=np.inf, progress=False
    )
    assert result.table["method"].tolist() == ["direct", "least_squares", "reconstruct"] * 6
    assert (result.table["error"] < 1e-7).all()
    assert (result.table["status"] == "ok").all()
    assert (result.table.groupby("draw")["guess_error"].nunique() == 1).all()
    assert (result.summary[["ms_per_draw", "compile_seconds"]] > 0).all(axis=None)


def test_errors_fall_with_the_walks(reference):
    medians = reference.groupby("walks")["error"].median()
    assert medians[10**6] < medians[10**4] / 3


@pytest.mark.slow
def test_stopped_in_two_processes_and_resumed_on_two_devices_with_other_chunks(tmp_path, reference):
    """SIGTERM to one ends both."""
    folder = tmp_path / "sweep"
    processes = launch_two(folder, "--chunk", "2")
    try:
        while len(list(folder.glob("draws-*"))) < 3 and processes[0].poll() is None:
            time.sleep(0.005)
        processes[1].terminate()
        assert processes[1].wait(60) == -signal.SIGTERM
        assert processes[0].wait(60) != 0
    finally:
        for process in processes:
            process.kill()
    assert 3 <= jaxbc.read_sweep(folder).table["draw"].nunique() < 600
    min(folder.glob("draws-*")).unlink()
    assert launch(folder, "--chunk", "75", "--cpu-devices", "2").wait() == 0
    assert_same(folder, reference)
    assert (folder / "comparison.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_two_processes_share_random_sensors_and_stop_together_at_a_bad_output(tmp_path):
    """The last chunk has one draw, so the second process has none."""

    def statuses(*flags):
        processes = launch_two(folder, "--chunk", "150", "--draws", "301", *flags, sensors=("--sensors", "1,2"))
        try:
            return [process.wait(100) for process in processes]
        finally:
            for process in processes:
                process.kill()

    folder = tmp_path / "sweep"
    assert statuses("--report", tmp_path / "absent/page.html") == [2, 2]
    assert statuses() == [0, 0]
    assert_same(folder, jaxbc.sweep(NET, 301, sensors=[1, 2], **SETTINGS).table)


@pytest.mark.slow
def test_two_processes_run_a_users_functions(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jax, numpy as np\n"
        "traced = lambda net, known, data: net.degree + known.sum()\n"
        "plain = lambda net, known, data: np.asarray(net.degree) + float(known.sum())\n"
        "draw = lambda key, net: (net.weights, net.degree + jax.random.uniform(key, (4,)))\n"
    )
    traced, plain, draw = (f"{tmp_path / 'mine.py'}:{name}" for name in ("traced", "plain", "draw"))
    flags = "--methods", f"{traced},{plain}", "--draw", draw, "--by-vertex", "--chunk", "10", "--draws", "21"
    processes = launch_two(tmp_path / "sweep", *flags, sensors=("--sensors", "2"))
    try:
        assert [process.wait(100) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
    names = runpy.run_path(tmp_path / "mine.py")
    options = SETTINGS | {"methods": {x: names[x] for x in ("traced", "plain")}, "draw": names["draw"]}
    alone = jaxbc.sweep(NET, 21, sensors=2, by_vertex=True, **options).vertices
    together = jaxbc.read_sweep(tmp_path / "sweep").vertices
    pd.testing.assert_frame_equal(together.astype({"vertex": int}), alone)


def test_folders_that_are_refused(tmp_path):
    store = SweepFolder(tmp_path / "a")
    with store.writing({"draws": 5, "seed": 1}), pytest.raises(InputError, match=r"another sweep.*delete .*\.lock"):
        jaxbc.sweep(NET, 5, out=store.folder)
    with pytest.raises(InputError, match="different settings .*seed"):
        jaxbc.sweep(NET, 5, out=store.folder)
    with pytest.raises(InputError, match="holds other files"):
        jaxbc.sweep(NET, 5, out=tmp_path)
    (store.folder / "settings.json").write_text(json.dumps({"format": 99, "settings": {}}))
    with pytest.raises(InputError, match="format 99"):
        jaxbc.read_sweep(store.folder)


def test_a_folder_of_format_1_opens(tmp_path):
    settings = {"walks": [100, None], "steps": [3], "methods": ["direct"]}
    (tmp_path / "settings.json").write_text(json.dumps({"format": 1, "settings": settings}))
    values = dict.fromkeys(("error", "condition", "resolved", "guess_error", "frne"), np.full((1, 2, 1, 1), 0.5))
    status = np.reshape([1, 0], (1, 2, 1, 1))
    np.savez(tmp_path / "draws-0000000004-0000000005.npz", status=status, seconds=np.ones((2, 1, 1, 2)), **values)
    result = jaxbc.read_sweep(tmp_path)
    assert result.table[["draw", "walks", "status"]].to_numpy().tolist() == [[4, 100, "partial"], [4, np.inf, "ok"]]
    assert result.summary["error_median"].tolist() == [0.5, 0.5]


@pytest.mark.slow
def test_variants_on_rough_weights_report_their_coverage_and_wrong_verdicts(tmp_path):
    options = {"steps": 7, "methods": ["direct", "direct_refine_1"], "progress": False}
    right = jaxbc.sweep(NET, 200, out=tmp_path, weight_error=1e-9, **options).summary
    assert np.isnan(right["coverage"][0]) and 0.9 < right["coverage"][1] < 0.99 and (right["wrong"] < 0.01).all()
    assert right["error_median"][1] < right["error_median"][0]
    rough = jaxbc.sweep(NET, 200, weight_error=0.3, **SETTINGS).summary
    assert rough["flagged"].min() > 0.95 and not (rough["wrong"] > 0.01).any()
    with pytest.raises(InputError, match="different settings .weight_error"):
        jaxbc.sweep(NET, 200, out=tmp_path, **options)


def test_mu_is_taken_by_label(tmp_path):
    mu = pd.Series([3.0, 4.0, 5.0, 6.0])
    stored = jaxbc.sweep(NET, 4, mu=mu[::-1], out=tmp_path, **SETTINGS)
    pd.testing.assert_frame_equal(stored.table, jaxbc.sweep(NET, 4, mu=mu.to_numpy(), **SETTINGS).table)
    assert json.loads((tmp_path / "settings.json").read_text())["format"] == 2


@pytest.mark.parametrize(("visible", "expected"), [("0,1,2,3", [2]), ("2", None)])
def test_a_slurm_task_keeps_one_gpu_when_the_coordinator_is_given(visible, expected, monkeypatch):
    calls = []
    monkeypatch.setattr(sweep.jax.distributed, "initialize", lambda *args, **_: calls.append(args))
    monkeypatch.setattr(sweep.jax.config, "update", lambda *_: None)
    for name, value in {"SLURM_LOCALID": "2", "SLURM_STEP_TASKS_PER_NODE": "4(x2)"}.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    sweep.join(Namespace(cpu_devices=None, distributed=True, coordinator="127.0.0.1:1", processes=8, process_id=6))
    assert calls[0][3] == expected
