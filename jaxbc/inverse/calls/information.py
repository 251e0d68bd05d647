"""The likelihood, the Fisher information and the Cramér-Rao bound: as users call them, and then by slot."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float, Int, Real

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.errors import InputError
from jaxbc.forward.layout import Graph, Layout, Slots
from jaxbc.forward.passage import require_walk
from jaxbc.inverse.calls.door import require_data
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.likelihoods.base import Block, Chain, Likelihood
from jaxbc.inverse.unknowns import Unknowns, point_and_fisher, theta_at
from jaxbc.model import Network, Passages, Sightings
from jaxbc.model.arrays import PerVertex, real_array
from jaxbc.model.validation import Data, check_walk, model_status, nan_unless_ok, require_mu, require_network
from jaxbc.numerics.arrays import Scalar, concrete, epsilon, on_host, root, select
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.linalg import dot, truncated_solve
from jaxbc.numerics.programs import program, run

Walks = Real[Array | np.ndarray, "#b #b"] | Real[Array | np.ndarray, ""] | float
STIRLING_FROM = 20.0
"""From this count on, three terms of Stirling's series are right to 1e-12."""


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
    return run(_fisher_information, net, values, counts, check=check_walk, steps=steps)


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
    return run(_cramer_rao, net, values, counts, check=check_walk, steps=steps)


def _require(
    net: Network, mu: PerVertex, steps: int, walks: Walks
) -> tuple[Float[Array, "n"], Float[Array, "..."], int]:
    values, steps = require_walk(net, mu, steps)
    counts = real_array("walks", walks)
    b = len(net.observed)
    if (
        counts.shape not in ((), (b, b))
        or concrete(counts)
        and not np.all(np.isfinite(counts) & (on_host(counts) >= 0))
    ):
        raise InputError(f"walks must be a number or have shape {(b, b)}, and be finite and not negative")
    require_memory(net.structure, steps)
    return values, counts, steps


def _information(
    layout: Layout, net: Network, mu: Float[Array, "n"], walks: Array, status: Int[Array, ""], steps: int
) -> Float[Array, "m m"]:
    by_pair = layout.pairs(on_host(walks) + np.zeros((len(net.observed),) * 2, walks.dtype))
    return fisher_matrix(layout.graph(net.weights), layout.pack(mu, 1), by_pair, status, steps)


def _fisher_information(
    net: Network, mu: Float[Array, "n"], walks: Array, status: Int[Array, ""], steps: int
) -> Float[Array, "hidden hidden"]:
    layout = Layout.of(net)
    logarithmic = on_host(_information(layout, net, mu, walks, status, steps))
    place = layout.slot[net.hidden] - layout.sensors
    hidden = on_host(mu)[net.hidden]
    return logarithmic[place][:, place] / (hidden[:, None] * hidden)


def _cramer_rao(
    net: Network, mu: Float[Array, "n"], walks: Array, status: Int[Array, ""], steps: int
) -> Float[Array, "n"]:
    layout = Layout.of(net)
    return layout.unpack(least_errors(_information(layout, net, mu, walks, status, steps), layout.pack(mu, 1)))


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
    require_data(net, kind)
    kind.require_likelihood()
    return run(_log_likelihood, net, values, data, chunk=None, check=_check_model)


def _check_model(net: Network, mu: Float[Array, "n"], data: Data) -> Int[Array, ""]:
    """The data are left out, so that many data sets under one model share its backward pass."""
    return model_status(net, mu, feasible=kind_of(data).MOTION.is_bounded)


def _log_likelihood(net: Network, mu: Float[Array, "n"], data: Data, status: Int[Array, ""]) -> Scalar:
    layout = Layout.of(net)
    return log_chance(layout.graph(net.weights), layout.pack(mu, 1), kind_of(data).in_slots(layout), status)


def require_memory(structure: Structure, steps: int) -> None:
    """Refuse a Fisher matrix that would take too much."""
    numbers = 6 * len(structure.unknown) ** 2 + 12 * steps * len(structure.observed) * structure.size
    limits.require_memory("the Fisher matrix", numbers, "Use predict, which approximates it.")


def planned(slots: Slots, data: Passages | Sightings, matrix_free: bool) -> Likelihood:
    """An experiment that has its trials and no counts yet."""
    arrivals: Any = kind_of(data).LIKELIHOODS["markov"]
    return replace(arrivals.of(data, slots, matrix_free), is_planned=True)


@program("steps")
def fisher_matrix(
    graph: Graph, mu: Float[Array, "n"], walks: Float[Array, "b b"], status: Int[Array, ""], steps: int
) -> Float[Array, "m m"]:
    """That of log mu at the hidden slots."""
    b = graph.sensors
    mu = nan_unless_ok(status, mu)
    most = jnp.maximum(walks.max(), 1)
    likelihood = planned(graph.slots, Passages(jnp.zeros((steps, b, b)), walks / most), False)
    return most * point_and_fisher(Unknowns(graph, mu[:b]), likelihood, theta_at(graph, mu)[b:])[1]


@program(bookkeeping=True)
def least_errors(fisher: Float[Array, "m m"], mu: Float[Array, "n"]) -> Float[Array, "n"]:
    """The Cramér-Rao bound by slot, from the information about log mu."""
    floor = 8 * epsilon() * jnp.linalg.norm(lax.stop_gradient(fisher))
    covariance, factors = truncated_solve(fisher, jnp.eye(len(fisher)), floor, True)
    flat = dot(factors.right**2, (factors.values <= floor).astype(float)) > epsilon() ** 0.5
    errors = jnp.where(flat, jnp.inf, mu[-len(fisher) :] * root(jnp.diagonal(covariance)))
    return jnp.pad(errors, (len(mu) - len(fisher), 0))


def _log_factorial_rest(count: Float[Array, "*cells"]) -> Float[Array, "*cells"]:
    """log count! - count log count + count. For large counts it comes from Stirling's series, without cancellation."""
    large = jnp.maximum(count, STIRLING_FROM)
    series = jnp.log(2 * np.pi * large) / 2 + 1 / (12 * large) - 1 / (360 * large**3) + 1 / (1260 * large**5)
    small = jnp.minimum(count, STIRLING_FROM)
    exact = gammaln(small + 1) - small * jnp.log(jnp.where(small > 0, small, 1)) + small
    return jnp.where(count < STIRLING_FROM, exact, series)


@program()
def log_chance(graph: Graph, mu: Float[Array, "n"], data: Data, status: Int[Array, ""]) -> Scalar:
    """Bad data give NaN. They count as none meanwhile, so that they put no NaN into a gradient."""
    is_usable = data.is_valid()
    data = select(is_usable, data, jax.tree.map(jnp.zeros_like, data))
    likelihood = kind_of(data).LIKELIHOODS["markov"].of(data, graph.slots, True).smooth().unscaled()
    return jnp.where(is_usable, _multinomials(likelihood, Chain(graph, nan_unless_ok(status, mu), 0, False)), jnp.nan)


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
