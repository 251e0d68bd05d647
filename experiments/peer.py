"""The fit that a JAX user could assemble from optimistix: Levenberg-Marquardt on the same histograms, with a prior."""

import jax.numpy as jnp
import lineax
import optimistix
from jax import lax

PRIOR_SPREAD = 0.25
"""Of log(mu / deg), whose true values lie in (0.1, 0.7)."""
SOLVER = optimistix.LevenbergMarquardt(rtol=1e-2, atol=1e-2, linear_solver=lineax.Normal(lineax.Cholesky()))


def anscombe(counts):
    """Counts on a scale on which their noise is 1."""
    return 2 * jnp.sqrt(jnp.maximum(counts, 0) + 3 / 8)


def with_rest(table, total):
    return jnp.concatenate([table, (total - table.sum(0))[None]])


def fit(net, known, data):
    """mu at every vertex."""
    order = jnp.concatenate([net.observed, net.hidden])
    b = len(known)
    w = net.to_dense()[order][:, order]
    degree = w.sum(1)
    laplacian = jnp.diag(degree) - w
    targets = jnp.eye(len(w), b)
    seen = anscombe(with_rest(data.counts, data.walks))
    guess = jnp.full(len(w) - b, jnp.mean(jnp.log(known / degree[:b])))

    def mu_of(log_ratio):
        return jnp.concatenate([known, degree[b:] * jnp.exp(log_ratio)])

    def residuals(log_ratio, _):
        transition = jnp.eye(len(w)) - laplacian / mu_of(log_ratio)[:, None]

        def advance(waiting, _):
            chances = transition @ waiting
            return chances * (1 - targets), chances[:b]

        _, passages = lax.scan(advance, targets, length=data.steps)
        gaps = anscombe(data.walks * with_rest(passages, 1)) - seen
        return jnp.append(gaps, (log_ratio - guess) / PRIOR_SPREAD)

    solution = optimistix.least_squares(residuals, SOLVER, guess, max_steps=100, throw=False)
    return mu_of(solution.value)[jnp.argsort(order)]


def fit_batch(nets, known, data):
    """A loop, since on a CPU ``vmap`` would be several times slower."""
    return lax.map(lambda problem: fit(*problem), (nets, known, data))
