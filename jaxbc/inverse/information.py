"""By slot: the likelihood itself, the Fisher information of an experiment, and the Cramér-Rao bound."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln
from jaxtyping import Float, Int

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.forward.graph import Graph, Slots
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.likelihoods.base import Block, Chain, Likelihood
from jaxbc.inverse.unknowns import Unknowns, point_and_fisher, theta_at
from jaxbc.model.data import Data
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.validation import nan_unless_ok
from jaxbc.numerics.arrays import Scalar, epsilon, root, select
from jaxbc.numerics.linalg import dot, truncated_solve
from jaxbc.numerics.programs import program

STIRLING_FROM = 20.0
"""From this count on, three terms of Stirling's series are right to 1e-12."""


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
