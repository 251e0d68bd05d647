"""Derivatives of the likelihood in theta, by recursions beside the forward one.

Raising theta at x changes P v by -(P v - v) at x and nowhere else. Carried forwards, that gives the whole Jacobian.
Carried backwards it gives a gradient, and as diag(mu) P is symmetric the same operator serves in both directions.
"""

from collections.abc import Callable, Iterable
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbc.forward.passage import Course, block_width
from jaxbc.forward.transition import is_sparse, take_rows
from jaxbc.forward.walks import fast_key
from jaxbc.inverse.goodness import Misfit, block_misfit, join_misfit
from jaxbc.inverse.likelihood import Block, Cells, Likelihood, Terms, deviance_terms
from jaxbc.inverse.linalg import dot
from jaxbc.model.structure import Structure

TermRule = Callable[[Array, Array, Array], Terms]


class Point(NamedTuple):
    """The loss at ``theta``, with the gradient and the expected curvature of half of it."""

    theta: Annotated[Array, "m"]
    loss: Annotated[Array, ""]
    gradient: Annotated[Array, "m"]
    fisher: Annotated[Array, "m m"]
    misfit: Misfit


def jacobian_work(structure: Structure, steps: int) -> float:
    """About how many multiplications ``evaluate`` takes."""
    n, b, m = structure.size, len(structure.observed), len(structure.unknown)
    step = 12 * (2 * len(structure.edges) + n) if is_sparse(structure) else n * n
    return float(steps * b * (m + 1) * (b * m + step))


def is_large(structure: Structure, steps: int) -> bool:
    """Whether the Jacobian costs too much, so that the fit goes by gradients alone."""
    b, m = len(structure.observed), len(structure.unknown)
    return jacobian_work(structure, steps) > 4e10 or m > 1000 or steps * b * m > 4e7


