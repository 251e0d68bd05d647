"""The time spent at each hidden vertex, under each draw of the weights and stays."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array

from jaxbc.basics.structure import Structure
from jaxbc.inverse.posterior.sharing import harmonic_basis, shared_out
from jaxbc.timelines.records import PairTotals

RUN = 2.0
"""A walk that has been to a vertex often comes straight back, so its stays there come in runs of about so many."""
LEAST_STAY_VARIANCE = 0.5
"""Relative to the squared mean. Hidden stays may vary more than the sensors show, as single reads show no length."""


class Spent(NamedTuple):
    """Hidden time to be shared out: for each cell, such as a walk in a period, between each two sensors."""

    pairs: Int[np.ndarray, "k 2"]
    time: csr_array


def expected_times(
    structure: Structure, weights: Float[np.ndarray, "draws edges"], mu: Float[np.ndarray, "draws n"], spent: Spent
) -> Iterator[Float[np.ndarray, "cells m"]]:
    """For each draw, the mean time at each of ``structure.unknown``."""
    for own_weights, own_mu in zip(weights, mu, strict=True):
        yield shared_out(harmonic_basis(structure, own_weights), own_mu[structure.unknown], *spent)


def stay_variance(totals: PairTotals) -> float:
    """The variance of a stay over its squared mean, as the sensors typically show it."""
    number, _, time, squares = totals.sums[:, totals.target == len(totals.unfinished)]
    return max(float(np.median(number * squares / time**2)) - 1, LEAST_STAY_VARIANCE)


def by_chance(
    rng: np.random.Generator, mean: Float[np.ndarray, "*cells m"], stay: Float[np.ndarray, "m"], variance: float
) -> Float[np.ndarray, "*cells m"]:
    """Times that might really have been spent: a Poisson number of runs of gamma stays, scaled to each cell's total."""
    runs = rng.poisson(np.minimum(mean / (RUN * stay), 1e12))  # NumPy's limit is 1e18, and chance ends long before
    time = rng.gamma(RUN * runs / variance, stay * variance)
    total = time.sum(-1, keepdims=True)
    return np.where(total > 0, time * mean.sum(-1, keepdims=True) / np.where(total > 0, total, 1), mean)
