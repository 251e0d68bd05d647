"""Minima that fit about as well as the best. Intervals must cover them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxbc.inverse.fit.chain import Chain
from jaxbc.inverse.fit.problem import Point, Problem

RIVAL = 3.0
"""A minimum within this much log posterior of the best one has at least a twentieth of its odds."""
CROWDED = 10
"""Three or more lookalikes have more arrangements than a search tries. If one that it found comes within so many times
that margin, another may well beat the best."""
UNFINISHED = 1e4
"""On exact data a loss is left only by a wrong minimum or by rounded input, so the margin grows by this times it."""


def margin(problem: Problem, best: Point) -> Float[Array, "#n"]:
    """How far behind the best fit a minimum may be, and still be its rival."""
    by_loss = 1 + UNFINISHED * jnp.minimum(best.loss, problem.noise.plausible_loss) if problem.noise.is_exact else 1
    return RIVAL * by_loss * jnp.where(problem.lookalikes.size() > 2, CROWDED, 1.0)


def reported(chain: Chain) -> Float[Array, "2 n"]:
    """What gets an interval: log mu, and the log of each vertex's share of the total."""
    total = jnp.sum(jnp.where(chain.graph.reached | (chain.graph.degree > 0), chain.mu, 0))
    return jnp.log(chain.mu / jnp.stack([jnp.ones_like(total), total])[:, None])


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

    def joined(self, values: Float[Array, "2 n"], behind: Float[Array, "#n"], most: Float[Array, "#n"]) -> "Rivals":
        """With one more minimum. ``most`` is the ``margin``."""
        signed = jnp.stack([values, -values])
        further = (behind < most) & ((signed > self.extreme) | ~(self.behind < most))
        return Rivals(jnp.where(further, signed, self.extreme), jnp.where(further, behind, self.behind))

    def range(
        self, best: Float[Array, "2 n"], variance: Float[Array, "2 n"], most: Float[Array, "#n"]
    ) -> Float[Array, "2 2 n"]:
        """The greatest values and, with their sign turned, the least. Within a standard error there is no rival."""
        signed = jnp.stack([best, -best])
        counts = (self.behind < most) & (self.extreme > signed) & ((self.extreme - signed) ** 2 > variance)
        return jnp.where(counts, self.extreme, signed)
