import os
import subprocess
import sys
from pathlib import Path

import pytest

from jaxbc.cli import cache

EXAMPLE = Path(__file__).parents[2] / "docs/example"
COMMAND = ["simulate", EXAMPLE / "network.csv", "--mu", EXAMPLE / "mu.csv", "--observed", "kitchen", "--exact"]


def run(root, *flags):
    settings = os.environ | {"JAXBC_NO_CACHE": "", "JAXBC_CACHE_DIR": str(root), "JAX_COMPILATION_CACHE_DIR": ""}
    done = subprocess.run(
        [sys.executable, "-m", "jaxbc", *COMMAND, *flags], env=settings, capture_output=True, check=True
    )
    assert b"cache" not in done.stderr
    return done.stdout


def test_it_is_private_and_mends_itself(tmp_path):
    expected = run(tmp_path / "kept", "--no-cache")
    assert not (tmp_path / "kept").exists()
    assert run(tmp_path / "kept") == expected
    (folder,) = (tmp_path / "kept").iterdir()
    (entry,) = folder.glob("jit_arrival_table-*")
    assert folder.stat().st_mode & 0o777 == 0o700
    entry.write_bytes(entry.read_bytes()[:100])
    assert run(tmp_path / "kept") == expected
    assert not entry.exists()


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
        f"programs-{0:016}/{cache._AUTOTUNING}/b",
        f"programs-{1:016}/{cache._AUTOTUNING}/c",
        f"programs-{0:016}/d-cache",
    ]
    for age, name in enumerate(names):
        (tmp_path / name).parent.mkdir(exist_ok=True, parents=True)
        (tmp_path / name).write_bytes(bytes(10))
        os.utime(tmp_path / name, (age, age))
    cache._tidy(tmp_path / f"programs-{1:016}", set(), 0)
    assert [(tmp_path / name).exists() for name in names] == [True, False, True, True]
