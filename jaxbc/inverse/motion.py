"""How the walk moves: in steps or in clock time. This decides the bound on mu and the prior on theta."""

from dataclasses import dataclass
from types import ModuleType
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxbc.forward.graph import Graph
from jaxbc.inverse.prior import Hypotheses, Prior, stay_hypotheses, vertex_hypotheses
from jaxbc.model.totals import Totals
from jaxbc.numerics.arrays import Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Steps:
    """A walk steps from x to y with the chance w_xy / mu_x. A stay lasts at least a step, so mu >= deg."""

    is_bounded: ClassVar[bool] = True

    def hypotheses(self, prior: Prior, sensor_theta: Float[Array, "b"], is_linked: Bool[Array, "b"]) -> Hypotheses:
        """The priors on theta at the hidden vertices, which resemble the sensors."""
        return vertex_hypotheses(prior, sensor_theta, is_linked)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Clock:
    """A walk moves from x to y at the rate w_xy / mu_x. A stay has no least length."""

    log_hidden_stay: Scalar
    is_bounded: ClassVar[bool] = False

    @staticmethod
    def of(graph: Graph, totals: Totals, xp: ModuleType = jnp) -> "Clock":
        """The mean hidden stay is the hidden time over the number of moves that the weights put there."""
        b = graph.sensors
        excursions = totals.number[:, :-1].sum()
        hidden_time = totals.time[:, :-1].sum()
        hidden_moves = excursions * xp.sum(graph.degree[b:] * graph.unknown) / graph.degree[:b].sum()
        hidden_stay = hidden_time / xp.where(hidden_moves > 0, hidden_moves, 1)
        sensor_stay = totals.time[:, -1].sum() / excursions
        return Clock(xp.log(xp.where(hidden_time * hidden_moves > 0, hidden_stay, sensor_stay)))

    def hypotheses(self, prior: Prior, sensor_theta: Float[Array, "b"], is_linked: Bool[Array, "b"]) -> Hypotheses:
        """The priors on theta at the hidden vertices. A sensor's stay depends on its range, so it says nothing."""
        return stay_hypotheses(prior, self.log_hidden_stay)


Motion = Steps | Clock
