"""The likelihood itself, and how much an experiment can tell: the Fisher information and the Cramér-Rao bound."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Bool, Float, Real

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.errors import InputError
from jaxbc.forward.graph import Graph, Layout, Slots
from jaxbc.forward.passage import require_walk
from jaxbc.inverse.chain import Chain
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.likelihoods.base import Block, Likelihood
from jaxbc.inverse.scoring import point_and_fisher
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.model.arrays import PerVertex, real_array
from jaxbc.model.data import Data
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.validation import is_walk, nan_unless_valid, require_mu, require_network
from jaxbc.numerics.arrays import Scalar, concrete, epsilon, namespace, root, select
from jaxbc.numerics.batching import run
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.linalg import dot, truncated_solve
from jaxbc.numerics.programs import program

Walks = Real[Array | np.ndarray, "#b #b"] | Real[Array | np.ndarray, ""] | float
STIRLING_FROM = 20.0
"""From this count on, three terms of Stirling's series are right to 1e-12."""


def planned(slots: Slots, data: Passages | Sightings, matrix_free: bool) -> Likelihood:
    """An experiment that has its trials and no counts yet."""
    arrivals: Any = kind_of(data).LIKELIHOODS["markov"]
    return replace(arrivals.of(data, slots, matrix_free), is_planned=True)


def at_mu(graph: Graph, mu: Float[Any, "n"]) -> tuple[Unknowns, Float[Any, "m"]]:
    """The hidden theta as the unknowns, and their values at ``mu``, which is by slot."""
    xp = namespace(graph, mu)
    b = graph.sensors
    return Unknowns(graph, mu[:b]), xp.log(mu / xp.where(graph.degree > 0, graph.degree, mu))[b:]


@entry_point
def fisher_information(net: Network, mu: PerVertex, steps: int, walks: Walks) -> Float[Array, "hidden hidden"]:
    """The information about the hidden mu. Its inverse is the Cramér-Rao bound on their covariance.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        steps: The horizon: for how many steps a walk is followed.
        walks: The walks for each ordered pair: a number, or (b, b).

    Returns:
        A matrix with a row and a column for each of `net.hidden`, in the unit of 1 / mu².

    Raises:
        InputError: If concrete input is not valid.

    Examples:
        >>> jaxbc.fisher_information(net, mu, steps=9, walks=1000).shape
        (2, 2)
    """
    values, counts, steps = _require(net, mu, steps, walks)
    return run(_fisher_information, net, values, counts, is_valid=is_walk, steps=steps)


@entry_point
def cramer_rao(net: Network, mu: PerVertex, steps: int, walks: Walks) -> Float[Array, "n"]:
    """The least standard error that an unbiased estimate of each mu can have.

    The bound is local, so it does not see that a symmetry may swap two vertices; `check` does.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        steps: The horizon: for how many steps a walk is followed.
        walks: The walks for each ordered pair: a number, or (b, b).

    Returns:
        Standard errors in the unit of mu, (n,): 0 if observed, and infinite where the data cannot determine mu.

    Raises:
        InputError: If concrete input is not valid.

    Examples:
        >>> bool(jaxbc.cramer_rao(net, mu, steps=9, walks=10**6).max() < 0.1)
        True
    """
    values, counts, steps = _require(net, mu, steps, walks)
    return run(_cramer_rao, net, values, counts, is_valid=is_walk, steps=steps)


def _require(net: Network, mu: Any, steps: int, walks: Any) -> tuple[Float[Array, "n"], Float[Array, "..."], int]:
    mu, steps = require_walk(net, mu, steps)
    walks = real_array("walks", walks)
    b = len(net.observed)
    if walks.shape not in ((), (b, b)) or concrete(walks) and not np.all(np.isfinite(walks) & (np.asarray(walks) >= 0)):
        raise InputError(f"walks must be a number or have shape {(b, b)}, and be finite and not negative")
    require_memory(net.structure, steps)
    return mu, walks, steps


def require_memory(structure: Structure, steps: int) -> None:
    """Refuse a Fisher matrix that would take too much."""
    numbers = 6 * len(structure.unknown) ** 2 + 12 * steps * len(structure.observed) * structure.size
    limits.require_memory("the Fisher matrix", numbers, "Use predict, which approximates it.")


def slot_information(graph: Graph, mu: Float[Any, "n"], walks: Float[Any, "b b"], steps: int) -> Float[Any, "m m"]:
    """The Fisher matrix of log mu at the hidden slots."""
    xp = namespace(graph, mu, walks)
    most = xp.maximum(walks.max(), 1)
    data = Passages(xp.zeros((steps, *walks.shape), mu.dtype), walks / most)
    unknowns, theta = at_mu(graph, mu)
    return most * xp.asarray(point_and_fisher(unknowns, planned(graph.slots, data, False), theta)[1])


def _information(net: Network, mu: Float[Any, "n"], walks: Any, steps: int) -> tuple[Layout, Float[Any, "m m"]]:
    layout = Layout.of(net)
    by_pair = namespace(walks).broadcast_to(walks, (len(net.observed),) * 2)
    by_slot = layout.pack(nan_unless_valid(net, mu), 1)
    return layout, slot_information(layout.graph(net.weights), by_slot, by_pair, steps)


