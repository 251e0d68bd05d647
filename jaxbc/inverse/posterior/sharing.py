"""Sharing out the time that a log shows to have been spent hidden. This runs on the host, in sparse matrices.

An excursion from sensor j to sensor k spends, on average, a time at x in proportion to mu_x phi_j(x) phi_k(x), where
phi_j(x) is the chance that a walk from x meets sensor j before any other. An end that was not seen has phi = 1.
"""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, diags_array, vstack

from jaxbc.model.structure import Structure

MOST_SOLVED = 1500
"""Up to this many hidden vertices, a dense solve for phi takes under a second."""
LEAST_CHANCE = 1e-5
"""Beyond, walks are followed while they have this chance, which keeps the cost linear where excursions are local."""
MOST_STEPS = 10_000
"""Nor are they followed for longer than this."""


def harmonic_basis(structure: Structure, weights: Float[np.ndarray, "edges"]) -> csr_array:
    """phi, with a row for each sensor and a column for each of ``structure.unknown``."""
    tail, head, edge = structure.arcs
    w = csr_array((weights[edge], (tail, head)), (structure.size,) * 2)[structure.unknown]
    moves = diags_array(1 / w.sum(1)) @ w
    inside = moves[:, structure.unknown]
    arriving = moves[:, structure.observed]
    if len(structure.unknown) <= MOST_SOLVED:
        return csr_array(
            np.maximum(np.linalg.solve(np.eye(inside.shape[0]) - inside.toarray(), arriving.toarray()), 0).T
        )
    phi = arriving
    for _ in range(MOST_STEPS):
        arriving = inside @ arriving
        arriving.data[arriving.data < LEAST_CHANCE] = 0
        arriving.eliminate_zeros()
        if not arriving.nnz:
            break
        phi = phi + arriving
    return csr_array(phi.T)


def _normalised(rows: csr_array) -> tuple[csr_array, Any]:
    total = rows.sum(1)
    return diags_array(1 / np.where(total > 0, total, np.inf)) @ rows, total > 0


def shared_out(
    phi: csr_array, mu: Float[np.ndarray, "m"], pairs: Int[np.ndarray, "k 2"], time: csr_array
) -> Float[np.ndarray, "cells m"]:
    """Divide ``time``, which has a column for each pair of sensors, among the hidden vertices. -1 is an unseen end.

    Where the graph has no hidden way between the two, half goes by each end alone. Where a sensor has no hidden
    neighbour either, its half goes by mu.
    """
    b = phi.shape[0]
    if not len(pairs) or not len(mu):
        return np.zeros((time.shape[0], len(mu)))
    weighted = csr_array(phi * mu)
    is_closed = (pairs >= 0).all(1)
    one, other = np.where(pairs >= 0, pairs, pairs[:, ::-1]).T  # an unseen end follows the other, or both stay -1
    by_pair, has_way = _normalised(diags_array(is_closed * 1.0) @ weighted[one] * phi[other])
    by_end, has_neighbour = _normalised(vstack([weighted, csr_array((1, len(mu)))], "csr"))
    ends = np.where(has_neighbour[[one, other]], [one, other], b)
    halves = np.tile(~has_way / 2, 2), (np.tile(np.arange(len(pairs)), 2), ends.ravel())
    end_time = time @ csr_array(halves, (len(pairs), b + 1))
    anywhere = end_time[:, [b]].toarray() * mu / mu.sum()
    return (time @ by_pair + end_time @ by_end).toarray() + anywhere
