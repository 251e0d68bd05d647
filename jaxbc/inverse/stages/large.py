"""The two parts of a large fit: a Fisher matrix that is sketched by random backward passes, and regional restarts.

A local fit is projected L-BFGS, preconditioned by a fresh sketch in each round.

With very many unknowns, error bars need memory that grows with their number, and not with its square. The data tie an
unknown only to those near it. So its variance is taken from the Fisher matrix of a window around it, with the rest held
fixed. ``experiments/accuracy.py approximation`` compares that with the whole matrix.

Each start ends in a poor minimum somewhere, so the better fit overall is seldom better everywhere. Two minima differ
in a few clusters of vertices, and the sensors nearest to a cluster tell which is right there. If some regions favour
the trial and some the best fit, the next trial starts from their merger.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxbc.basics import limits
from jaxbc.forward.layout import Graph, Layout
from jaxbc.inverse.likelihoods import goodness
from jaxbc.inverse.likelihoods.base import Block, Chain, Likelihood
from jaxbc.inverse.stages import descent
from jaxbc.inverse.stages.descent import Covariance, Curvature, Phase, Proposal, State
from jaxbc.inverse.stages.problem import Objective, Problem, Quadratic
from jaxbc.inverse.stages.restarts import Minima, Rivals, Start, Trial, drawn, overall_lead, start_from, with_loser
from jaxbc.inverse.unknowns import Point, Unknowns, point_at
from jaxbc.numerics.arrays import Flag, Numbers, Scalar, Tree, pytree, root, select, tangent_of
from jaxbc.numerics.linalg import dot, inverse_root, reciprocal_above, solve_positive, solve_transposed, with_ridge
from jaxbc.numerics.store import jitted

WORD = 32
"""One random word holds a cell's signs in a whole group of probes."""
GROUP_ENTRIES = 2**23
"""The rows of a group take about 64 MB at most."""
LEAST_APART = 0.03
"""Two fits agree at a vertex if theta differs by less, or by less than two standard errors."""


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


@pytree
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
        members = windows(layout, first, fits_weights) if len(blocks) > 1 else None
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
        point, moves, changes = _visited(problem, self, x)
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

    def finish(self, problem: Problem, state: State, had_converged: Flag) -> tuple[Point, Float[Array, "p"], Flag]:
        is_settled = had_converged & state.is_within(descent.STOPPING.settled * self.tolerance(problem))
        return state.current, state.current.x, is_settled

    def precondition(self, quadratic: Quadratic, vector: Float[Array, "p"]) -> Float[Array, "p"]:
        half = dot(self.roots, _gather(vector, self.patches)[..., None])
        return _scatter(dot(half.mT, self.roots)[:, 0], self.patches, len(vector))

    def posterior(self, quadratic: Quadratic) -> tuple[Float[Array, "p"], Float[Array, "p"]]:
        """The sketch holds the prior as it stands, so a change dP in its precision makes 1 / (1 / variance + dP)."""
        variance = _scatter(jnp.sum(self.roots**2, 1), self.patches, len(quadratic.slope))
        change = tangent_of(quadratic.precision)
        return jnp.zeros_like(variance), variance / (1 + variance * change)

    def covariances(
        self, problem: Problem, x: Float[Array, "p"], dispersion: Scalar
    ) -> Callable[[Float[Array, "p"]], Covariance]:
        """The inverse of an unbiased estimate is too large on average, so these err a little on the safe side."""
        if self.windows is not None:
            return covariances(problem.unknowns, problem.likelihood, x, dispersion, self.windows)
        fisher = patch_fisher(problem.unknowns, problem.likelihood, x, self.patches, 0, SKETCHING.fine)[0]
        return partial(Covariance.of, fisher / dispersion)


@jitted()
def _visited(problem: Problem, sketch: Sketched, x: Float[Array, "p"]) -> tuple[Point, Array, Array]:
    """The point, and the memory with the step to it. To return the whole sketch would copy it."""
    last = sketch.last
    point = lax.cond(jnp.any(x != last.x), lambda: point_at(problem.unknowns, problem.likelihood, x), lambda: last)
    moves = jnp.concatenate([sketch.moves[1:], (point.x - last.x)[None]])
    return point, moves, jnp.concatenate([sketch.changes[1:], (point.gradient - last.gradient)[None]])


