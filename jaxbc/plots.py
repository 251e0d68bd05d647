"""Plots of results. Each takes a matplotlib ``ax`` and returns it."""

from jaxbc.report.plots import estimates, excursions, histograms, network, occupancy, singular_values
from jaxbc.report.sweeps import comparison

__all__ = ["comparison", "estimates", "excursions", "histograms", "network", "occupancy", "singular_values"]
