"""What backward passes give without a Jacobian: the gradient, and random rows of a root of the Fisher matrix."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxbc.inverse.fit.chain import Chain
from jaxbc.inverse.fit.objectives.base import Block, Objective
from jaxbc.inverse.fit.problem import Point
from jaxbc.inverse.fit.unknowns import Unknowns
from jaxbc.numerics.arrays import random_words, root

Total = TypeVar("Total")
WORD = 32
"""One random word holds a cell's signs in a whole group of probes."""
GROUP_ENTRIES = 2**23
"""The rows of a group take about 64 MB at most."""


@jax.jit
def gradient_at(unknowns: Unknowns, objective: Objective, x: Float[Array, "p"]) -> Point:
    """The loss and its gradient, in memory for one block."""
    chain = unknowns.chain(x)

    def add(objective: Objective, chain: Chain, total: tuple[Array, Array], block: Block) -> tuple[Array, Array]:
        cells, pull = objective.transpose(chain, block)
        terms = objective.terms(cells, block)
        return total[0] + terms.loss.sum(), total[1] + pull(terms.slope).sum(0)

    loss, gradient = objective.summed(add, chain, (jnp.zeros(()), jnp.zeros_like(x)))
    if (anchors := unknowns.anchors(chain)) is not None:
        miss, precision = anchors
        loss, gradient = loss + jnp.sum(precision * miss**2), gradient.at[: len(miss)].add(precision * miss)
    return Point(x, loss, unknowns.pull(chain, gradient))


def probe_plan(probes: float, entries: int) -> tuple[int, int]:
    """Groups, and probes in a group, when each probe gives so many ``entries``."""
    groups = int(np.ceil(probes / np.clip(GROUP_ENTRIES // entries, 1, WORD)))
    return groups, int(np.ceil(probes / groups))


def fold_rows(
    unknowns: Unknowns,
    objective: Objective,
    x: Float[Array, "p"],
    seed: Any,
    probes: float,
    fold: Callable[[Total, Array, Float[Array, "rows p"]], Total],
    start: Total,
) -> Total:
    """Fold over rows Z whose Z^T Z, summed, estimates the Fisher matrix without bias.

    A probe gives random signs to the cells of a block, and one backward pass then gives all its rows at once.
    ``fold`` gets the total so far, the number of the group among those of all blocks, and its rows. It must add to it.
    """
    chain, (groups, size), key = (
        unknowns.chain(x),
        probe_plan(probes, objective.rows * len(x)),
        jax.random.key(seed),
    )
    anchors = unknowns.anchors(chain)

    def add(objective: Objective, chain: Chain, total: Total, block: Block) -> Total:
        cells, pull = objective.transpose(chain, block)
        scale = root(objective.terms(cells, block).weight / (groups * size))

        def add_group(group: Array, total: Total) -> Total:
            cell_key, anchor_key = jax.random.split(jax.random.fold_in(key, block * groups + group))
            words = random_words(cell_key, *scale.shape)
            rows = lax.map(
                lambda bit: pull(jnp.where(words >> bit & 1, scale, -scale)), np.arange(size, dtype=np.uint32)
            )
            rows = rows.reshape(-1, len(x))
            if anchors is not None:
                share = root(anchors[1] / (objective.blocks * groups * len(rows)))
                signs = jax.random.rademacher(anchor_key, (len(rows), len(share)), rows.dtype)
                rows = rows.at[:, : len(share)].add(signs * share)
            return fold(total, block * groups + group, unknowns.pull(chain, rows))

        return lax.fori_loop(0, groups, add_group, total)

    return objective.summed(add, chain, start)
