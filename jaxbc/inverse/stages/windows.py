"""Posterior variances in memory that grows with the number of unknowns, and not with its square.

The data tie an unknown only to those near it. So its variance is taken from the Fisher matrix of a window around it,
with the rest held fixed. ``experiments/accuracy.py approximation`` compares that with the whole matrix.
"""

import heapq
import math
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.basics import limits
from jaxbc.forward.layout import Layout
from jaxbc.inverse.likelihoods.base import Likelihood
from jaxbc.inverse.stages.descent import Covariance
from jaxbc.inverse.stages.probes import fold_rows, probe_plan
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.numerics.arrays import Numbers, Scalar
from jaxbc.numerics.linalg import dot, reciprocal_above, solve_positive, with_ridge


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
