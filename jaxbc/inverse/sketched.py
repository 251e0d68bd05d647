"""The Fisher matrix of a large network, estimated from random backward passes."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbc.inverse.derivatives import TermRule, probe_plan, sketch
from jaxbc.inverse.likelihood import Likelihood, deviance_terms
from jaxbc.inverse.linalg import dot, inverse_root
from jaxbc.inverse.scoring import with_ridge
from jaxbc.model.structure import Structure

WHOLE = 4096
"""Up to this many unknowns the estimate is one matrix. Beyond, memory grows in proportion to their number."""
PATCH = 512


@lru_cache(maxsize=16)
def _patches(structure: Structure, whole: int) -> Annotated[np.ndarray, "patches size"]:
    """Unknowns in groups of neighbours, padded with the index m."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    unknown = structure.unknown
    if len(unknown) <= whole:
        return np.arange(len(unknown))[None]
    order = reverse_cuthill_mckee(structure.adjacency()[unknown][:, unknown], symmetric_mode=True)
    size = min(PATCH, whole)
    return np.pad(order, (0, -len(order) % size), constant_values=len(order)).reshape(-1, size)


def _gather(values: Annotated[Array, "... m"], patches: np.ndarray) -> Annotated[Array, "... patches size"]:
    if len(patches) == 1:
        return values[..., None, :]
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)])[..., patches]


def _scatter(values: Annotated[Array, "patches size"], patches: np.ndarray, m: int) -> Annotated[Array, "m"]:
    return values.ravel()[np.argsort(patches, axis=None)[:m]]


def patch_fisher(
    model: Likelihood, theta: Annotated[Array, "m"], seed: Any, rows_each: int, rule: TermRule = deviance_terms
) -> Annotated[Array, "patches size size"]:
    """The diagonal blocks of the Fisher matrix, from ``rows_each`` random rows for each unknown of a block."""
    patches = _patches(model.net.structure, WHOLE)
    count, size = patches.shape

    def fold(total: Array, _: Array, rows: Annotated[Array, "rows m"]) -> Array:
        if count == 1:
            return total + dot(rows.T, rows)
        parts = _gather(rows, patches).swapaxes(0, 1)
        return total + dot(parts.mT, parts)

    probes = max(rows_each * size / len(model.known), 2 * rows_each)
    return sketch(model, theta, seed, probes, fold, jnp.zeros((count, size, size)), rule)


class Preconditioner(NamedTuple):
    """R^T R approximates the inverse curvature, block by block."""

    roots: Annotated[Array, "patches size size"]
    patches: np.ndarray

    @classmethod
    def build(cls, model: Likelihood, fisher: Annotated[Array, "patches size size"], ridge: Array) -> "Preconditioner":
        """From the blocks, and a ridge that is one number or one for each unknown."""
        patches, m = _patches(model.net.structure, WHOLE), len(model.net.structure.unknown)
        ridges = jnp.where(patches < m, _gather(jnp.broadcast_to(ridge, m), patches), 1)
        return cls(lax.map(lambda part: inverse_root(with_ridge(*part)), (fisher, ridges)), patches)

    def apply(self, vector: Annotated[Array, "m"]) -> Annotated[Array, "m"]:
        """Multiply by the inverse curvature."""
        half = dot(self.roots, _gather(vector, self.patches)[..., None])
        return _scatter(dot(half.mT, self.roots)[:, 0], self.patches, len(vector))

    def diagonal(self, m: int) -> Annotated[Array, "m"]:
        """The diagonal of the inverse curvature."""
        return _scatter(jnp.sum(self.roots**2, 1), self.patches, m)


def variances(
    model: Likelihood,
    theta: Annotated[Array, "m"],
    dispersion: Array,
    spreads: Sequence[Array],
    rule: TermRule = deviance_terms,
) -> list[tuple[Annotated[Array, "m"], Annotated[Array, "m"]]]:
    """For each prior spread, the posterior variances and how far each vertex follows the prior's centre.

    The inverse of an unbiased estimate is too large on average, so these err on the safe side: by about 5% in the
    standard error up to ``WHOLE`` unknowns, and by more once the data determine more directions than there are rows.
    """
    m = len(theta)
    if m <= WHOLE:
        fisher = patch_fisher(model, theta, 0, 10, rule) / dispersion
        inverses = [Preconditioner.build(model, fisher, spread**-2) for spread in spreads]
        return [(x.diagonal(m), x.apply(jnp.ones(m)) / s**2) for x, s in zip(inverses, spreads, strict=True)]
    width = model.blocks.targets.shape[1]
    probes = max(min(WHOLE, 6e7 / m) / width, 1)
    groups, size = probe_plan(probes)
    start = jnp.zeros((groups, size * width, m))
    rows = sketch(model, theta, 0, probes, lambda total, group, part: total.at[group].add(part), start, rule)
    rows = rows.reshape(-1, m) / jnp.sqrt(dispersion)
    gram, results = dot(rows, rows.T), []
    for spread in spreads:  # Woodbury's identity
        white = dot(inverse_root(with_ridge(gram, spread**-2)), rows)
        results.append((spread**2 * jnp.maximum(1 - jnp.sum(white**2, 0), 0), 1 - dot(white.sum(1), white)))
    return results
