"""The random problems of a sweep: the recipe of each draw, and a user's own distribution of weights and mu."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxbc.basics.structure import ArrayInput
from jaxbc.errors import InputError
from jaxbc.model import Network, Passages
from jaxbc.model.arrays import real_array
from jaxbc.model.validation import mu_array, require_mu, require_network
from jaxbc.numerics.arrays import padded
from jaxbc.numerics.parallel import Batched
from jaxbc.numerics.store import jitted
from jaxbc.studies.sweeps import solvers
from jaxbc.studies.sweeps.blame import blaming, no_hidden_errors
from jaxbc.studies.sweeps.entries import function_name
from jaxbc.studies.sweeps.jobs import batch_of
from jaxbc.studies.sweeps.plan import Cell, Plan
from jaxbc.studies.sweeps.sites import Site, equal_rows, stacked
from jaxbc.studies.sweeps.solvers import Case, Recipe

Truths = tuple[Float[np.ndarray, "draws _"], Float[np.ndarray, "draws _"]]
"""Weights and mu, in the network's order."""

LARGEST_PRIME = 2**32 - 5
"""Of those that a key can fold in."""
MOST_AT_ONCE = 256
NUMBERS_AT_ONCE = 2**20
"""A user's ``draw`` makes so many draws in a call, unless their weights are more numbers than this. The call's own
cost then adds about a hundredth of a millisecond to each."""
TRIED = 8
"""Before any work, so many draws are made on each network."""
SAME = 1e-4
"""Two draws that agree within this fraction are the same, as a GPU does not repeat its rounding."""

DRAW = Batched(solvers.draw, for_any_size=True, is_ours=True)


@jitted()
@partial(jax.vmap, in_axes=(None, 0))
def _keys(seed: int, index: Int[Any, ""]) -> Array:
    """The key that mu would else be drawn with, so that nothing else uses it."""
    return solvers.keys(seed, index)[1]


def _one_truth(draw: Callable[..., Any], net: Network, key: Array) -> tuple[Array, Array]:
    found = draw(key, net)
    if not isinstance(found, tuple | list) or len(found) != 2:
        raise InputError(f"it must return the pair (weights, mu), not {type(found).__name__}")
    weights = real_array("weights", found[0])
    if weights.shape != net.weights.shape:
        raise InputError(f"weights must have shape {net.weights.shape}, one per edge, not {weights.shape}")
    return weights, mu_array(net, found[1])


