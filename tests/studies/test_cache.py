import json
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbc
from jaxbc.numerics import cache

EXAMPLE = Path(__file__).parents[2] / "docs/example"
COMMAND = ["simulate", EXAMPLE / "network.csv", "--mu", EXAMPLE / "mu.csv", "--observed", "kitchen", "--exact"]
SWEEP = """
import json, sys, jax, jaxbc
from jaxbc.studies.sweeps import solvers
jax.config.update("jax_enable_x64", True)
jax.jit(lambda x: x + 1)(0)
assert jax.config.jax_compilation_cache_dir in (None, "")
folder = jaxbc.enable_cache()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
solve = solvers.Direct.solve
solvers.Direct.solve = lambda *args: events.append("traced") or solve(*args)
net = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1])
errors = jaxbc.sweep(net, 4, seed=int(sys.argv[1]), steps=7, methods=["direct"]).table["error"].tolist()
counts = {"traces": events.count("traced"), "misses": events.count("cache_misses")}
print(json.dumps({"folder": str(folder), "errors": errors, **counts}))
"""


def python(root, *words):
    settings = os.environ | {"JAXBC_NO_CACHE": "", "JAXBC_CACHE_DIR": str(root), "JAX_COMPILATION_CACHE_DIR": ""}
    settings["JAX_PLATFORMS"] = "cpu"  # only there are traces kept
    done = subprocess.run([sys.executable, *words], env=settings, capture_output=True, check=True)
    assert b"cache" not in done.stderr
    return done.stdout


def run(root, *flags):
    return python(root, "-m", "jaxbc", *COMMAND, *flags)


@pytest.mark.slow
def test_it_is_private_and_mends_itself(tmp_path):
    expected = run(tmp_path / "kept", "--no-cache")
    assert not (tmp_path / "kept").exists()
    assert run(tmp_path / "kept") == expected
    (folder,) = (tmp_path / "kept").iterdir()
    (entry,) = folder.glob("jit__arrival_table-*")
    assert folder.stat().st_mode & 0o777 == 0o700
    entry.write_bytes(entry.read_bytes()[:100])
    assert run(tmp_path / "kept") == expected
    assert entry.stat().st_size > 100


@pytest.mark.slow
def test_python_keeps_a_sweep_for_other_seeds_without_tracing_it_again(tmp_path):
    """The cache is switched on after JAX has compiled something, as happens in a notebook."""

    def sweep(seed):
        return json.loads(python(tmp_path, "-c", SWEEP, str(seed)))

    cold = sweep(0)
    entries = sorted(Path(cold["folder"]).iterdir())
    warm = sweep(1)
    assert cold["traces"] == 1 and cold["misses"] >= 2 and Path(cold["folder"]).parent == tmp_path
    assert warm["traces"] == warm["misses"] == 0 and sorted(Path(cold["folder"]).iterdir()) == entries
    net = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1])
    uncached = jaxbc.sweep(net, 4, seed=1, steps=7, methods=["direct"], progress=False)
    np.testing.assert_allclose(warm["errors"], uncached.table["error"], rtol=1e-8)

    for entry in entries:
        entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    mended = sweep(1)
    assert mended["traces"] == 1 and mended["errors"] == warm["errors"]


@pytest.mark.parametrize("reason", ["switched off", "the user's own"])
def test_enable_cache_may_leave_every_setting_alone(reason, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBC_CACHE_DIR", str(tmp_path / "ours"))
    monkeypatch.setenv("JAXBC_NO_CACHE", str(int(reason == "switched off")))
    jax.config.update("jax_compilation_cache_dir", None if reason == "switched off" else str(tmp_path / "own"))
    try:
        before = dict(jax.config.values)
        assert jaxbc.enable_cache() is None
        assert jax.config.values == before and not (tmp_path / "ours").exists()
    finally:
        jax.config.update("jax_compilation_cache_dir", None)


def test_a_folder_that_others_could_write_to_or_that_cannot_be_made_is_not_used(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBC_CACHE_DIR", str(tmp_path / "root"))
    folder = cache._folder()
    folder.chmod(0o770)
    assert cache._folder() is None
    folder.chmod(0o700)
    folder.parent.chmod(0o777)
    assert cache._folder() is None
    (tmp_path / "file").touch()
    monkeypatch.setenv("JAXBC_CACHE_DIR", str(tmp_path / "file/below"))
    assert cache._folder() is None


@pytest.mark.parametrize(("name", "other"), [("_processor", lambda: "another"), ("__version__", "9")])
def test_each_processor_and_version_has_its_own_folder(tmp_path, monkeypatch, name, other):
    monkeypatch.setenv("JAXBC_CACHE_DIR", str(tmp_path))
    usual = cache._folder()
    monkeypatch.setattr(cache, name, other)
    assert cache._folder() not in (usual, None)


def test_the_least_recently_used_entries_of_all_versions_go_first(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "MOST_BYTES", 25)
    names = [
        "documents/a-cache",
        f"programs-{1:016}/a-trace",
        f"programs-{0:016}/{cache._AUTOTUNING}/b",
        f"programs-{1:016}/{cache._AUTOTUNING}/c",
        f"programs-{0:016}/d-cache",
    ]
    for age, name in enumerate(names):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (age, age))
    cache._tidy(tmp_path / f"programs-{1:016}")
    assert [(tmp_path / name).exists() for name in names] == [True, False, False, True, True]
