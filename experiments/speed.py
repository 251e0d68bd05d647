"""Each method against the peer, on the whole suite. Usage: speed.py [METHOD ...] [GRAPH ...]

Times are processor times, so run it on one core. The methods and the peer take turns, and the fastest turn counts.
"""

import sys
from functools import partial
from itertools import product

import jax
import jax.numpy as jnp
import peer
from common import errors, fastest, show, timed
from suite import METHODS, SUITE, geometric_mean, random_batch, unchecked

import jaxbc
from jaxbc import paper

SENSOR_SETS = 3
WALKS = 10**4, 10**6
TOL = 1e-3
"""The paper's steps need a cut, whose value changes none of their work."""


def paper_steps(net, known, data):
    """The formula and nothing else, as a user would put it together."""
    u = paper.transition_probabilities(data.frequencies)
    phi = paper.harmonic_basis(net)
    w_star = paper.w_star_phi(u, net, known, phi)
    h, _ = paper.controls(paper.connecting_operator(u), w_star, TOL)
    hidden = paper.centrality(paper.harmonic_products(net, phi), known, h, w_star, TOL)
    return jnp.zeros(len(net.labels)).at[net.observed].set(known).at[net.hidden].set(hidden)


CALLS = METHODS | {
    "one_descent.mu": lambda *problem: jaxbc.reconstruct(*problem, restarts=0, error_bars=False).mu,
    "direct.mu": lambda *problem: jaxbc.direct(*problem).mu,
    "paper": paper_steps,
}


def measured(name, sensor_set, methods):
    """A row for each method and number of walks."""
    batches = [random_batch(name, sensor_set, walks) for walks in WALKS]
    arguments = [jax.device_put((nets, mu[:, nets.observed], data)) for nets, mu, data in batches]
    functions = {"peer": peer.fit_batch} | {method: jax.vmap(unchecked(CALLS[method])) for method in methods}
    jax.clear_caches()
    compiled = [timed(lambda f=f: jax.jit(f).lower(*arguments[0]).compile()) for f in functions.values()]
    for walks, (nets, mu, _), given in zip(WALKS, batches, arguments, strict=True):
        works = [partial(program, *given) for _, program in compiled]
        first, results = zip(*map(timed, works), strict=True)
        later = fastest(*works, turns=3) if first[0].processor < 2 else first  # long runs hardly vary
        for method, (compiling, _), seconds, found in zip(functions, compiled, later, results, strict=True):
            yield {
                "graph": name,
                "sensors": sensor_set,
                "walks": walks,
                "method": method,
                "ms": 1e3 * seconds.processor / len(mu),
                "speed-up": later[0].processor / seconds.processor,
                "error": errors(nets, getattr(found, "mu", found), mu).mean(),
                "compile s": compiling.processor,
                "compile ratio": compiling.processor / compiled[0][0].processor,
            }


def summary(table, *by):
    """Geometric means, and the range of the speed-ups."""
    groups = table.groupby(["method", "walks", *by], sort=False)
    means = groups[["ms", "error", "compile s", "compile ratio", "speed-up"]].agg(geometric_mean)
    return means.join(groups["speed-up"].agg(least="min", most="max")).reset_index()


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - {*CALLS, *SUITE}:
        sys.exit(f"{', '.join(unknown)}: choose among {', '.join([*CALLS, *SUITE])}")
    methods, graphs = ([name for name in names if name in sys.argv] or names for names in (CALLS, SUITE))
    rows = []
    for name, sensor_set in product(graphs, range(SENSOR_SETS)):
        print(name, sensor_set, file=sys.stderr, flush=True)
        rows += measured(name, sensor_set, methods)
    table = show("speed", rows)
    show("speed by graph", summary(table, "graph").sort_values(["method", "walks"], kind="stable"))
    show("speed in all", summary(table))
