"""Rivals: other minima that fit about as well as the best. Intervals must cover them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxbc.inverse.chain import Chain
from jaxbc.inverse.fit.problem import Problem
from jaxbc.inverse.scoring import Point


class Rivalry(NamedTuple):
    """How far behind the best fit a rival may be."""

    margin: float = 3.0
    """A minimum within this much log posterior of the best one has at least a twentieth of its odds."""
    crowded: int = 10
    """Three or more lookalikes have more arrangements than a search tries, and so have the vertices around a single
    sensor. If one that it found comes within so many times the margin, another may well beat the best."""
    per_exact_loss: float = 1e4
    """On exact data a loss is left only by a wrong minimum or by rounded input, so the margin grows by this times
    it."""


RIVALRY = Rivalry()


def margin(problem: Problem, best: Point) -> Float[Array, "n"]:
    """How far behind the best fit a minimum may be, and still be its rival at each slot."""
    is_crowded = jnp.pad(problem.lookalikes.size > 2, (problem.unknowns.graph.sensors, 0))
    is_crowded |= problem.has_lone_sensor
    margins = RIVALRY.margin * jnp.where(is_crowded, RIVALRY.crowded, 1.0)
    if not problem.noise.is_exact:
        return margins
    return margins * (1 + RIVALRY.per_exact_loss * jnp.minimum(best.loss, problem.noise.plausible_loss))


def reported(chain: Chain) -> Float[Array, "2 n"]:
    """What gets an interval: log mu, and the log of each vertex's share of the total."""
    total = jnp.sum(jnp.where(chain.graph.reached | (chain.graph.degree > 0), chain.mu, 0))
    return jnp.log(chain.mu / jnp.stack([jnp.ones_like(total), total])[:, None])


def both_ways(values: Float[Array, "*shape"]) -> Float[Array, "2 *shape"]:
    """The values and their negatives, so that one maximum gives both ends of a range."""
    return jnp.stack([values, -values])


class Rivals(NamedTuple):
    """For each reported value, the furthest rival upwards and, with its sign turned, downwards."""

    extreme: Float[Array, "2 2 n"]
    behind: Float[Array, "2 2 n"]
    """How much worse than the best fit each is."""

    @staticmethod
    def none(size: int) -> "Rivals":
        """Before any restart."""
        return Rivals(jnp.zeros((2, 2, size)), jnp.full((2, 2, size), jnp.inf, float))

    def overtaken(self, lead: Float[Array, "#n"]) -> "Rivals":
        """After the best fit has improved by ``lead``."""
        return self._replace(behind=self.behind + lead)

    def joined(self, values: Float[Array, "2 n"], behind: Float[Array, "#n"], margins: Float[Array, "n"]) -> "Rivals":
        """With one more minimum."""
        signed = both_ways(values)
        is_further = (behind < margins) & ((signed > self.extreme) | ~(self.behind < margins))
        return Rivals(jnp.where(is_further, signed, self.extreme), jnp.where(is_further, behind, self.behind))

    def reach(self, best: Float[Array, "2 n"], margins: Float[Array, "n"]) -> Float[Array, "2 2 n"]:
        """How far the rivals lie above the best values, and how far below."""
        return jnp.where(self.behind < margins, jnp.maximum(self.extreme - both_ways(best), 0), 0)