def _own_truths(plan: Plan, index: Int[np.ndarray, "draws"]) -> Truths:
    """By the user's function, for draws of one network.

    It runs under ``vmap`` and without ``jit``, so that networks share the programs of its operations. It always gets as
    many keys, so that no result depends on the chunks. If it cannot be traced, it gets one at a time.
    """
    assert plan.draw is not None
    net = plan.networks[index[0] % len(plan.networks)]
    one = partial(_one_truth, plan.draw, net.with_weights(net.weights))  # in the sweep's precision
    width = int(np.clip(NUMBERS_AT_ONCE // len(net.edges), 1, MOST_AT_ONCE))
    parts = []
    for some in np.split(index, range(width, len(index), width)):
        keys = _keys(plan.seed, np.resize(some, width).astype(np.uint32))
        try:
            with no_hidden_errors():
                drawn = jax.vmap(one)(keys)
            parts.append([np.asarray(x)[: len(some)] for x in drawn])
        except Exception:  # if the cause is not the tracing, a plain call meets it again
            with blaming(f"the draw {function_name(plan.draw)!r}"):
                parts.append([np.array(x) for x in zip(*map(one, list(keys)[: len(some)]), strict=True)])
    weights, mu = map(np.concatenate, zip(*parts, strict=True))
    return weights, mu


def try_own_draw(plan: Plan) -> None:
    """Refuse one that fails on some network, that does not repeat, or that gives no valid walk on any."""
    faults = []
    subject = f"the draw {function_name(plan.draw)!r}"
    tried = np.arange(min(plan.draws, TRIED * len(plan.networks)))
    by_network = equal_rows(tried % len(plan.networks))
    drawn = [_own_truths(plan, index) for index in by_network]
    for first, again in zip(drawn[0], _own_truths(plan, by_network[0]), strict=True):
        if not np.allclose(first, again, SAME, 0, equal_nan=True):
            raise InputError(f"{subject} gave two results for one key; it must take all its random numbers from it")
    for net, (all_weights, all_mu) in zip(plan.networks, drawn, strict=False):
        for weights, mu in zip(all_weights, all_mu, strict=True):
            try:
                require_network(net.with_weights(weights), observed=False)
                require_mu(net.with_weights(weights), mu)
            except InputError as error:
                faults.append(error)
    if len(faults) == len(tried):
        raise InputError(f"{subject} gave no valid walk; in the first, {faults[0]}")


def truths(plan: Plan, index: Int[np.ndarray, "draws"], sites: Site) -> Truths:
    """What the recipes start from, padded as the sites are. Where mu is to be drawn, it is 0."""
    weights = np.array(sites.weights)
    mu = np.zeros(sites.frame.vertex.shape, plan.dtype)
    for whole, given in ((weights, plan.weights), (mu, plan.mu)):
        if given is not None:
            whole[:] = padded(given[index % len(given)], whole.shape)
    for rows in () if plan.draw is None else equal_rows(index % len(plan.networks)):
        for whole, drawn in zip((weights, mu), _own_truths(plan, index[rows]), strict=True):
            whole[rows, : drawn.shape[1]] = drawn
    return weights, mu


def recipes(plan: Plan, index: Int[np.ndarray, "draws"], start: Truths, cell: Cell) -> Recipe:
    """With a row for each draw."""

    def each(value: ArrayInput | float, dtype: np.dtype | type = plan.dtype) -> np.ndarray:
        return np.broadcast_to(np.asarray(value, dtype), (len(index), *np.asarray(value).shape))

    return Recipe(
        seed=each(plan.seed, np.uint32),
        index=index.astype(np.uint32),
        weights=start[0],
        weight_range=each(plan.weight_range),
        weight_error=each(cell.weight_error),
        has_mu=each(plan.mu is not None or plan.draw is not None, bool),
        mu=start[1],
        ratio_range=each(plan.ratio_range),
        walks=each(cell.walks),
        salt=each(0 if cell.is_exact else int(cell.walks) % LARGEST_PRIME, np.uint32),
        steps=cell.steps,
        is_exact=cell.is_exact,
    )


def blank_cases(plan: Plan, sites: Site, steps: int, is_exact: bool) -> Case:
    """With the shapes that the draws will have, for what is traced before there are any."""
    draws, n = sites.frame.vertex.shape
    b = sites.frame.graph.sensors

    def blank(*shape: int, dtype: np.dtype | type = plan.dtype) -> Any:
        return np.broadcast_to(np.zeros((), dtype), (draws, *shape))

    weights = blank(sites.weights.shape[1])
    data = Passages(blank(steps, b, b), blank(b, b), is_exact)
    return Case(weights, blank(b), data, blank(dtype=np.int32), weights, blank(n))


def problem(plan: Plan, draw: int, count: int | None, cell: Cell) -> tuple[Network, Float[Array, "n"], Passages, float]:
    """One draw in the network's order: the network as the methods get it, the true mu, the data and their ``frne``."""
    structure = plan.structure(draw, count)
    index = np.array([draw])
    sites = stacked([Site.of(plan, draw, count)], np.zeros(1, int))
    drawn, _ = DRAW.timed(batch_of(recipes(plan, index, truths(plan, index, sites), cell), sites.frame), 1)
    case, common = jax.tree.map(lambda rows: rows[0], drawn)
    net = Network(real_array("weights", case.weights[: len(structure.edges)]), structure)
    return net, real_array("mu", plan.layout(structure).unpack(case.mu)), jax.device_put(case.data), common["frne"]
