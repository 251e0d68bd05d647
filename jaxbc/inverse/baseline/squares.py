"""The sum that least squares minimises: (r(mu) - frequencies)^2 over the steps of the measured pairs."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxbc.forward.graph import Graph
from jaxbc.forward.recursion import arrival_table
from jaxbc.inverse.likelihoods.base import Block, Cells, Terms, square_terms
from jaxbc.inverse.likelihoods.circle import Circle
from jaxbc.inverse.likelihoods.passages import PassageLikelihood
from jaxbc.inverse.unknowns import Unknowns
from jaxbc.model.passages import Passages
from jaxbc.numerics.arrays import Flag, Scalar


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class SquareCells(PassageLikelihood):
    """The sum as a likelihood, whose Fisher matrix is the Gauss-Newton matrix J' J."""

    weighs_by_noise: Flag | bool = field(default=False)
    """If true, the matrix is J' diag(r / walks) J in its place, which bounds the covariance of the gradient."""

    def terms(self, cells: Cells, block: Block) -> Terms:
        counts, trials = self.data(block)
        is_arrival = (np.arange(len(cells)) < len(cells) - 1)[:, None, None]
        return square_terms(cells, counts / jnp.where(trials > 0, trials, 1), ((trials > 0) & is_arrival).astype(float))

    def weight(self, points: Circle, chance: Cells, trials: Array) -> Cells:
        """A bin of k steps stands for k cells, each with a k-th of its chance and slope."""
        per_step = np.append(1 / points.membership.sum(1), 0).astype(chance.dtype)[:, None, None]
        noise = (chance * per_step + 1 / jnp.maximum(trials, 1)) / jnp.maximum(trials, 1)
        return (trials > 0) * per_step * jnp.where(self.weighs_by_noise, noise, 1)


class Squares(NamedTuple):
    """The sum, as a function of theta = log(mu / deg) at the hidden slots."""

    unknowns: Unknowns
    data: Passages
    cells: SquareCells | None
    """None if the Gauss-Newton matrix would cost too much."""

    @staticmethod
    def of(graph: Graph, known: Float[Array, "b"], data: Passages, is_large: bool) -> "Squares":
        """For data in the graph's slots."""
        return Squares(Unknowns(graph, known), data, None if is_large else SquareCells.of(data, graph.slots, False))

    def loss(self, theta: Float[Array, "m"]) -> Scalar:
        """With derivatives of every order, in the problem too."""
        chain = self.unknowns.chain(theta)
        residual = arrival_table(chain.graph, chain.mu, self.data.steps, False) - self.data.frequencies
        return jnp.sum(jnp.where(self.data.walks > 0, residual, 0) ** 2)