def column_width(structure: Structure, steps: int, large: bool) -> int:
    """How many columns a block may have within about 32 MB."""
    n, b, m = structure.size, len(structure.observed), len(structure.unknown)
    if large:
        return min(block_width(structure), max(2**22 // (steps * n), 8))
    return max(min(2**21 // (steps * b * (m + 1)), 2**17 // (n * (m + 1))), 1)


def over_blocks(step: Callable[[Any, Any], tuple[Any, Any]], start: Any, blocks: Any) -> tuple[Any, Any]:
    """``lax.scan``, without the loop when there is one block."""
    if len(jax.tree.leaves(blocks)[0]) > 1:
        return lax.scan(step, start, blocks)
    total, part = step(start, jax.tree.map(lambda x: x[0], blocks))
    return total, jax.tree.map(lambda x: x[None], part)


def _terms(rule: TermRule, chances: Cells, block: Block) -> list[Terms]:
    return [rule(chance, counts, block.trials) for chance, counts in zip(chances, block.counts, strict=True)]


def _history(course: Course, steps: int) -> tuple[Annotated[Array, "steps b k"], Annotated[Array, "steps+1 n k"]]:
    """The arrivals, and the values of the walks that go on. At hidden vertices these step by P v - v."""

    def advance(values: Annotated[Array, "n k"], _: None) -> tuple[Array, tuple[Array, Array]]:
        going_on, seen = course.advance(values)
        return going_on, (seen, values)

    table, history = lax.scan(advance, course.start(), length=steps + 1)[1]
    return table[:-1], history


def evaluate(model: Likelihood, theta: Annotated[Array, "m"], rule: TermRule = deviance_terms) -> Point:
    """Loss, gradient and Fisher matrix from the whole Jacobian."""
    walk, m = model.walk(theta), len(theta)
    own_row = (jnp.arange(len(walk.row))[:, None] == walk.row[model.net.structure.unknown])[:, None]

    def add(total: tuple[Array, Array, Array], block: Block) -> tuple[tuple[Array, Array, Array], Misfit]:
        course = model.course(walk, block)
        table, history = _history(course, model.steps)

        def advance(slopes: Annotated[Array, "n k m"], change: Annotated[Array, "n k"]) -> tuple[Array, Array]:
            moved = walk.apply(slopes) - jnp.where(own_row, change[..., None], 0)
            seen = take_rows(moved, course.sources)
            return course.stop(moved, seen), seen

        start = jnp.zeros((*history.shape[1:], m))
        tangents = lax.scan(advance, start, jnp.diff(history, axis=0), unroll=course.unroll)[1]
        chances, linear = jax.linearize(lambda values: model.chances(values, block), table)
        loss, gradient, fisher = total
        parts = _terms(rule, chances, block)
        for slopes, terms in zip(jax.vmap(linear, -1, -1)(tangents), parts, strict=True):
            root = jnp.sqrt(terms.weight)
            rows = (root[..., None] * slopes).reshape(-1, m)
            loss += terms.loss.sum()
            gradient += dot((terms.slope / jnp.where(root > 0, root, 1)).ravel(), rows)
            fisher += dot(rows.T, rows)
        return (loss, gradient, fisher), block_misfit(model, block, chances, parts)

    (loss, gradient, fisher), misfit = over_blocks(add, (jnp.zeros(()), jnp.zeros(m), jnp.zeros((m, m))), model.blocks)
    return Point(theta, loss, gradient, fisher, join_misfit(model, misfit))


def misfit_at(model: Likelihood, theta: Annotated[Array, "m"]) -> Misfit:
    """The deviance of each pair, from a forward pass alone."""
    walk = model.walk(theta)

    def one(_: None, block: Block) -> tuple[None, Misfit]:
        chances = model.chances(model.course(walk, block).arrivals(model.steps), block)
        return None, block_misfit(model, block, chances, _terms(deviance_terms, chances, block))

    return join_misfit(model, over_blocks(one, None, model.blocks)[1])


def _backwards(
    model: Likelihood, course: Course, block: Block, mu: Annotated[Array, "n"], rule: TermRule
) -> tuple[list[Terms], Callable[[Iterable[Array]], Annotated[Array, "m k"]]]:
    """The cells' terms, and the map from a weight on each cell to the gradient of each column's weighted sum."""
    table, history = _history(course, model.steps)
    chances, transpose = jax.vjp(lambda values: model.chances(values, block), table)
    unknown = model.net.structure.unknown

    def pull(weights: Iterable[Array]) -> Annotated[Array, "m k"]:
        def step(state: tuple[Array, Array, Array], inputs: Any) -> tuple[tuple[Array, Array, Array], None]:
            (adjoint, later, total), (source, earlier) = state, inputs
            adjoint = course.advance(adjoint)[0].at[course.sources].add(source, mode="promise_in_bounds")
            return (adjoint, earlier, total + adjoint * (later - earlier)), None

        sources, zero = transpose(tuple(weights))[0] / model.known[:, None], jnp.zeros_like(history[0])
        total = lax.scan(step, (zero, history[-1], zero), (sources, history[:-1]), reverse=True)[0][2]
        return -mu[unknown, None] * take_rows(total, course.walk.row[unknown])

    return _terms(rule, chances, block), pull


def loss_and_gradient(
    model: Likelihood, theta: Annotated[Array, "m"], rule: TermRule = deviance_terms
) -> tuple[Annotated[Array, ""], Annotated[Array, "m"]]:
    """The loss and the gradient of half of it, in memory for one block's history."""
    walk, mu = model.walk(theta), model.mu(theta)

    def add(total: tuple[Array, Array], block: Block) -> tuple[tuple[Array, Array], None]:
        parts, pull = _backwards(model, model.course(walk, block), block, mu, rule)
        loss = sum(terms.loss.sum() for terms in parts)
        return (total[0] + loss, total[1] + pull(terms.slope for terms in parts).sum(1)), None

    return over_blocks(add, (jnp.zeros(()), jnp.zeros_like(theta)), model.blocks)[0]


def probe_plan(probes: float) -> tuple[int, int]:
    """Groups, and probes in a group. One random word holds the signs of a whole group."""
    groups = int(np.ceil(probes / 32))
    return groups, int(np.ceil(probes / groups))


def sketch(
    model: Likelihood,
    theta: Annotated[Array, "m"],
    seed: Any,
    probes: float,
    fold: Callable[[Any, Array, Annotated[Array, "rows m"]], Any],
    start: Any,
    rule: TermRule = deviance_terms,
) -> Any:
    """Fold over rows Z whose Z^T Z, summed, estimates the Fisher matrix without bias.

    A probe gives random signs to the cells, and one backward pass then gives a row for every column at once.
    ``fold`` gets the total so far, the number of the group and its rows.
    """
    walk, mu = model.walk(theta), model.mu(theta)
    groups, size = probe_plan(probes)

    def add(total: Any, item: tuple[Block, Array]) -> tuple[Any, None]:
        block, key = item
        parts, pull = _backwards(model, model.course(walk, block), block, mu, rule)
        roots = [jnp.sqrt(terms.weight / (groups * size)) for terms in parts]

        def add_group(group: Array, total: Any) -> Any:
            keys = jax.random.split(jax.random.fold_in(key, group))
            words = [jax.random.bits(k, root.shape, jnp.uint32) for k, root in zip(keys, roots, strict=True)]

            def probe(bit: Array) -> Annotated[Array, "k m"]:
                return pull(jnp.where(w >> bit & 1, root, -root) for w, root in zip(words, roots, strict=True)).T

            return fold(total, group, lax.map(probe, jnp.arange(size, dtype=jnp.uint32)).reshape(-1, len(theta)))

        return lax.fori_loop(0, groups, add_group, total), None

    keys = jax.random.split(fast_key(jax.random.key(seed)), len(model.blocks.targets))
    return over_blocks(add, start, (model.blocks, keys))[0]
