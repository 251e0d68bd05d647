"""Two methods on the same draws. Errors have long tails, so they are compared by signs and ranks alone."""

from bisect import bisect_right
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

LEVEL = 0.95
"""That of every interval in jaxbc's tables."""


class Comparison(NamedTuple):
    """Of one method against another."""

    draws: int
    """Those in which at least one of them has an estimate."""
    wins: float
    """The share of them in which the first has the smaller error. A tie counts half."""
    ratio: float
    """The median of the first one's error over the other's."""
    ratio_low: float
    ratio_high: float


def compare(one: Float[np.ndarray, "draws"], other: Float[np.ndarray, "draws"]) -> Comparison:
    """No estimate counts as an infinite error.

    The number of n ratios that lie below their true median is binomial with the chance 1/2. So the k-th least ratio is
    above it with the chance P(B < k), whatever their distribution, and the interval takes the greatest k that allows.
    """
    from scipy.special import bdtr

    errors = np.array([one, other], float)
    errors = errors[:, np.isfinite(errors).any(0)]
    one, other = np.where(np.isnan(errors), np.inf, errors)
    n = len(one)
    if not n:
        return Comparison(0, np.nan, np.nan, np.nan, np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        log_ratios = np.sort(np.where(one == other, 0, np.log(one) - np.log(other)))
        median = np.median(log_ratios)
    k = bisect_right(range(n), (1 - LEVEL) / 2, key=lambda count: bdtr(count, n, 0.5))
    low, high = (log_ratios[k - 1], log_ratios[-k]) if k else (-np.inf, np.inf)
    return Comparison(n, np.mean(1 - np.sign(log_ratios)) / 2, *np.exp([median, low, high]))