def _fisher_information(net: Network, mu: Float[Any, "n"], walks: Any, steps: int) -> Float[Any, "hidden hidden"]:
    layout, logarithmic = _information(net, mu, walks, steps)
    place = layout.slot[net.hidden] - layout.sensors
    hidden = namespace(mu).asarray(mu)[net.hidden]
    return logarithmic[place][:, place] / (hidden[:, None] * hidden)


def _cramer_rao(net: Network, mu: Float[Any, "n"], walks: Any, steps: int) -> Float[Any, "n"]:
    layout, logarithmic = _information(net, mu, walks, steps)
    return layout.unpack(least_errors(logarithmic, layout.pack(mu, 1)))


@program(bookkeeping=True)
def least_errors(fisher: Float[Array, "m m"], mu: Float[Array, "n"]) -> Float[Array, "n"]:
    """The Cramér-Rao bound by slot, from the information about log mu."""
    floor = 8 * epsilon() * jnp.linalg.norm(lax.stop_gradient(fisher))
    covariance, factors = truncated_solve(fisher, jnp.eye(len(fisher)), floor, True)
    flat = dot(factors.right**2, (factors.values <= floor).astype(float)) > epsilon() ** 0.5
    errors = jnp.where(flat, jnp.inf, mu[-len(fisher) :] * root(jnp.diagonal(covariance)))
    return jnp.pad(errors, (len(mu) - len(fisher), 0))


@entry_point
def log_likelihood(net: Network, mu: PerVertex, data: Data) -> Scalar:
    """The log of the chance of the data, differentiable in `mu` and in `net.weights`.

    Args:
        net: The network, with its n vertices, of which b are observed.
        mu: The centrality of every vertex, (n,), in the unit of the weights. It is at least the degree.
        data: Histograms or a log. Exact data count as one walk a pair. For `Visits` it is the chance of their
            histograms, if stays are exponential.

    Returns:
        A number, in nats. It is minus infinity for data that cannot happen, and for traced mu below the degree, so that
        a sampler steps back.

    Raises:
        InputError: If concrete input is not valid.

    Examples:
        >>> bool(jaxbc.log_likelihood(net, mu, data) > jaxbc.log_likelihood(net, 1.1 * mu, data))
        True
    """
    require_network(net)
    kind = kind_of(data)
    values = require_mu(net, mu, feasible=kind.MOTION.is_bounded)
    kind.require_matching(net)
    kind.require_likelihood()
    return run(_log_likelihood, net, values, data, chunk=None, is_valid=_has_likelihood)


def _has_likelihood(net: Network, mu: Float[Array, "n"], data: Data) -> Bool[Array, ""]:
    """The data are left out, so that many data sets under one model share its backward pass."""
    return is_walk(net, mu, feasible=kind_of(data).MOTION.is_bounded)


def _log_likelihood(net: Network, mu: Float[Any, "n"], data: Data) -> Scalar:
    kind = kind_of(data)
    is_usable = concrete(data) or data.is_valid()
    if not concrete(data):  # bad data count as none, so that they put no NaN into a gradient
        data = select(is_usable, data, jax.tree.map(jnp.zeros_like, data))
    layout = Layout.of(net)
    likelihood = kind.LIKELIHOODS["markov"].of(data, layout, True).smooth().unscaled()
    usable = nan_unless_valid(net, mu, feasible=kind.MOTION.is_bounded)
    value = _multinomials(likelihood, Chain(layout.graph(net.weights), layout.pack(usable, 1), 0, False))
    return value if concrete(value) else jnp.where(is_usable, value, jnp.nan)


def _log_factorial_rest(count: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """log count! - count log count + count. For large counts it comes from Stirling's series, without cancellation."""
    large = jnp.maximum(count, STIRLING_FROM)
    series = jnp.log(2 * np.pi * large) / 2 + 1 / (12 * large) - 1 / (360 * large**3) + 1 / (1260 * large**5)
    small = jnp.minimum(count, STIRLING_FROM)
    exact = gammaln(small + 1) - small * jnp.log(jnp.where(small > 0, small, 1)) + small
    return jnp.where(count < STIRLING_FROM, exact, series)


@program()
def _multinomials(likelihood: Likelihood, chain: Chain) -> Scalar:
    """The log of N! prod p^c / c!, as the sum of c log(N p / c) + c - N p and of what Stirling's formula leaves.

    Each term is then of order 1, where c log p and log c! would cancel to more digits than float32 has.
    """

    def add(likelihood: Any, chain: Chain, total: Scalar, block: Block) -> Scalar:
        chance = likelihood.predict(chain, block)
        counts, trials = likelihood.data(block)
        is_possible = chance > 0
        expected = trials * jnp.where(is_possible, chance, 0)
        is_finite = is_possible & (counts > 0)
        divisor = jnp.where(is_finite, counts, 1)
        excess = jnp.where(is_finite, expected - counts, 0) / divisor
        log_ratio = jnp.where(
            excess > -0.5, jnp.log1p(jnp.maximum(excess, -0.5)), jnp.log(jnp.where(is_finite, expected, 1) / divisor)
        )
        by_chance = jnp.where(is_finite, counts * (log_ratio - excess), jnp.where(counts > 0, -jnp.inf, -expected))
        share = counts / jnp.where(trials > 0, trials, 1)
        return total + jnp.sum(by_chance + share * _log_factorial_rest(trials) - _log_factorial_rest(counts))

    return likelihood.summed(jax.checkpoint(add) if likelihood.blocks > 1 else add, chain, jnp.zeros(()))
