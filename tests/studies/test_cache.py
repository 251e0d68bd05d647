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
jax.config.update("jax_enable_x64", True)
jax.jit(lambda x: x + 1)(0)
assert jax.config.jax_compilation_cache_dir in (None, "")
folder = jaxbc.enable_cache()
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
net = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1])
errors = jaxbc.sweep(net, 4, seed=int(sys.argv[1]), steps=7, methods=["direct"]).table["error"].tolist()
print(json.dumps({"folder": str(folder), "errors": errors, "misses": events.count("cache_misses")}))
"""


def python(root, *words):
    settings = os.environ | {"JAXBC_NO_CACHE": "", "JAXBC_CACHE_DIR": str(root), "JAX_COMPILATION_CACHE_DIR": ""}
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
    (entry,) = folder.glob("jit__arrival_table-*-cache")
    assert folder.stat().st_mode & 0o777 == 0o700
    entry.write_bytes(entry.read_bytes()[:100])
    assert run(tmp_path / "kept") == expected
    assert entry.stat().st_size > 100
    entry.unlink()
    (folder / "killed-cache").write_bytes(bytes(10))
    assert run(tmp_path / "kept") == run(tmp_path / "kept") == expected
    assert entry.exists()
    if jax.__version__.startswith("0.10."):  # newer versions go on beside a half-written entry, and evict it first
        assert not (folder / "killed-cache").exists()


@pytest.mark.slow
def test_python_keeps_a_sweep_for_other_seeds(tmp_path):
    """The cache is switched on after JAX has compiled something, as happens in a notebook."""

    def sweep(seed):
        return json.loads(python(tmp_path, "-c", SWEEP, str(seed)))

    cold = sweep(0)
    entries = sorted(Path(cold["folder"]).iterdir())
    warm = sweep(1)
    assert cold["misses"] >= 2 and Path(cold["folder"]).parent == tmp_path
    assert warm["misses"] == 0 and sorted(Path(cold["folder"]).iterdir()) == entries
    net = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1])
    uncached = jaxbc.sweep(net, 4, seed=1, steps=7, methods=["direct"], progress=False)
    np.testing.assert_allclose(warm["errors"], uncached.table["error"], rtol=1e-8)

    for entry in Path(cold["folder"]).glob("*-cache"):
        entry.write_bytes(entry.read_bytes()[:-9] + bytes(9))
    mended = sweep(1)
    assert mended["misses"] >= 2 and mended["errors"] == warm["errors"]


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


def test_each_processor_has_its_own_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXBC_CACHE_DIR", str(tmp_path))
    usual = cache._folder()
    monkeypatch.setattr(cache, "_processor", lambda: "another")
    assert cache._folder() not in (usual, None)


def test_the_oldest_entries_go_above_the_limit(tmp_path):
    script = """
import jax, jaxbc
from jaxbc.numerics import cache
cache.MOST_BYTES = 20_000
jaxbc.enable_cache()
for k in range(30):
    jax.jit(lambda x: x + k)(1.0)
"""
    python(tmp_path, "-c", script)
    sizes = [entry.stat().st_size for entry in tmp_path.glob("*/*-cache")]
    assert 1 < len(sizes) < 30 and sum(sizes) <= 20_000
