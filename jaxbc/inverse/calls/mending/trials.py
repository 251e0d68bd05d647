"""Fits in which the weights of a few pairs are free, whether or not an edge joins them.

On one network they all have the same shapes, and so share their programs.
"""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxbc.basics.structure import Structure
from jaxbc.forward.layout import Graph, Layout, Table, padded_hidden, padded_size
from jaxbc.inverse.calls import door
from jaxbc.inverse.likelihoods.base import Chain
from jaxbc.inverse.methods import LikelihoodFit, Options
from jaxbc.inverse.stages.descent import Dense
from jaxbc.inverse.stages.problem import Problem
from jaxbc.inverse.stages.restarts import Minima, restart
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.model import Network, Status
from jaxbc.model.network import host_degree
from jaxbc.numerics.arrays import padded, pytree
from jaxbc.numerics.programs import program

Pair = tuple[int, int]
"""Two vertices, the lesser first. The index n stands for a vertex that the network lacks."""
ByPair = dict[Pair, float]
MOST_FREE = 8
"""The search may free more pairs than it keeps, as a later edit can make earlier ones needless."""

_minima = program()(restart)  # as one program, which halves the time of a small fit
_chain = program(bookkeeping=True)(lambda best, problem: best.chain(problem))


@pytree
class Editable(Unknowns):
    """x = log(1 + w / unit) at the ``free`` edges. As with theta, steps are straight in w, and x = 0 is a bound."""

    free: Int[Array, "k"] = field(kw_only=True)
    unit: Float[Array, "k"] = field(kw_only=True)
    only_ratios = False  # the other weights fix the unit

    def floor(self) -> Float[Array, "p"]:
        return jnp.where(self.active() & self.join(False, False, True), 0, super().floor())

    def walk(self, x: Float[Array, "p"]) -> Chain:
        change = self.active()[self.edges] * (self.unit * jnp.expm1(x[self.edges]) - self.graph.weights[self.free])
        graph = self.graph.with_weights(self.graph.weights.at[self.free].add(change))
        mu = graph.divisor * jnp.exp(x[: self.hidden.stop])
        return Chain(graph, mu, 0, True, self.free, self.unit * jnp.exp(x[self.edges]))


def weights_of(net: Network) -> ByPair:
    """In the order of the edges."""
    return dict(zip(map(tuple, np.sort(net.edges).tolist()), np.asarray(net.weights).tolist(), strict=True))


def units(net: Network, pairs: Sequence[Pair]) -> Float[np.ndarray, "k"]:
    """The given weight of each pair or, if it has none, the lesser of the mean weights at its two ends."""
    given = weights_of(net)
    degree = np.append(host_degree(net), 0)
    mean = np.where(degree > 0, degree / np.append(net.structure.neighbours, 0).clip(1), degree.max())
    return np.array([given.get(pair) or mean[list(pair)].min() for pair in pairs])


def edited(net: Network, changes: ByPair, dropped: Sequence[Pair] = ()) -> Network:
    """The network with other weights at some pairs, and without some edges. New edges come last."""
    weights = {pair: w for pair, w in (weights_of(net) | changes).items() if pair not in dropped}
    ends = np.array(list(weights), int).reshape(-1, 2)
    labels = net.labels + (None,) * int(ends.max(initial=0) == len(net.labels))
    structure = Structure(labels, ends, net.structure.observed, True) if changes or dropped else net.structure
    return Network(jax.device_put(np.array(list(weights.values()), net.weights.dtype)), structure)


def _completed(graph: Graph, edges: int) -> Graph:
    """A padded graph of so many ``edges``, whose idle ones now join all the other pairs of slots, with the weight 0."""
    table = np.array(graph.tables[0].edge)
    absent = np.argwhere(np.triu(table == len(graph.ends), 1)).astype(np.int32)
    table[*absent.T] = table[*absent.T[::-1]] = edges + np.arange(len(absent))
    return replace(graph, ends=np.concatenate([graph.ends[:edges], absent]), tables=(Table(table, None),))


def freed(problem: Problem, layout: Layout, pairs: Sequence[Pair], given: Network, width: int) -> Problem:
    """With the weights of some pairs among the unknowns, padded to ``width``. They start as the graph has them."""
    old = problem.unknowns
    free = np.asarray(old.graph.tables[0].edge)[*layout.slot[np.array(pairs, int).reshape(-1, 2)].T]
    unit = units(given, pairs)
    columns = np.array([np.ones(len(free)), np.log1p(np.asarray(old.graph.weights)[free] / unit), unit])
    is_free, x, unit = padded(columns.astype(problem.start.dtype), (3, width))
    new = Editable(**vars(old) | {"edge_scale": is_free, "free": padded(free, (width,)), "unit": unit})
    before, _, after = np.split(np.asarray(problem.start), [old.edges.start, old.edges.stop])
    return replace(problem, unknowns=new, start=np.concatenate([before, x, after]))  # type: ignore[arg-type]


class Trial(NamedTuple):
    """The best fit with some pairs free: their weights, the standard errors of those, and mu."""

    weights: ByPair
    errors: ByPair
    mu: Float[Any, "n"]
    layout: Layout
    problem: Problem
    found: Minima


def fit(request: door.Request, options: Options, weights: ByPair, mu: Any, dropped: Sequence[Pair] = ()) -> Trial:
    """From these ``weights`` of the free pairs, and from ``mu`` unless that is None."""
    given = request.net
    request = replace(request, net=edited(given, weights, dropped), start=mu)
    b, m = len(given.observed), len(given.hidden)
    b, m = (padded_size(b), padded_hidden(m)) if b + m < 128 else (b, m)  # beyond, padding costs more than compiling
    layout = Layout.shared(request.net.structure, b, m + 1, fitted_edges=False)  # with a slot for a missing vertex
    packed = door.pack(layout, request, np.int32(Status.OK))  # type: ignore[arg-type]
    method = LikelihoodFit.of(request.extent(options), layout, request.dtype, wants_formula=False)
    problem = method.problem(packed._replace(graph=_completed(packed.graph, len(request.net.edges))))
    problem = freed(problem, layout, list(weights), given, MOST_FREE)
    found = _minima(problem, Dense.blank(len(problem.start), request.dtype), method.policy)
    chain = jax.device_get(_chain(found.best, problem.without_data()))
    fitted = chain.graph.weights[chain.chosen].clip(0)
    errors = chain.units * np.sqrt(np.diag(found.best.covariance)[problem.unknowns.edges])
    fitted, errors = (dict(zip(weights, values.tolist(), strict=False)) for values in (fitted, errors))
    return Trial(fitted, errors, layout.unpack(chain.mu), layout, problem, found)
