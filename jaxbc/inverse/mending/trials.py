"""Fits in which the weights of a few pairs are free, whether or not an edge joins them.

On one network they all have the same shapes, and so share the programs of the fit.
"""

from collections.abc import Mapping, Sequence
from dataclasses import field, replace
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import Graph, Layout, Table
from jaxbc.inverse.likelihoods.base import Chain
from jaxbc.inverse.stages.descent import Minimum
from jaxbc.inverse.stages.problem import Problem
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.model import Network
from jaxbc.numerics.arrays import padded, pytree

Pair: TypeAlias = tuple[int, int]
"""Two vertices, the lesser first."""
Weights: TypeAlias = Mapping[Pair, float]
MOST_FREE = 8
"""The search may free more pairs than it keeps, as a later edit can make earlier ones needless."""


@pytree
class Editable(Unknowns):
    """x = log(1 + w / unit) at the ``free`` edges. As with theta, steps are straight in w, and x = 0 is a bound."""

    free: Int[Array, "k"] = field(kw_only=True)
    unit: Float[Array, "k"] = field(kw_only=True)

    @property
    def only_ratios(self) -> bool:
        return False

    def floor(self) -> Float[Array, "p"]:
        return jnp.where(self.active() & self.join(False, False, True), 0, super().floor())

    def walk(self, x: Float[Array, "p"]) -> Chain:
        change = self.edge_scale * (self.unit * jnp.expm1(x[self.edges]) - self.graph.weights[self.free])
        graph = self.graph.with_weights(self.graph.weights.at[self.free].add(change))
        mu = graph.divisor * jnp.exp(x[: self.hidden.stop])
        return Chain(graph, mu, 0, True, self.free, self.unit * jnp.exp(x[self.edges]))


def weights_of(net: Network) -> dict[Pair, float]:
    """In the order of the edges."""
    return dict(zip(map(tuple, np.sort(net.edges).tolist()), np.asarray(net.weights).tolist(), strict=True))


def edited(net: Network, changes: Weights, dropped: Sequence[Pair] = ()) -> Network:
    """The network with other weights at some pairs, and without some edges. New edges come last.

    A pair may end at the index n, which is a further vertex.
    """
    if not changes and not dropped:
        return net
    weights = {pair: w for pair, w in {**weights_of(net), **changes}.items() if pair not in dropped}
    ends = np.array(list(weights))
    labels = net.labels + (None,) * int(ends.max() == len(net.labels))
    structure = Structure(labels, ends, net.structure.observed, allow_unreachable=True)
    return Network(np.array(list(weights.values()), net.weights.dtype), structure)  # type: ignore[arg-type]


def completed(graph: Graph, edges: int) -> Graph:
    """A padded graph of so many ``edges``, whose idle ones now join all the other pairs of slots, with the weight 0."""
    table = np.array(graph.tables[0].edge)
    absent = np.argwhere(np.triu(table == len(graph.ends), 1)).astype(np.int32)
    table[*absent.T] = table[*absent.T[::-1]] = edges + np.arange(len(absent))
    return replace(graph, ends=np.concatenate([graph.ends[:edges], absent]), tables=(Table(table, None),))


def units(net: Network, pairs: Sequence[Pair]) -> Float[np.ndarray, "k"]:
    """The given weight of each pair or, if it has none, the lesser of the mean weights at its two ends."""
    given = weights_of(net)
    degree = net.structure.degrees(np.asarray(net.weights))
    mean = np.where(degree > 0, degree / np.maximum(net.structure.neighbours, 1), degree.max())
    return np.array([given.get(pair) or np.append(mean, np.inf)[list(pair)].min() for pair in pairs])


def freed(problem: Problem, layout: Layout, pairs: Sequence[Pair], unit: Float[np.ndarray, "k"], width: int) -> Problem:
    """With the weights of some pairs among the unknowns, padded to ``width``. They start as the graph has them."""
    old = problem.unknowns
    dtype = problem.start.dtype
    free = np.asarray(old.graph.tables[0].edge)[*layout.slot[np.array(pairs, int).reshape(-1, 2)].T]
    x = np.log1p(np.asarray(old.graph.weights)[free] / unit)
    is_free, x, unit = (padded(v.astype(dtype), (width,)) for v in (np.ones(len(free)), x, unit))
    new = Editable(**vars(old) | {"edge_scale": is_free, "free": padded(free, (width,)), "unit": unit})
    before, _, after = np.split(np.asarray(problem.start), [old.edges.start, old.edges.stop])
    return replace(problem, unknowns=new, start=np.concatenate([before, x, after]))


class Trial(NamedTuple):
    """The best fit with some pairs free."""

    weights: dict[Pair, float]
    """Of those, as fitted."""
    mu: Float[np.ndarray, "n"]
    layout: Layout
    problem: Problem
    best: Minimum

    @property
    def errors(self) -> Float[np.ndarray, "k"]:
        """The standard errors of those weights, in their units."""
        own = self.problem.unknowns.edges.start + np.arange(len(self.weights))
        return np.exp(np.asarray(self.best.x)[own]) * np.sqrt(np.diag(self.best.covariance)[own])
