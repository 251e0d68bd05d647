"""Plots of results. Each takes a matplotlib ``ax`` and returns it."""

from jaxbc.report.comparison import comparison
from jaxbc.report.fits import excursions, histograms
from jaxbc.report.occupancy import occupancy
from jaxbc.report.plots import estimates, network, singular_values

__all__ = ["comparison", "estimates", "excursions", "histograms", "network", "occupancy", "singular_values"]
