"""The Fisher matrix of a large problem, estimated from random backward passes.

A local fit with it is projected L-BFGS, preconditioned by a fresh sketch in each round.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.fit.curvature import windows
from jaxbc.inverse.fit.curvature.base import Inverse, Step
from jaxbc.inverse.fit.curvature.probes import fold_rows, gradient_at
from jaxbc.inverse.fit.objectives.base import Objective
from jaxbc.inverse.fit.problem import Beliefs, Local, Point, Problem
from jaxbc.inverse.fit.unknowns import Unknowns
from jaxbc.model.graph import Layout
from jaxbc.numerics.arrays import Scalar
from jaxbc.numerics.linalg import dot, inverse_root, with_ridge

WHOLE = 4096
"""Up to this many unknowns the estimate is one matrix. Beyond, memory grows in proportion to their number."""
PATCH = 512
"""The unknowns in each diagonal block, beyond ``WHOLE``."""
COARSE, FINE = 3, 10
"""Random rows for each unknown of a block: to precondition, and for error bars that are about 5% too wide."""
MEMORY = 20
"""Iterations in a round, all of which L-BFGS remembers."""
CONVERGED = 1e-3
"""What may remain for each unknown: a twentieth of a standard error, squared and halved."""
FIRST_SCALE = 0.5
"""The inverse of a coarse sketch is about twice too large."""
PINNED = 10
"""An unknown on its bound is stiffened by this many times the greatest curvature."""
MOST_FREED = 0.01
"""If a greater share of the unknowns leaves the bound, the round cannot have converged."""


@lru_cache(maxsize=16)
def patches(layout: Layout, first: int, edges: bool) -> Int[Any, "patches size"]:
    """The unknowns in groups of neighbours, padded with an index past the last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    structure, count = layout.structure, layout.size - first + edges * layout.edges
    if count <= WHOLE:
        return np.arange(count)[None]
    place = np.argsort(reverse_cuthill_mckee(structure.adjacency(), symmetric_mode=True))
    order = np.argsort(np.append(layout.pack(place)[first:], place[structure.edges[:, 0]] if edges else []))
    size = min(PATCH, WHOLE)
    return np.pad(order, (0, -count % size), constant_values=count).reshape(-1, size)


def _gather(values: Float[Array, "*rows p"], patches: Array, fill: float = 0) -> Float[Array, "*rows patches size"]:
    if len(patches) == 1:
        return values[..., None, :]
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)], constant_values=fill)[..., patches]


def _scatter(values: Float[Array, "patches size"], patches: Array, count: int) -> Float[Array, "p"]:
    return values[0] if len(patches) == 1 else jnp.zeros(count).at[patches].set(values, mode="drop")


