"""Sharing out the time that a log shows to have been spent hidden. This runs on the host.

An excursion from sensor j to sensor k spends, on average, a time at x in proportion to mu_x phi_j(x) phi_k(x), where
phi_j(x) is the chance that a walk from x meets sensor j before any other. An end that was not seen has phi = 1.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array, diags_array

from jaxbc.basics.structure import Structure
from jaxbc.forward.split import split
from jaxbc.timelines.records import PairTotals

Matrix: TypeAlias = Float[np.ndarray, "rows columns"] | csr_array
Draws: TypeAlias = Float[np.ndarray, "draws _"]
MOST_DENSE = 300
"""Up to this many vertices the matrices are dense, as making sparse ones for each draw would take most of the time."""
MOST_SOLVED = 1500
"""Up to this many hidden vertices, a dense solve for phi takes under a second."""
LEAST_CHANCE = 1e-5
"""Beyond, walks are followed while they have this chance, which keeps the cost linear where excursions are local."""
MOST_STEPS = 10_000
"""Nor are they followed for longer than this."""
RUN = 2.0
"""A walk that has been to a vertex often comes straight back, so its stays there come in runs of about so many."""
LEAST_STAY_VARIANCE = 0.5
"""Relative to the squared mean. Hidden stays may vary more than the sensors show, as single reads show no length."""


def _dense(matrix: Matrix) -> Float[np.ndarray, "rows columns"]:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def _normalised(
    rows: Matrix, is_wanted: Bool[np.ndarray, "rows"] | bool = True
) -> tuple[Matrix, Bool[np.ndarray, "_"]]:
    """Each wanted row over its sum, and which have one. The others are 0."""
    total = rows.sum(1) * is_wanted
    factor = 1 / np.where(total > 0, total, np.inf)
    return factor[:, None] * rows if isinstance(rows, np.ndarray) else diags_array(factor) @ rows, total > 0


def harmonic_basis(structure: Structure, weights: Float[np.ndarray, "edges"]) -> Matrix:
    """phi, with a row for each sensor and a column for each of ``structure.unknown``."""
    tail, head, edge = structure.arcs
    w = csr_array((weights[edge], (tail, head)), (structure.size,) * 2)
    is_small = structure.size <= MOST_DENSE
    moves, _ = _normalised((w.toarray() if is_small else w)[structure.unknown])
    inside = moves[:, structure.unknown]
    arriving = moves[:, structure.observed]
    if len(structure.unknown) <= MOST_SOLVED:
        phi = np.maximum(np.linalg.solve(np.eye(inside.shape[0]) - _dense(inside), _dense(arriving)), 0).T
        return phi if is_small else csr_array(phi)
    return _followed(inside, arriving)


def _followed(inside: csr_array, arriving: csr_array) -> csr_array:
    """phi as the sum over the steps of a walk."""
    phi = arriving
    for _ in range(MOST_STEPS):
        arriving = inside @ arriving
        arriving.data[arriving.data < LEAST_CHANCE] = 0
        arriving.eliminate_zeros()
        if not arriving.nnz:
            break
        phi = phi + arriving
    return csr_array(phi.T)


def shared_out(
    phi: Matrix, mu: Float[np.ndarray, "m"], pairs: Int[np.ndarray, "k 2"], time: csr_array
) -> Float[np.ndarray, "cells m"]:
    """Divide ``time``, which has a column for each pair of sensors, among the hidden vertices. -1 is an unseen end.

    Where the graph has no hidden way between the two, half goes by each end alone. Where a sensor has no hidden
    neighbour either, its half goes by mu.
    """
    b = phi.shape[0]
    if not len(pairs) or not len(mu):
        return np.zeros((time.shape[0], len(mu)))
    weighted = phi * mu if isinstance(phi, np.ndarray) else csr_array(phi * mu)
    one, other = np.where(pairs >= 0, pairs, pairs[:, ::-1]).T  # an unseen end follows the other, or both stay -1
    by_pair, has_way = _normalised(weighted[one] * phi[other], is_wanted=pairs.min(1) >= 0)
    by_end, has_neighbour = _normalised(weighted)
    ends = np.where(np.append(has_neighbour, False)[[one, other]], [one, other], b)
    halves = np.tile(~has_way / 2, 2), (np.tile(np.arange(len(pairs)), 2), ends.ravel())
    end_time = _dense(time @ csr_array(halves, (len(pairs), b + 1)))
    return _dense(time @ by_pair) + end_time[:, :b] @ by_end + end_time[:, [b]] * mu / mu.sum()


class Spent(NamedTuple):
    """Hidden time to be shared out: for each cell, such as a walk in a period, between each two sensors."""

    pairs: Int[np.ndarray, "k 2"]
    time: csr_array


def expected_times(
    structure: Structure, weights: Draws, mu: Draws, spent: Spent, detection: Draws | None = None
) -> Iterator[Float[np.ndarray, "cells m"]]:
    """For each draw, the mean time at each of ``structure.unknown`` or, with a detection, of ``structure.unseen``."""
    for k in range(len(mu)):
        own, own_weights, own_mu = split(structure, weights[k], mu[k], None if detection is None else detection[k])
        yield shared_out(harmonic_basis(own, own_weights), own_mu[own.unknown], *spent)


def blended(mean: Float[np.ndarray, "*cells k"], plain: Float[np.ndarray, "*cells m"], fallback: float) -> np.ndarray:
    """Go over from the mean of the draws to the plain shares of the m hidden vertices. Missed stays keep theirs."""
    hidden, missed = np.split(mean, [plain.shape[-1]], -1)
    plain = plain * hidden.sum(-1, keepdims=True) / np.maximum(plain.sum(-1, keepdims=True), np.finfo(float).tiny)
    return np.concatenate([(1 - fallback) * hidden + fallback * plain, missed], -1)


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
