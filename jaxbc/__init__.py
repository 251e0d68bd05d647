"""Recover the vertex centrality of a network from first-passage times seen at a few vertices.

Names are imported on first use, so that the command line starts without JAX.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "model.errors": ("InputError", "InputWarning", "MisfitWarning"),
    "model.network": ("Network",),
    "model.markov": ("from_transition_matrix", "from_count_matrix"),
    "model.passages": ("Passages",),
    "model.sightings": ("Sightings",),
    "model.estimate": ("Estimate", "Status"),
    "forward.passage": ("first_passage", "sample"),
    "forward.walks": ("simulate", "simulate_trajectories"),
    "inverse.direct": ("direct", "boundary_control"),
    "inverse.least_squares": ("least_squares",),
    "inverse.reconstruct": ("reconstruct",),
    "inverse.prior": ("Prior",),
    "inverse.information": ("fisher_information", "cramer_rao"),
    "studies.metrics": ("frne", "l2rne", "absolute_error", "no_data_guess"),
    "studies.check": ("check",),
    "studies.choose": ("choose_observed",),
    "studies.predict": ("predict",),
    "studies.sweep": ("sweep", "read_sweep"),
    "files.networks": ("read_network",),
    "files.values": ("read_known", "read_mu"),
    "files.passages": ("read_passages", "write_passages"),
    "files.sightings": ("read_sightings", "write_sightings"),
    "report.page": ("write_report",),
}
_MODULES = {"plots": "report.plots", "paper": "inverse.paper"}
__all__ = sorted([*_MODULES, *(name for names in _HOMES.values() for name in names)])


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"{__name__}.{_MODULES[name]}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
