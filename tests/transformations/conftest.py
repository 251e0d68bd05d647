import jax
import pytest

from jaxbc.inverse.fit import search
from jaxbc.inverse.fit.curvature import dense, sketched


@pytest.fixture
def fits_that_go_on_to_the_minimum(monkeypatch):
    """A fit that stops within a fraction of a standard error has differences that depend on where it stopped."""
    monkeypatch.setattr(dense, "TOLERANCE", 1e-9)
    monkeypatch.setattr(sketched, "TOLERANCE", 1e-10)
    monkeypatch.setattr(search, "FIRST_TOLERANCE", 1e-9)
    monkeypatch.setattr(search, "MOST_REFINEMENTS", 60)
    jax.clear_caches()
    yield
    jax.clear_caches()
