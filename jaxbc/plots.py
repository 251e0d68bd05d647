"""Plots of results. Each takes a matplotlib ``ax`` and returns it."""

from jaxbc.report.comparison import comparison
from jaxbc.report.plots import estimates, excursions, histograms, network, occupancy, singular_values

__all__ = ["comparison", "estimates", "excursions", "histograms", "network", "occupancy", "singular_values"]
