"""The Fisher matrix of a large problem, estimated from random backward passes.

A local fit with it is projected L-BFGS, preconditioned by a fresh sketch in each round.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.forward.layout import Layout
from jaxbc.inverse.likelihoods.base import Likelihood
from jaxbc.inverse.stages import windows
from jaxbc.inverse.stages.descent import Covariance, Curvature, Finish, Phase, Proposal, Standing, State
from jaxbc.inverse.stages.probes import fold_rows
from jaxbc.inverse.stages.problem import Objective, Problem, Quadratic
from jaxbc.inverse.unknowns import Point, Unknowns, point_at
from jaxbc.numerics.arrays import Flag, Numbers, Scalar
from jaxbc.numerics.linalg import dot, inverse_root, reciprocal_above, solve_transposed, with_ridge
from jaxbc.numerics.store import jitted


class Sketching(NamedTuple):
    """The sizes of a sketch, and the thresholds of a local fit with it."""

    whole: int = 4096
    """Up to this many unknowns the estimate is one matrix. Beyond, memory grows in proportion to their number."""
    patch: int = 512
    """The unknowns in each diagonal block, beyond ``whole``."""
    coarse: int = 3
    """Random rows for each unknown of a block, to precondition."""
    fine: int = 10
    """The same for error bars, which are then about 5% too wide."""
    memory: int = 20
    """Iterations in a round, all of which L-BFGS remembers."""
    tolerance: float = 1e-3
    """What may remain for each unknown: a twentieth of a standard error, squared and halved."""
    first_scale: float = 0.5
    """The inverse of a coarse sketch is about twice too large."""
    pinned: int = 10
    """An unknown on its bound is stiffened by this many times the greatest curvature."""
    most_freed: float = 0.01
    """If a greater share of the unknowns leaves the bound, the round cannot have converged."""
    fresh: float = 2 / 3
    """Nor can it if the dispersion has fallen below this share of what it was when the sketch was made."""
    outdated: float = 0.01
    """Below this share the round ends."""


SKETCHING = Sketching()


@lru_cache(maxsize=16)
def patches(layout: Layout, first: int, edges: bool) -> Int[np.ndarray, "patches size"]:
    """The unknowns in groups of neighbours, padded with an index past the last."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    structure = layout.structure
    count = layout.size - first + edges * layout.edges
    if count <= SKETCHING.whole:
        return np.arange(count, dtype=np.int32)[None]
    place = np.argsort(reverse_cuthill_mckee(structure.adjacency(), symmetric_mode=True))
    order = np.argsort(np.append(layout.pack(place)[first:], place[structure.edges[:, 0]] if edges else []))
    size = min(SKETCHING.patch, SKETCHING.whole)
    return np.pad(order.astype(np.int32), (0, -count % size), constant_values=count).reshape(-1, size)


def _gather(values: Float[Array, "*rows p"], patches: Numbers, fill: float = 0) -> Float[Array, "*rows patches size"]:
    if len(patches) == 1:
        return values[..., None, :]
    return jnp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, 1)], constant_values=fill)[..., patches]


def _scatter(values: Float[Array, "patches size"], patches: Numbers, count: int) -> Float[Array, "p"]:
    return values[0] if len(patches) == 1 else jnp.zeros(count).at[patches].set(values, mode="drop")