def probe_plan(probes: float, entries: int) -> tuple[int, int]:
    """Groups, and probes in a group, when each probe gives so many ``entries``."""
    groups = int(np.ceil(probes / np.clip(GROUP_ENTRIES // entries, 1, WORD)))
    return groups, int(np.ceil(probes / groups))


def fold_rows(
    unknowns: Unknowns,
    likelihood: Likelihood,
    x: Float[Array, "p"],
    seed: Int[Array, ""] | int,
    probes: float,
    fold: Callable[[Tree, Array, Float[Array, "rows p"]], Tree],
    start: Tree,
) -> Tree:
    """Fold over rows Z whose Z^T Z, summed, estimates the Fisher matrix without bias.

    A probe gives random signs to the cells of a block, and one backward pass then gives all its rows at once.
    ``fold`` gets the total so far, the number of the group among those of all blocks, and its rows. It must add to it.
    """
    chain = unknowns.chain(x)
    groups, size = probe_plan(probes, likelihood.rows * len(x))
    key = jax.random.key(seed)
    measured = unknowns.measurements(chain)

    def add(likelihood: Likelihood, chain: Chain, total: Tree, block: Block) -> Tree:
        cells, pull = likelihood.transpose(chain, block)
        scale = root(likelihood.terms(cells, block).weight / (groups * size))

        def add_group(group: Array, total: Tree) -> Tree:
            cell_key, measured_key = jax.random.split(jax.random.fold_in(key, block * groups + group))
            words = jax.random.bits(cell_key, scale.shape, jnp.uint32)
            rows = lax.map(
                lambda bit: pull(jnp.where(words >> bit & 1, scale, -scale)), np.arange(size, dtype=np.uint32)
            )
            rows = rows.reshape(-1, len(x))
            if measured is not None:
                share = root(measured.precision / (likelihood.blocks * groups * len(rows)))
                signs = jax.random.rademacher(measured_key, (len(rows), len(share)), rows.dtype)
                rows = rows.at[:, : len(share)].add(signs * share)
            return fold(total, block * groups + group, unknowns.pull(chain, rows))

        return lax.fori_loop(0, groups, add_group, total)

    return likelihood.summed(add, chain, start)


class Windowing(NamedTuple):
    """The sizes of a window, and of the sketch that all windows read."""

    core: int = 16
    """The most unknowns that a window answers for."""
    size: int = 192
    """All that a window holds: two steps around its core, even on an expander."""
    candidates_per_core: int = 4
    """A core is picked among this many times as many unknowns, so that the gaps between earlier cores fill up."""
    rows: int = 2560
    """Of the sketch: over ten for each unknown of a window, which makes error bars about 5% too wide."""
    fewest_probes: int = 20
    """An unknown is seen by few targets, so each needs its own share of probes however many there are."""
    fewest_rows: int = 800
    """Where memory allows no more, a sketch of so many rows still gives error bars that are only about a sixth too
    wide."""
    draws: int = 256
    """Solves with perturbed data. They give the correlations, and so the variance of a share to 9%."""


WINDOWING = Windowing()


@lru_cache(maxsize=4)
def windows(layout: Layout, first: int, edges: bool) -> Int[np.ndarray, "windows size"]:
    """Each row has the places of its core, and then those around. Padding is an index past the last."""
    adjacency = layout.structure.adjacency().tocsr()
    n = layout.size
    vertex = np.append(layout.pack(np.arange(n))[first:], layout.structure.edges[:, 0] if edges else []).astype(int)
    lying: list[list[int]] = [[] for _ in range(n)]
    for unknown, x in enumerate(vertex.tolist()):
        lying[x].append(unknown)

    def nearest(sources: Iterable[int]) -> Iterator[int]:
        """A way through a vertex is as long as the log of its choices, so that a hub does not flood the window."""
        seen = set(vertex[list(sources)].tolist())
        queue = [(0.0, x) for x in sorted(seen)]
        while queue:
            distance, x = heapq.heappop(queue)
            yield from lying[x]
            around = adjacency.indices[adjacency.indptr[x] : adjacency.indptr[x + 1]]
            for y in islice((y for y in around.tolist() if y not in seen), WINDOWING.size):
                seen.add(y)
                heapq.heappush(queue, (distance + math.log(1 + len(around)), y))

    count = len(vertex)
    most = WINDOWING.core
    rows = []
    free = np.ones(count, bool)
    for seed in range(count):
        if free[seed]:
            candidates = islice(nearest([seed]), WINDOWING.candidates_per_core * most)
            core = [seed, *(k for k in candidates if free[k] and k != seed)][:most]
            free[core] = False
            halo = list(islice((k for k in nearest(core) if k not in core), WINDOWING.size - most))
            rows.append(core + [count] * (most - len(core)) + halo + [count] * (WINDOWING.size - most - len(halo)))
    return np.array(rows, np.int32)


def _sketch(unknowns: Unknowns, likelihood: Likelihood, x: Float[Array, "p"]) -> Float[Array, "rows p"]:
    """Random rows. Sums of independent rows are rows as good, so the blocks share them in turn."""
    wanted = int(
        np.clip(limits.WORKING_BYTES / (2 * 8 * len(x)), WINDOWING.fewest_rows, WINDOWING.rows)
    )  # it is held twice
    probes = max(wanted / (likelihood.rows * likelihood.blocks), WINDOWING.fewest_probes)
    size = probe_plan(probes, likelihood.rows * len(x))[1]
    shared = jnp.zeros((max(round(wanted / (size * likelihood.rows)), 1), size * likelihood.rows, len(x)))
    total = fold_rows(unknowns, likelihood, x, 0, probes, lambda z, k, rows: z.at[k % len(shared)].add(rows), shared)
    return total.reshape(-1, len(x))


def covariances(
    unknowns: Unknowns,
    likelihood: Likelihood,
    x: Float[Array, "p"],
    dispersion: Scalar,
    members: Int[Numbers, "w size"],
) -> Callable[[Float[Array, "p"]], Covariance]:
    """From a prior's precision to a covariance that is made of each window's rows for its core."""
    p = len(x)
    sketch = _sketch(unknowns, likelihood, x).T / jnp.sqrt(dispersion)
    noise = jax.random.normal(jax.random.key(0), (WINDOWING.draws, sum(sketch.shape)))
    by_data, by_prior = jnp.split(noise, [sketch.shape[1]], 1)
    by_data = dot(by_data, sketch.T)

    def of(values: Float[Array, "p ..."], window: Numbers, fill: float = 0) -> Array:
        return values.at[window].get(mode="fill", fill_value=fill)

    def by_unknown(values: Float[Array, "w core ..."]) -> Float[Array, "p ..."]:
        return jnp.zeros((p, *values.shape[2:])).at[members[:, : WINDOWING.core]].set(values, mode="drop")

    def covariance(precision: Float[Array, "p"]) -> Covariance:
        perturbed = (by_data + by_prior * jnp.sqrt(precision)).T

        def local(window: Int[Array, "size"]) -> tuple[Float[Array, "core size"], Float[Array, "core draws"]]:
            part = of(sketch, window)
            own = solve_positive(
                with_ridge(dot(part, part.T), of(precision, window, 1)), jnp.eye(len(window), WINDOWING.core)
            ).T
            draws = dot(own, of(perturbed, window))
            length = jnp.sum(draws**2, 1)  # they are scaled to the variance, which is known better
            return own, draws * jnp.sqrt(jnp.diagonal(own) / jnp.where(length > 0, length, 1))[:, None]

        own, draws = lax.map(local, members)
        rows = by_unknown(draws).T
        if unknowns.edge_scale is not None:  # no window sees that all weights and mu may grow together
            common = unknowns.join(0.0, 0.0, reciprocal_above(unknowns.edge_scale, 0))
            stiffness = jnp.sum(dot(common, sketch) ** 2) + dot(precision, common**2)
            rows = jnp.concatenate([rows, common[None] * lax.rsqrt(jnp.where(stiffness > 0, stiffness, 1))])
        return Covariance(rows, lambda vector: by_unknown(dot(own, of(vector, members)[..., None])[..., 0]))

    return covariance


def around(graph: Graph, values: Int[Array, "n"]) -> Int[Array, "n"]:
    """The greatest value at each vertex and its neighbours."""
    return values.at[graph.ends.ravel()].max(values[graph.ends[:, ::-1].ravel()])


def regions(graph: Graph, marked: Bool[Array, "n"]) -> Int[Array, "n"]:
    """Number the clusters of marked vertices from 1, and give every vertex the number of the nearest."""
    member = around(graph, marked.astype(jnp.int32)) > 0

    def flood(labels: Int[Array, "n"], joining: bool) -> Int[Array, "n"]:
        def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
            new = jnp.where(member if joining else state[0] == 0, around(graph, state[0]), state[0])
            return new, jnp.any(new != state[0])

        return lax.while_loop(lambda state: state[1], step, (labels, jnp.array(True)))[0]

    return flood(flood(member * jnp.arange(1, len(member) + 1), True), False)


def regional_sum(
    graph: Graph, marked: Bool[Array, "n"], on_pairs: Float[Array, "b b"], on_vertices: Float[Array, "n"]
) -> Float[Array, "n"]:
    """At each vertex, the sum over its region. A pair counts half at each of its ends."""
    labels = regions(graph, marked)
    values = on_vertices.at[: graph.sensors].add((on_pairs.sum(0) + on_pairs.sum(1)) / 2)
    return jax.ops.segment_sum(values, labels, len(labels) + 1)[labels]


def _regional_lead(problem: Problem, found: Minima, trial: Trial) -> tuple[Float[Array, "n"], Flag]:
    """By how much the trial leads in each slot's region, and whether some regions favour each of the two."""
    assert trial.misfit is not None
    unknowns = problem.unknowns
    best = found.best
    differs = (trial.point.x - best.point.x) ** 2 > jnp.maximum(4 * best.covariance, LEAST_APART**2)
    by_prior = best.objective.penalty(best.point.x) - best.objective.penalty(trial.point.x)
    by_slot = jax.ops.segment_sum(jnp.stack([differs, by_prior], 1), unknowns.slots(), len(unknowns.graph.reached))
    is_marked = by_slot[:, 0] > 0
    dispersion = best.objective.hyperparameters.dispersion(jnp.minimum(trial.point.loss, best.point.loss))
    by_data = (found.check.misfit.deviance - trial.misfit.deviance) / (2 * dispersion)
    lead = regional_sum(unknowns.graph, is_marked, by_data, by_slot[:, 1])
    return lead, jnp.any(is_marked & (lead > 0)) & jnp.any(is_marked & (lead < 0))


@pytree
class RegionalRestarts:
    """A ``Policy``: first whole starts, and then repairs of what lies beside the poorly fitted sensors."""

    whole_starts: Int[Array, ""]
    merger: Float[Array, "p"]
    """The better of the last trial and the best fit, in each region."""
    is_due: Flag
    """Whether the next trial starts from that."""
    is_merging: Flag
    """Whether the present one did. It then holds no rival that is not known."""

    @staticmethod
    def blank(whole_starts: int, size: int, dtype: np.dtype) -> "RegionalRestarts":
        """Before the first start."""
        blanks = np.int32(whole_starts), np.zeros(size, dtype), np.False_, np.False_
        return RegionalRestarts(*blanks)  # type: ignore[arg-type]

    def abandons(self, problem: Problem, found: Minima, trial: State) -> tuple[Flag, Flag]:
        """Never: a trial may lag overall and still win a region."""
        return jnp.array(False), jnp.array(False)

    def compare(self, problem: Problem, found: Minima, trial: Trial) -> tuple["RegionalRestarts", Rivals, Scalar]:
        best = found.best
        lead, is_divided = _regional_lead(problem, found, trial)
        merger = jnp.where(lead[problem.unknowns.slots()] > 0, trial.point.x, best.point.x)
        policy = replace(self, merger=merger, is_due=is_divided & ~self.is_merging)
        rivals = select(self.is_merging, found.rivals, with_loser(problem, found, trial, lead))
        return policy, rivals, jnp.where(policy.is_due, 0, overall_lead(best, trial.point))

    def reopened(self, starts: Int[Array, ""]) -> "RegionalRestarts":
        return self

    def next_start(self, problem: Problem, found: Minima) -> tuple["RegionalRestarts", Start]:
        best = found.best
        check = found.check
        attempt = found.starts
        graph = problem.unknowns.graph
        by_chance = jnp.sqrt(2 * jnp.log(problem.pairs) + 1)  # about the greatest of so many normal scores
        is_poor = jnp.maximum(check.scores, check.scores.T).max(0) > by_chance
        is_beside = around(graph, jnp.pad(is_poor, (0, len(graph.unknown))).astype(jnp.int32))[graph.sensors :] > 0
        is_whole = (attempt <= self.whole_starts) | ~is_beside.any()
        fresh = drawn(problem, best, jnp.where(is_whole, attempt - 1, attempt))[0]
        theta = jnp.where(is_whole | is_beside, fresh, best.point.x[problem.unknowns.hidden])
        allowed = jnp.where(check.fails(problem, goodness.LEVEL), problem.budget.if_stuck, problem.budget.if_passing)
        is_wanted = (attempt <= allowed) & best.converged & graph.unknown.any()
        x = jnp.where(self.is_due, self.merger, start_from(problem, best, theta, is_whole))
        is_anchored = (attempt > 1) & (attempt <= problem.budget.from_afar) & ~self.is_due
        policy = replace(self, is_due=jnp.array(False), is_merging=self.is_due)
        return policy, Start(
            x, is_wanted | self.is_due, found.suspected, is_further=~self.is_due, is_anchored=is_anchored
        )
