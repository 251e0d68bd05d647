"""Random rows of a root of the Fisher matrix, from backward passes and without a Jacobian."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.inverse.likelihoods.base import Block, Chain, Likelihood
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.numerics.arrays import root

Total = TypeVar("Total")
WORD = 32
"""One random word holds a cell's signs in a whole group of probes."""
GROUP_ENTRIES = 2**23
"""The rows of a group take about 64 MB at most."""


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
    fold: Callable[[Total, Array, Float[Array, "rows p"]], Total],
    start: Total,
) -> Total:
    """Fold over rows Z whose Z^T Z, summed, estimates the Fisher matrix without bias.

    A probe gives random signs to the cells of a block, and one backward pass then gives all its rows at once.
    ``fold`` gets the total so far, the number of the group among those of all blocks, and its rows. It must add to it.
    """
    chain = unknowns.chain(x)
    groups, size = probe_plan(probes, likelihood.rows * len(x))
    key = jax.random.key(seed)
    measured = unknowns.measurements(chain)

    def add(likelihood: Likelihood, chain: Chain, total: Total, block: Block) -> Total:
        cells, pull = likelihood.transpose(chain, block)
        scale = root(likelihood.terms(cells, block).weight / (groups * size))

        def add_group(group: Array, total: Total) -> Total:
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
