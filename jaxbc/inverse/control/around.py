"""The formula around a guess: three changes that let it survive noise, and none of them an iteration.

1. Q = h^T a + a^T h - h^T G h, with G = W*W and a = W*phi, falls short of the inner products of the harmonic functions
   only by those of the misses W h - phi. So the controls may be smoothed far above the noise.
2. The same Q for the walk of the guess has nearly the same shortfall, and the two are subtracted.
3. Step 5 is weighted by the noise and the shortfall, and solved under a prior around the guess.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxbc.forward.recursion import arrival_table
from jaxbc.inverse.control import formula, paper, refinement
from jaxbc.inverse.control.shrinkage import Equations, Posterior, relative_to, shrink, with_error_bars
from jaxbc.inverse.likelihoods.passages import PassageLikelihood
from jaxbc.inverse.prior import Hypotheses, Prior, vertex_hypotheses
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import Unknowns, log_ratios
from jaxbc.model.estimate import Estimate, Inexact
from jaxbc.model.resolved import is_resolved
from jaxbc.numerics.arrays import Scalar, epsilon, root
from jaxbc.numerics.linalg import dot, inverse_root, solve_positive, with_ridge
from jaxbc.numerics.programs import program


class ErrorModel(NamedTuple):
    """The smoothing of the controls, and the errors that weigh Step 5."""

    smoothing: float = 20.0
    """The ridge on W*W, in units of its noise. Well above 1, Q is linear in the noise. ``experiments/truncation.py``
    shows the error around this."""
    noise_margin: float = 2.0
    """The noise of Q over what independent entries of W*W would give. Its blocks repeat, and so add up in step."""
    shortfall_change: float = 0.15
    """The share of the shortfall by which the true walk's may differ from the guess's."""


ERROR_MODEL = ErrorModel()


def hypotheses(inputs: formula.Inputs, prior: Prior) -> Hypotheses:
    """The prior on theta. Its centre makes the guess."""
    graph = inputs.graph
    return vertex_hypotheses(prior, log_ratios(graph, inputs.known), graph.degree[: graph.sensors] > 0)


def _noise(inputs: formula.Inputs, r: Float[Array, "steps b b"], u: Float[Array, "times b b"]) -> Scalar:
    """Along a row of W*W: that of the counts, or that by which the two directions of the pairs disagree."""
    real = inputs.graph.reached[: len(inputs.known)]
    scale = jnp.sqrt(inputs.known)
    balanced = scale[:, None] * u / scale
    least = root(jnp.sum((balanced - balanced.mT) ** 2) / (4 * real.sum())) + epsilon() ** (2 / 3)
    if inputs.data.is_exact:
        return least
    sampled = formula.sampling_noise(r, inputs.data.walks, real)
    return jnp.maximum(sampled, least / ERROR_MODEL.noise_margin)


def solve(
    inputs: formula.Inputs, prior: Prior, tol: Scalar | None, smoothing: float = ERROR_MODEL.smoothing
) -> tuple[Float[Array, "n"], Equations, Posterior]:
    """mu by slot, the equations that gave it, and its errors."""
    graph = inputs.graph
    known = inputs.known
    data = inputs.data
    b = graph.sensors
    half = (data.steps + 1) // 2
    prior_theta = hypotheses(inputs, prior)
    real = graph.reached[:b]
    r = data.frequencies[: 2 * half - 1]
    guess = jnp.concatenate([known, graph.divisor[b:] * jnp.exp(prior_theta.centre)])
    tables = lax.map(paper.transition_probabilities, jnp.stack([r, arrival_table(graph, guess, len(r), False)])) * real
    noise = _noise(inputs, r, tables[0])
    phi = paper.harmonic_slots(graph)
    ridge = smoothing * noise if tol is None else jnp.maximum(tol, noise)
    delta_phi = -dot(graph.laplacian()[:b], phi) / known[:, None]
    scale = jnp.tile(jnp.sqrt(known), half)[:, None]

    def inner_products(u: Float[Array, "times b b"]) -> tuple[Float[Array, "b b"], Float[Array, "b b"]]:
        u = formula.reversible(u, known, data.walks)
        w_star = scale * paper.constant_response(u, delta_phi, phi[:b])
        h = solve_positive(with_ridge(scale * paper.connecting_operator(u) / scale.T, ridge[None]), w_star)
        return dot(h.T, w_star + ridge * h), dot(h.T, h)

    (measured, modelled), (effort, _) = lax.map(inner_products, tables)
    whole = dot(phi.T * guess, phi)
    # Both errors are near X^(1/2) Z X^(1/2) for a symmetric Z of unit noise, so one b by b matrix whitens all pairs.
    by_noise = ERROR_MODEL.noise_margin * noise / jnp.sqrt(real.sum()) * effort
    error = by_noise + ERROR_MODEL.shortfall_change * (whole - modelled)
    white = inverse_root(with_ridge(error, jnp.where(real, epsilon() ** 0.5 * jnp.diagonal(whole), 1)))
    basis = dot(phi[b:], white.T)
    seen = jnp.sum(dot(basis, dot(white, dot(measured - modelled, white.T))) * basis, 1)
    equations = Equations(guess[b:, None] * dot(basis, basis.T) ** 2 * guess[b:] / 2, guess[b:] * seen / 2)
    mu, posterior = relative_to(graph, guess, shrink(equations, prior_theta, prior, graph.unknown), in_steps=True)
    return mu, equations, posterior


@program("measured", "refine", "smoothing")
def estimate(
    inputs: formula.Inputs,
    lookalikes: Lookalikes,
    prior: Prior,
    tol: Scalar | None,
    measured: bool,
    refine: int,
    smoothing: float = ERROR_MODEL.smoothing,
) -> Estimate:
    """By slot, after ``refine`` steps on the likelihood. ``measured`` says that the stays gave the sensors' mu."""
    graph = inputs.graph
    data = inputs.data
    b = inputs.graph.sensors
    mu, equations, posterior = solve(inputs, prior, tol, smoothing)
    if data.is_exact:  # where the paper's own formula is exact, smoothing could only harm
        plain = formula.solve(inputs, tol).estimate
        mu = jnp.where(plain.resolved, plain.mu, mu)
        vague = jnp.where(plain.resolved[b:], epsilon() ** (1 / 3), 1)
        posterior = posterior._replace(
            rows=posterior.rows * vague, reference_variance=posterior.reference_variance * vague**2
        )
    unresolvable: Bool[Array, "m"] | bool = False
    if refine:
        # Scoring is local, and cannot tell which of two lookalikes has which value unless the formula did.
        is_alone = lookalikes.size == 1
        unresolvable = ~is_alone & ~is_resolved(posterior.reference_variance, posterior.reference_spread, data.is_exact)
        unknowns = Unknowns(graph, inputs.known)
        likelihood = PassageLikelihood.of(data, graph.slots, False)
        theta_prior = hypotheses(inputs, prior)
        mu, equations, posterior = refinement.refine(unknowns, likelihood, mu, posterior, theta_prior, prior, refine)
    stay = inputs.known / jnp.where(graph.degree[:b] > 0, graph.degree[:b], inputs.known)
    variance = (measured and not data.is_exact) * (stay - 1) / jnp.maximum(jnp.diagonal(data.walks), 1)
    fields = {
        "iterations": jnp.array(refine),
        "_inexact": Inexact(jnp.zeros(()), jnp.ones(()), jnp.array(False), jnp.array(measured)),
    }
    return with_error_bars(
        graph,
        mu,
        equations,
        posterior,
        variance,
        inputs.final_status(),
        in_steps=True,
        exact=data.is_exact,
        unresolvable=unresolvable,
        **fields,
    )
