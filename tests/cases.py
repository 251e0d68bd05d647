"""Problems that several tests share. Tests on the same graph and horizon share their compiled code."""

from contextlib import contextmanager

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc.inverse.calls.door import pack
from jaxbc.inverse.methods import LikelihoodFit
from jaxbc.numerics import parallel, store

STEPS = 17
DEVICES = min(jax.device_count(), 2)
"""Those of a mesh."""
two_devices = pytest.mark.skipif(DEVICES < 2, reason="it needs two devices")


def grid(rows=3, columns=3, observed=(0, 1, 2)):
    return jaxbc.Network.from_networkx(nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns)), observed)


def randomised(net, seed=0, draws=()):
    """Random weights, and mu / deg between 1.1 and 2; a batch if ``draws`` is a shape."""
    rng = np.random.default_rng(seed)
    net = net.with_weights(rng.uniform(0.5, 1.5, (*draws, len(net.edges))))
    return net, np.asarray(net.degree) * rng.uniform(1.1, 2, (*draws, len(net.labels)))


def exact(net, mu, steps=STEPS):
    return jaxbc.Passages.exact(jaxbc.first_passage(net, mu, steps))


def noisy(net, mu, walks=10**6, seed=0, steps=STEPS):
    return jaxbc.sample(jax.random.key(seed), net, mu, steps, walks)


def noisy_batch(nets, mu, walks=10**6, steps=STEPS):
    keys = jax.random.split(jax.random.key(0), len(mu))
    return jax.vmap(lambda key, net, values: jaxbc.sample(key, net, values, steps, walks))(keys, nets, mu)


def repeated(net, mu, draws):
    return net.with_weights(np.tile(net.weights, (draws, 1))), np.tile(mu, (draws, 1))


def error(net, estimate, mu):
    gap = (np.asarray(estimate.mu) - mu)[..., net.hidden]
    return np.linalg.norm(gap, axis=-1) / np.linalg.norm(mu[..., net.hidden], axis=-1)


def coverage(net, estimate, mu):
    low, high = estimate.interval(0.95)
    return np.asarray((low <= mu) & (mu <= high))[..., net.hidden].mean()


def walk_matrix(net, mu):
    w = np.asarray(net.to_dense())
    return w / mu[:, None] + np.diag(1 - w.sum(1) / mu)


def paper_experiment(number):
    """The network, mu, the paper's tol and its published error."""
    if number == 1:
        net = grid(2, 4, (1, 2, 3))
        return net.with_weights(net.weights / 4), np.ones(8), 0.0005, 0.00507
    return grid(), np.asarray(grid().degree), 0.0012, 0.0457


def twins():
    """Vertices 3 and 4 are leaves on vertex 2, with equal weights and different mu."""
    net = jaxbc.Network.from_edges([(0, 1), (0, 2), (1, 2), (2, 3), (2, 4)], [1, 0.7, 1.2, 1, 1], [0, 1])
    return net, np.asarray(net.degree) * [1.3, 1.6, 1.2, 1.1, 2.5]


def assert_gradient(function, arguments, step=1e-6, rtol=1e-4):
    """Compare the gradient with a central difference along a random direction in each argument."""
    rng = np.random.default_rng(0)
    gradients = jax.jit(jax.grad(function, range(len(arguments))))(*arguments)
    for k, gradient in enumerate(gradients):
        direction = rng.normal(size=np.shape(arguments[k])) * np.asarray(arguments[k])
        up, down = ([x + sign * step * direction if j == k else x for j, x in enumerate(arguments)] for sign in (1, -1))
        np.testing.assert_allclose(np.sum(gradient * direction), (function(*up) - function(*down)) / (2 * step), rtol)


def share_coverage(net, estimate, mu):
    (low, high), share = estimate.share_interval(0.95), mu / mu.sum(-1, keepdims=True)
    return np.asarray((low <= share) & (share <= high))[..., net.hidden].mean()


def share_error(net, estimate, mu):
    return jaxbc.l2rne(estimate.share, mu / mu.sum(-1, keepdims=True), net.hidden)


@contextmanager
def compilations():
    """A list that gains an entry whenever XLA compiles."""
    compiled = []

    def listen(event, seconds, **details):
        compiled.extend([details] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield compiled
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextmanager
def checking():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        yield


def posed(request, options):
    """The layout, the problem and the method that ``reconstruct`` would have."""
    extent = request.extent(options)
    layout = extent.layout(request.net)
    fit = LikelihoodFit.of(extent, layout, request.dtype, wants_formula=False)
    return layout, fit.problem(pack(layout, request, np.int32(0))), fit


def programs_of(batched):
    entries = [entry for (owner, _), entry in store._entries.items() if owner is batched._owner]
    return [entry for entry in entries if isinstance(entry, parallel.Program)]