def patch_fisher(
    unknowns: Unknowns,
    likelihood: Likelihood,
    x: Float[Array, "p"],
    patches: Int[Numbers, "patches size"],
    seed: Int[Array, ""] | int,
    rows_each: int,
) -> Float[Array, "patches size size"]:
    """The diagonal blocks of the Fisher matrix, from ``rows_each`` random rows for each unknown of a block."""
    count, size = patches.shape

    def fold(total: Array, _: Array, rows: Float[Array, "rows p"]) -> Array:
        if count == 1:
            return total + dot(rows.T, rows)
        parts = _gather(rows, patches).swapaxes(0, 1)
        return total + dot(parts.mT, parts)

    probes = rows_each * max(size / (likelihood.rows * likelihood.blocks), 2)
    return fold_rows(unknowns, likelihood, x, seed, probes, fold, jnp.zeros((count, size, size)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Sketched(Curvature):
    """For large problems."""

    ROUND_BEGINS = Phase.RENEW

    patches: Int[Numbers, "patches size"]
    """The unknowns of each diagonal block."""
    windows: Int[Numbers, "windows size"] | None
    """Where the variances come from, if there are several patches."""
    roots: Float[Array, "patches size size"]
    """R with R' R near the posterior covariance, block by block."""
    dispersion: Scalar
    held: Bool[Array, "p"]
    """Both as they were when the sketch was made."""
    last: Point
    moves: Float[Array, "memory p"]
    changes: Float[Array, "memory p"]
    """The steps of this round, oldest first, and what each did to the gradient of the loss."""

    @staticmethod
    def blank(layout: Layout, first: int, fits_weights: bool, size: int, dtype: np.dtype) -> "Sketched":
        """Before the first round, for ``size`` unknowns from the slot ``first`` on."""
        blocks = patches(layout, first, fits_weights)
        members = windows.windows(layout, first, fits_weights) if len(blocks) > 1 else None
        roots: Any = np.zeros((*blocks.shape, blocks.shape[1]), dtype)
        memory: Any = np.zeros((SKETCHING.memory, size), dtype)
        zero = memory[0, 0]
        return Sketched(blocks, members, roots, zero, memory[0] > 0, Point(memory[0], zero, memory[0]), memory, memory)

    @jitted()
    def renewed(self, problem: Problem, objective: Objective, x: Float[Array, "p"], seed: Int[Array, ""]) -> "Sketched":
        point = point_at(problem.unknowns, problem.likelihood, x)
        quadratic = objective.around(point)
        fisher = patch_fisher(problem.unknowns, problem.likelihood, x, self.patches, seed + 1, SKETCHING.coarse)
        fisher /= quadratic.dispersion
        stiffening = quadratic.held * SKETCHING.pinned * jnp.einsum("pii->pi", fisher).max()
        ridge = _gather(quadratic.precision + stiffening, self.patches, 1)
        roots = lax.map(lambda part: inverse_root(with_ridge(*part)), (fisher, ridge))
        memory = jnp.zeros_like(self.moves)
        return Sketched(self.patches, self.windows, roots, quadratic.dispersion, quadratic.held, point, memory, memory)

    def visit(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, "Sketched"]:
        point = _point_unless_last(problem, self.last, x)
        moves, changes = _remembered(self.moves, self.changes, self.last, point)
        return point, replace(self, last=point, moves=moves, changes=changes)

    def followed(self, problem: Problem, x: Float[Array, "p"]) -> tuple[Point, "Sketched"]:
        """A sketch is too noisy to move."""
        return point_at(problem.unknowns, problem.likelihood, x), self

    def propose(self, x: Float[Array, "p"], quadratic: Quadratic, damping: Scalar) -> Proposal:
        """L-BFGS gives a direction, of which 1 / (1 + damping) is taken.

        Its memory is weighed anew for each step, as the dispersion falls and unknowns reach their bound.
        """
        free = ~quadratic.held
        slope = free * quadratic.slope
        changes = free * (self.changes / quadratic.dispersion + quadratic.precision * self.moves)
        direction = -self._quasi_newton(slope, changes) * free
        length = 1 / (1 + damping)
        move = jnp.maximum(length * jnp.clip(direction, -1, 1), -quadratic.room)
        return Proposal(
            trial=x + move,
            predicted_reduction=-dot(slope, move) * (1 - length / 2),
            remaining=-dot(slope, direction) / 2,
            halving=1 + 2 * damping,
        )

    def _quasi_newton(self, slope: Float[Array, "p"], changes: Float[Array, "memory p"]) -> Float[Array, "p"]:
        """The product of L-BFGS's inverse Hessian with the slope. Pairs without positive curvature are skipped.

        optax starts from the identity, so it works in the coordinates y of x = sqrt(scale) R' y.
        """
        curvature = jnp.sum(self.moves * changes, 1)
        white = dot(_gather(jnp.vstack([changes, slope]), self.patches).swapaxes(0, 1), self.roots.mT).swapaxes(0, 1)
        moves = lax.map(
            lambda part: solve_transposed(*part), (self.roots, _gather(self.moves, self.patches).transpose(1, 2, 0))
        )
        secant = curvature[-1] / jnp.sum(white[-2] ** 2)
        scale = jnp.where(curvature[-1] > 0, secant, SKETCHING.first_scale)
        lbfgs = optax.scale_by_lbfgs(SKETCHING.memory + 1, scale_init_precond=False)
        memory = lbfgs.init(white[-1])  # its first update blanks the last pair, so that one is spare
        memory = memory._replace(
            diff_params_memory=memory.diff_params_memory.at[:-1].set(moves.transpose(2, 0, 1) / scale),
            diff_updates_memory=white,
            weights_memory=jnp.append(scale * reciprocal_above(curvature, 0), 0),
        )
        step, _ = lbfgs.update(white[-1], memory, white[-1])
        return scale * _scatter(dot(step[:, None], self.roots)[:, 0], self.patches, len(slope))

    def tolerance(self, problem: Problem) -> Scalar:
        return SKETCHING.tolerance * jnp.maximum(problem.unknowns.active().sum(), 1)

    def is_fresh(self, quadratic: Quadratic) -> Flag:
        freed = jnp.mean(self.held & ~quadratic.held)
        return (quadratic.dispersion > SKETCHING.fresh * self.dispersion) & (freed <= SKETCHING.most_freed)

    def is_spent(self, quadratic: Quadratic, iterations: Int[Array, ""]) -> Flag:
        return (quadratic.dispersion < SKETCHING.outdated * self.dispersion) | (iterations > SKETCHING.memory)

    def finish(self, problem: Problem, state: State, standing: Standing) -> Finish:
        return Finish(state.current, state.current.x, standing.is_settled & standing.had_converged)

    def precondition(self, quadratic: Quadratic, vector: Float[Array, "p"]) -> Float[Array, "p"]:
        half = dot(self.roots, _gather(vector, self.patches)[..., None])
        return _scatter(dot(half.mT, self.roots)[:, 0], self.patches, len(vector))

    def posterior(self, quadratic: Quadratic) -> tuple[Float[Array, "p"], Float[Array, "p"]]:
        """The sketch holds the prior as it stands, so a change dP in its precision makes 1 / (1 / variance + dP)."""
        variance = _scatter(jnp.sum(self.roots**2, 1), self.patches, len(quadratic.slope))
        change = quadratic.precision - lax.stop_gradient(quadratic.precision)
        return jnp.zeros_like(variance), variance / (1 + variance * change)

    def covariances(
        self, problem: Problem, x: Float[Array, "p"], dispersion: Scalar
    ) -> Callable[[Float[Array, "p"]], Covariance]:
        """The inverse of an unbiased estimate is too large on average, so these err a little on the safe side."""
        if self.windows is not None:
            return windows.covariances(problem.unknowns, problem.likelihood, x, dispersion, self.windows)
        fisher = patch_fisher(problem.unknowns, problem.likelihood, x, self.patches, 0, SKETCHING.fine)[0]
        return partial(Covariance.of, fisher / dispersion)


@jitted()
def _point_unless_last(problem: Problem, last: Point, x: Float[Array, "p"]) -> Point:
    return lax.cond(jnp.any(x != last.x), lambda: point_at(problem.unknowns, problem.likelihood, x), lambda: last)


@jitted()
def _remembered(moves: Array, changes: Array, last: Point, point: Point) -> tuple[Array, Array]:
    moves = jnp.concatenate([moves[1:], (point.x - last.x)[None]])
    return moves, jnp.concatenate([changes[1:], (point.gradient - last.gradient)[None]])
