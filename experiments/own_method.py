"""A user's method in a sweep: its ``ms_per_draw`` over its time under ``jaxbc.batch``, and batches of solves that end.

Each network of the suite has three random sets of sensors. A sweep with ``sensors=`` is held against their mean time.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from common import fastest, from_manual, show
from suite import STEPS, SUITE, WALKS, geometric_mean, random_batch

import jaxbc

SETS = 3
TURNS = 3
SCALE = 8
"""So many times the draws that time a fit."""
ridge = from_manual("own-methods.md", 1)["ridge"]


def descent(net, mu_observed, data):
    """Five steps down the squared error, through the forward model."""

    def mu_of(z):
        return (net.degree * (1 + z**2)).at[net.observed].set(mu_observed)

    def loss(z):
        return jnp.sum((jaxbc.first_passage(net, mu_of(z), data.steps) - data.frequencies) ** 2)

    return mu_of(jax.lax.fori_loop(0, 5, lambda _, z: z - jax.grad(loss)(z), jnp.full(len(net.labels), 0.7)))


def ratios(function, name):
    """With each set of sensors, and then with random ones. The fastest of some turns counts on either side."""
    draws = SCALE * SUITE[name].draws
    sweep = partial(jaxbc.sweep, draws=draws, steps=STEPS, walks=WALKS, progress=False)
    copies = dict.fromkeys(range(TURNS), function)
    swept, batched = [], []
    for sensor_set in range(SETS):
        nets, mu, data = random_batch(name, sensor_set, scale=SCALE)
        net = nets.with_weights(np.ones(len(nets.edges)))
        call = partial(jaxbc.batch(function), nets, mu[:, net.observed], data)
        swept.append(sweep(net, methods=copies).summary["ms_per_draw"].min())
        batched.append(1e3 * fastest(call, turns=TURNS)[0].wall / draws)
    anywhere = sweep(net, sensors=len(net.observed), methods=copies).summary["ms_per_draw"].min()
    return np.divide(swept, batched), anywhere / np.mean(batched), np.mean(batched)


def solves_that_end(calls=200):
    """Under ``jit(vmap(...))`` the first few of these calls hang the process."""
    batched = jaxbc.batch(lambda a: [jnp.linalg.solve(a.T @ a + x * jnp.eye(27), a[0]) for x in (0.1, 0.01, 0.001)])
    matrices = np.random.default_rng(0).normal(size=(4000, 27, 27))
    ended = sum(np.isfinite(batched(matrices)).all() for _ in range(calls))
    print(f"{ended} of {calls} calls ended")


if __name__ == "__main__":
    solves_that_end()
    for function in (ridge, descent):
        rows = []
        for name in SUITE:
            own, anywhere, ms = ratios(function, name)
            rows.append({"network": name, "ms": ms, **dict(enumerate(own)), "sensors=": anywhere})
        table = show(f"own_method_{function.__name__}", rows)
        for label, columns in {"own sensors": range(SETS), "sensors=": ["sensors="]}.items():
            found = table[list(columns)].to_numpy()
            print(f"{label}: {geometric_mean(found):.2f}, from {found.min():.2f} to {found.max():.2f}")
