"""What users have stored opens whole. The files in ``tests/data`` were written by the releases that they name."""

import shutil
from pathlib import Path

import pandas as pd
import pytest

import jaxbc

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize("release", sorted(DATA.glob("sweep-*")), ids=lambda path: path.name)
def test_a_released_sweep_folder_opens_and_resumes_with_its_chunks_unchanged(release, tmp_path):
    """New chunks have the same weights and mu. They have the same histograms too, if the sampler was the fast one."""
    folder = shutil.copytree(release, tmp_path / "sweep")
    stored = pd.read_csv(folder / "table.csv")
    pd.testing.assert_frame_equal(jaxbc.read_sweep(folder).table[stored.columns], stored, check_dtype=False)

    kept, lost = sorted(folder.glob("draws-*"))
    lost.unlink()
    ring = jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1])
    sensors = [2, 1] if "sensors" in release.name else None
    result = jaxbc.sweep(ring, 6, sensors=sensors, steps=7, out=folder, progress=False)
    assert kept.read_bytes() == (release / kept.name).read_bytes()
    resumed = result.table[stored.columns]
    is_old = stored["draw"] < 3
    pd.testing.assert_frame_equal(resumed[is_old], stored[is_old], check_dtype=False)
    pd.testing.assert_series_equal(resumed["guess_error"], stored["guess_error"], rtol=1e-9)
    assert (result.summary["draws"] == 6).all() and result.summary["ms_per_draw"].notna().all()

    result.problem(4, sensors=2)
    if "fast" in release.name:
        pd.testing.assert_series_equal(resumed["frne"], stored["frne"], rtol=1e-9)
        result.problem(1, sensors=2)
    else:
        with pytest.raises(jaxbc.InputError, match="draws other histograms"):
            result.problem(1, sensors=2)