def patch_fisher(
    unknowns: Unknowns, objective: Objective, x: Float[Array, "p"], patches: Any, seed: Any, rows_each: int
) -> Float[Array, "patches size size"]:
    """The diagonal blocks of the Fisher matrix, from ``rows_each`` random rows for each unknown of a block."""
    count, size = patches.shape

    def fold(total: Array, _: Array, rows: Float[Array, "rows p"]) -> Array:
        if count == 1:
            return total + dot(rows.T, rows)
        parts = _gather(rows, patches).swapaxes(0, 1)
        return total + dot(parts.mT, parts)

    probes = rows_each * max(size / (objective.rows * objective.blocks), 2)
    return fold_rows(unknowns, objective, x, seed, probes, fold, jnp.zeros((count, size, size)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sketched:
    """A ``Curvature`` for large problems."""

    roots: Float[Array, "patches size size"]
    """R with R^T R near the posterior covariance, block by block."""
    patches: Int[Array, "patches size"]
    dispersion: Scalar
    held: Bool[Array, "p"]
    """Both as they were when the sketch was made."""
    last: Point
    moves: Float[Array, "memory p"]
    changes: Float[Array, "memory p"]
    """The steps of this round, newest first, and what each did to the gradient of the loss."""

    LONGEST_ROUND: ClassVar[int] = MEMORY + 1
    LEAST_CAUTION: ClassVar[float] = 0.05

    @staticmethod
    @jax.jit
    def open(problem: Problem, x: Float[Array, "p"], beliefs: Beliefs, seed: Int[Array, ""]) -> "Sketched":
        assert problem.patches is not None
        point = gradient_at(problem.unknowns, problem.objective, x)
        local = problem.local(point, beliefs)
        fisher = patch_fisher(problem.unknowns, problem.objective, x, problem.patches, seed + 1, COARSE)
        fisher /= local.dispersion
        ridge = _gather(local.precision + local.held * PINNED * jnp.einsum("pii->pi", fisher).max(), problem.patches, 1)
        roots = lax.map(lambda part: inverse_root(with_ridge(*part)), (fisher, ridge))
        memory = jnp.zeros((MEMORY, len(x)))
        return Sketched(roots, problem.patches, local.dispersion, local.held, point, memory, memory)

    @staticmethod
    def tolerances(problem: Problem) -> tuple[Scalar, Scalar]:
        allowed = CONVERGED * jnp.maximum(problem.unknowns.active().sum(), 1)
        return allowed, 5 * allowed  # the margin is for the noise of the sketch

    @jax.jit
    def visit(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, "Sketched"]:
        is_new = jnp.any(x != self.last.x)
        point = lax.cond(is_new, lambda: gradient_at(problem.unknowns, problem.objective, x), lambda: self.last)
        moves = jnp.concatenate([(x - self.last.x)[None], self.moves[:-1]])
        changes = jnp.concatenate([(point.gradient - self.last.gradient)[None], self.changes[:-1]])
        return point, replace(self, last=point, moves=moves, changes=changes)

    def step(self, local: Local, caution: Scalar, width: Scalar) -> Step:
        """The two-loop recursion. Pairs without positive curvature are skipped."""
        free = ~local.held
        slope, changes = free * local.slope, free * (self.changes / local.dispersion + local.precision * self.moves)
        curvature = jnp.sum(self.moves * changes, 1)
        pairs = self.moves, changes, jnp.where(curvature > 0, 1 / jnp.where(curvature > 0, curvature, 1), 0)

        def remove(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            move, change, inverse = pair
            share = inverse * dot(move, vector)
            return vector - share * change, share

        def restore(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            move, change, inverse, share = pair
            return vector + (share - inverse * dot(change, vector)) * move, None

        vector, shares = lax.scan(remove, slope, pairs)
        secant = curvature[0] / dot(changes[0], self.precondition(local, changes[0]))
        vector = jnp.where(curvature[0] > 0, secant, FIRST_SCALE) * self.precondition(local, vector)
        direction = -lax.scan(restore, vector, (*pairs, shares), reverse=True)[0] * free
        length = self.LEAST_CAUTION / jnp.maximum(caution, self.LEAST_CAUTION)
        move = jnp.maximum(length * jnp.clip(direction, -1, 1), -local.room)
        return Step(move, -dot(slope, move) * (1 - length / 2), -dot(slope, direction) / 2)

    def trust(self, local: Local) -> Scalar:
        freed = jnp.mean(self.held & ~local.held) > MOST_FREED
        return local.dispersion / self.dispersion * jnp.where(freed, 0.5, 1)

    def precondition(self, local: Local, vector: Float[Array, "p"]) -> Float[Array, "p"]:
        half = dot(self.roots, _gather(vector, self.patches)[..., None])
        return _scatter(dot(half.mT, self.roots)[:, 0], self.patches, len(vector))

    def posterior(self, local: Local) -> tuple[Float[Array, "p"], Float[Array, "p"]]:
        return jnp.zeros_like(local.slope), _scatter(jnp.sum(self.roots**2, 1), self.patches, len(local.slope))

    def inverses(
        self, problem: Problem, x: Float[Array, "p"], dispersion: Scalar
    ) -> Callable[[Float[Array, "p"]], Inverse]:
        """The inverse of an unbiased estimate is too large on average, so these err a little on the safe side."""
        if problem.windows is not None:
            return windows.inverses(problem.unknowns, problem.objective, x, dispersion, problem.windows)
        fisher = patch_fisher(problem.unknowns, problem.objective, x, problem.patches, 0, FINE)[0] / dispersion

        def whole(precision: Float[Array, "p"]) -> Inverse:
            rows = inverse_root(with_ridge(fisher, precision))
            return Inverse(rows, lambda vector: dot(dot(rows, vector), rows))

        return whole
