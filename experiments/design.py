"""Learn the weights with which `direct` recovers mu best, by gradients through a batch of recoveries.

Without arguments it takes one network and one set of sensors. `all` takes five networks with three sets each, and
about a quarter of an hour.
"""

import sys
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import optax
from common import observe_at_random, show, timed
from tqdm import tqdm

import jaxbc

GRAPHS = {
    "florentine": nx.florentine_families_graph,
    "karate": nx.karate_club_graph,
    "grid": partial(nx.grid_2d_graph, 4, 4),
    "ring": partial(nx.cycle_graph, 12),
    "tree": partial(nx.balanced_tree, 2, 3),
}
STEPS = 21
WALKS = 10**6
REACH = 3.0
"""A weight may grow or shrink by this factor."""
UPDATES = 200
BATCH = 16
FRESH_DRAWS = UPDATES * BATCH
"""As many as the search takes, so that one compiled program serves both."""


def weights_of(design):
    return REACH ** jnp.tanh(design)


def error(net, design, key):
    """Of one recovery of a random mu. Each vertex counts alike, or a design could hide one by lowering its degree."""
    net = net.with_weights(weights_of(design))
    for_mu, for_data = jax.random.split(key)
    mu = net.degree * jax.random.uniform(for_mu, net.degree.shape, minval=1.1, maxval=2)
    estimate = jaxbc.direct(net, mu[net.observed], jaxbc.sample(for_data, net, mu, STEPS, WALKS), prior=True)
    return jnp.sqrt(jnp.mean((estimate.mu / mu - 1)[net.hidden] ** 2))


def learn(net, key):
    """Adam on the mean error of a new batch in each update, from equal weights."""
    optimiser = optax.adam(optax.cosine_decay_schedule(0.1, UPDATES))

    def loss(design, keys):
        return jax.vmap(partial(error, net, design))(keys).mean()

    @jax.jit
    def update(design, state, keys):
        change, state = optimiser.update(jax.grad(loss)(design, keys), state)
        return optax.apply_updates(design, change), state

    design = jnp.zeros(len(net.edges))
    state = optimiser.init(design)
    for keys in jax.random.split(key, (UPDATES, BATCH)):
        design, state = update(design, state, keys)
    return design


def search(errors, edges, key):
    """The rival without gradients: the best of as many random designs as there are updates, on one batch."""
    for_designs, for_draws = jax.random.split(key)
    designs = jax.random.normal(for_designs, (UPDATES, edges))
    keys = jax.random.split(for_draws, BATCH)
    scores = errors(jnp.repeat(designs, BATCH, 0), jnp.tile(keys, UPDATES))
    return designs[jnp.nanargmin(scores.reshape(UPDATES, BATCH).mean(1))]


def study(name, seed):
    net = jaxbc.Network.from_networkx(GRAPHS[name](), weight=None)
    net = observe_at_random(net, round(len(net.labels) / 3), np.random.default_rng(seed))
    for_learning, for_search, for_judging = jax.random.split(jax.random.key(seed), 3)
    errors = jaxbc.batch(partial(error, net))
    seconds, learnt = timed(lambda: learn(net, for_learning))
    designs = {"equal": jnp.zeros_like(learnt), "searched": search(errors, len(learnt), for_search), "learnt": learnt}
    fresh = jax.random.split(for_judging, FRESH_DRAWS)
    means = {kind: float(errors(jnp.tile(x, (FRESH_DRAWS, 1)), fresh).mean()) for kind, x in designs.items()}
    return {"network": name, "sensors": seed, **means, "seconds to learn": seconds.wall}


if __name__ == "__main__":
    cases = list(product(GRAPHS, range(3))) if sys.argv[1:] == ["all"] else [("florentine", 0)]
    show("design", [study(*case) for case in tqdm(cases, unit="design")])
    print("The mean error over fresh draws, with equal weights, the best random design and the learnt one.")
