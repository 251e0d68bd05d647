"""Plots of results. Each takes a matplotlib ``ax`` and returns it."""

from jaxbc.report.plots import comparison, estimates, histograms, network, singular_values

__all__ = ["comparison", "estimates", "histograms", "network", "singular_values"]
