"""The posterior variances around the best fit. A strategy names the function that suits its curvature."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxbc.inverse.fit import rivals
from jaxbc.inverse.fit.best import Best
from jaxbc.inverse.fit.problem import Problem, variances
from jaxbc.inverse.prior import reference_spread
from jaxbc.numerics.arrays import Scalar, root
from jaxbc.numerics.linalg import dot
from jaxbc.numerics.programs import program
from jaxbc.numerics.rules import differentiated_as


class Errors(NamedTuple):
    """Of the reported values: log mu, and the log of the share."""

    variance: Float[Array, "2 n"]
    reference_variance: Float[Array, "2 n"]
    """Under a prior with the reference spread, which the verdicts go by."""
    of_unknowns: Float[Array, "p"] | None
    """The variance of x, if the fit is to be checked anew with it."""
    rows: Float[Array, "k n"] | None
    """A root of the covariance of log mu."""


def _errors(problem: Problem, best: Best) -> Errors:
    """Posterior variances under two priors: that for error bars, and that with the reference spread.

    The first has two further errors. The estimate was made under the learnt precision P0, and under P it would move
    by C (P - P0) (x - centre). And an error e in a group's centre moves it by C P e.
    """
    unknowns = problem.unknowns
    learnt = best.objective
    vertices, edges, _ = learnt.hyperparameters
    chain = best.chain(problem)
    share = jnp.exp(rivals.reported(chain)[1]) * (chain.graph.degree > 0)
    covariances = best.curvature.covariances(problem, best.error_point(problem), best.dispersion)
    away = unknowns.active() * (best.x - learnt.centre)
    centre_errors = [unknowns.join(0.0, root(vertices.centre_variance), 0.0)]
    if edges is not None:
        centre_errors.append(unknowns.join(0.0, 0.0, root(edges.centre_variance)))

    def under(prior: tuple[Scalar, Array]) -> tuple[Array, Array, Array]:
        spread, adds_errors = prior
        precision = problem.objective(learnt.hyperparameters, spread).precision
        covariance = covariances(precision)
        pulls = jnp.stack([(precision - learnt.precision) * away, *(precision * error for error in centre_errors)])
        rows = jnp.concatenate([covariance.rows, adds_errors * jax.vmap(covariance.times)(pulls)])
        by_mu = unknowns.push(chain, rows)
        by_share = by_mu - dot(by_mu, share)[:, None]
        variance = jnp.stack([jnp.sum(by_mu**2, 0), jnp.sum(by_share**2, 0)])
        return variance, jnp.sum(rows**2, 0), by_mu

    spreads = jnp.stack([vertices.error_spread, reference_spread(problem.prior, vertices)])
    variance, of_unknowns, rows = lax.map(under, (spreads, jnp.array([True, False])))
    return Errors(variance[0], variance[1], of_unknowns[0], rows[0])


@jax.checkpoint  # which spares their memory to a gradient that does not need them
def _smooth_errors(problem: Problem, best: Best) -> Errors:
    return _errors(problem.smooth(), best)._replace(rows=None)


@jax.jit
@differentiated_as(_smooth_errors)
def from_finer_sketch(problem: Problem, best: Best) -> Errors:
    """Its rows are too rough for a covariance."""
    return _errors(problem, best)._replace(rows=None)


@program(bookkeeping=True)
def _by_matrix(problem: Problem, best: Best) -> Errors:
    errors = _errors(problem, best)
    return errors if problem.noise.is_exact else errors._replace(of_unknowns=None)


def from_fisher_matrix(problem: Problem, best: Best) -> Errors:
    """From the matrix that the fit holds. The search's check stands, unless it was stricter for exact data."""
    return _by_matrix(problem.without_data(), best)


@program(bookkeeping=True)
def unknown(problem: Problem, best: Best) -> Errors:
    """For a sketched fit without error bars, which then calls no vertex resolved."""
    shape = 2, len(problem.unknowns.graph.reached)
    return Errors(jnp.zeros(shape), jnp.full(shape, jnp.inf), variances(best.covariance), None)
