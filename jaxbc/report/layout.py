"""Where to draw the vertices."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Shaped
from scipy.sparse.csgraph import shortest_path

from jaxbc.basics.structure import Structure

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def positions(structure: Structure) -> Shaped[np.ndarray, "n 2"]:
    """Graph distances laid out in the plane. The largest component fills the frame, and the rest stand below it."""
    points = np.zeros((structure.size, 2))
    adjacency = structure.adjacency()
    sizes = np.bincount(structure.components)
    members = np.split(np.argsort(structure.components, kind="stable"), np.cumsum(sizes)[:-1])
    left = 0.0
    top = 0.0
    height = 0.0
    for vertices in sorted(members, key=len, reverse=True):
        side = np.sqrt(len(vertices) / sizes.max())
        if left + side > 1.01:
            left = 0.0
            top = top - height - 0.06
            height = 0.0
        local = _component(adjacency[vertices][:, vertices]) if len(vertices) > 2 else np.eye(2)[: len(vertices)]
        points[vertices] = (left, top - side) + side * (local - local.min(0)) / (np.ptp(local, axis=0) + 1e-9)
        left = left + side + 0.06
        height = max(height, side)
    return points


def _component(adjacency: "csr_array") -> Shaped[np.ndarray, "k 2"]:
    """Classical scaling on the distances to a few pivots, refined by stress majorisation if the graph is small."""
    n = adjacency.shape[0]
    rng = np.random.default_rng(0)
    pivots = np.arange(n) if n <= 400 else rng.choice(n, 50, replace=False)
    distance = shortest_path(adjacency, unweighted=True, indices=pivots).T
    squares = distance**2 - (distance**2).mean(0)
    vectors, values, _ = np.linalg.svd(squares - squares.mean(1, keepdims=True), full_matrices=False)
    points = vectors[:, :2] * np.sqrt(values[:2] / 2)
    if n > 400:
        return points
    points += rng.normal(0, 0.05, points.shape)
    weight = np.divide(1, distance**2, out=np.zeros_like(distance), where=distance > 0)
    for _ in range(150):
        offset = points[:, None] - points
        pull = weight * distance / (np.linalg.norm(offset, axis=2) + 1e-9)
        points = (points + (weight @ points + np.einsum("ij,ijk->ik", pull, offset)) / weight.sum(1)[:, None]) / 2
    return points + 0.02 * np.ptp(points) * np.linspace(0, 1, n)[:, None] * (
        np.ptp(points, axis=0) < 0.1 * np.ptp(points)
    )
