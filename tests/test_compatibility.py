"""What users have stored opens whole. The files in ``tests/data`` were written by the releases that they name."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxbc

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize("release", sorted(DATA.glob("sweep-*")), ids=lambda path: path.name)
def test_a_released_sweep_folder_opens_and_resumes_with_the_same_draws(release, tmp_path):
    folder = shutil.copytree(release, tmp_path / "sweep")
    stored = pd.read_csv(folder / "table.csv")
    pd.testing.assert_frame_equal(jaxbc.read_sweep(folder).table[stored.columns], stored, check_dtype=False)

    max(folder.glob("draws-*")).unlink()
    ring = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1])
    resumed = jaxbc.sweep(ring, 6, steps=7, out=folder, progress=False).table
    pd.testing.assert_frame_equal(resumed[["frne", "guess_error"]], stored[["frne", "guess_error"]], rtol=1e-9)
    pd.testing.assert_frame_equal(resumed[stored.columns], stored, rtol=0.02, check_dtype=False)
