import jax
import pytest

from jaxbc.inverse.fit import search
from jaxbc.inverse.fit.curvature import dense, sketched


@pytest.fixture
def fits_that_go_on_to_the_minimum(monkeypatch):
    """A fit that stops within a fraction of a standard error has differences that depend on where it stopped."""
    monkeypatch.setattr(dense, "SCORING", dense.SCORING._replace(tolerance=1e-9))
    monkeypatch.setattr(sketched, "SKETCHING", sketched.SKETCHING._replace(tolerance=1e-10))
    monkeypatch.setattr(search, "STOPPING", search.Stopping(first_tolerance=1e-9, most_refinements=60))
    jax.clear_caches()
    yield
    jax.clear_caches()
