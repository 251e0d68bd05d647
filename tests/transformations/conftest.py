import jax
import pytest

from jaxbc.inverse.stages import descent, large


@pytest.fixture
def fits_that_go_on_to_the_minimum(monkeypatch):
    """A fit that stops within a fraction of a standard error has differences that depend on where it stopped."""
    monkeypatch.setattr(descent, "SCORING", descent.SCORING._replace(tolerance=1e-9))
    monkeypatch.setattr(large, "SKETCHING", large.SKETCHING._replace(tolerance=1e-10))
    monkeypatch.setattr(descent, "STOPPING", descent.Stopping(first_tolerance=1e-9, most_refinements=60))
    jax.clear_caches()
    yield
    jax.clear_caches()
