"""Speed and memory against what a user could assemble. Usage: benchmarks.py [NAME ...]; needs the bench extra.

Each benchmark runs in a process of its own, which gives its peak memory. Both sides of a ratio are timed in turns in
that process, after compilation, and the fastest turn of each counts.
"""

import json
import subprocess
import sys
import tempfile
from functools import partial

import baselines
import jax
import networkx as nx
import numpy as np
import scipy.sparse
import sweep_times
from common import errors, fastest, grid, observe_at_random, peak_gigabytes, regular, show, timed
from suite import SAMPLE, STEPS, WALKS, geometric_mean, random_batch

import jaxbc


def seconds(work):
    return timed(work)[0].wall


def race(ours, theirs=None, turns=5):
    first = seconds(ours)
    own, *other = (x.wall for x in fastest(*filter(None, (ours, theirs)), turns=turns))
    result = {"compile s": max(first - own, 0), "run s": own}
    return result | ({"baseline s": other[0], "ratio": other[0] / own} if other else {})


def large(graph, observed=400):
    rng = np.random.default_rng(0)
    net = observe_at_random(graph, observed, rng).with_weights(rng.uniform(0.5, 1.5, len(graph.edges)))
    mu = np.asarray(net.degree * rng.uniform(1, 2, len(net.labels)))
    w = scipy.sparse.coo_array((np.asarray(net.weights), tuple(net.edges.T)), (len(mu),) * 2)
    return net, mu, partial(baselines.sparse_first_passage, (w + w.T).tocsr(), mu, net.observed, 23)


WALKED = {
    "grid": lambda: grid(3, 3),
    "karate": lambda: jaxbc.Network.from_networkx(nx.karate_club_graph()),
    "miserables": lambda: jaxbc.Network.from_networkx(nx.les_miserables_graph()),
    "hubs": lambda: jaxbc.Network.from_networkx(nx.barabasi_albert_graph(2000, 2, seed=0)),
}


def simulate(other=None, graph="grid", walks=10**6):
    rng = np.random.default_rng(0)
    net = observe_at_random(WALKED[graph](), 3, rng)
    mu = np.asarray(net.degree) * rng.uniform(1.1, 2, len(net.labels))
    p = baselines.transition_matrix(np.asarray(net.to_dense()), mu)
    if other == "quantecon":
        import quantecon

        one = partial(baselines.quantecon_histogram, quantecon.MarkovChain(p))
    elif other == "numba":
        import numba

        one = partial(numba.njit(baselines.early_exit_histogram), p.cumsum(1))
    theirs = other and (lambda: [one(i, j, 17, walks, rng) for i in net.observed for j in net.observed])
    return race(lambda: jaxbc.simulate(jax.random.key(0), net, mu, 17, walks), theirs, 2)


def batched(method, name, scale=1):
    """At the usual size the loop runs too: on a quarter of a large batch, which is all that it needs to be timed."""
    nets, mu, data = random_batch(name, scale=scale * (8 if method == "direct" else 1))
    ours = partial(jax.jit(jax.vmap(getattr(jaxbc, method))), nets, mu[:, nets.observed], data)
    if scale > 1:
        return race(ours, None, 1)
    if method == "direct":
        one, tables = partial(baselines.direct, tol=1e-3), np.asarray(data.frequencies)
    else:
        one, tables = partial(baselines.likelihood_fit, walks=WALKS), np.asarray(data.counts)
    count = len(mu) // 4 if len(mu) > 16 else len(mu)
    w, found = np.asarray(jax.vmap(jaxbc.Network.to_dense)(nets)), np.array(mu[:count])

    def theirs():
        for k in range(count):
            found[k, nets.hidden] = one(w[k], nets.observed, nets.hidden, mu[k, nets.observed], tables[k])

    result = race(ours, theirs, 3 if method == "direct" else 1 + (count > 4))
    medians = (np.median(errors(nets, x[:count], mu[:count])) for x in (ours().mu, found))
    scaled = {key: result[key] * len(mu) / count for key in ("baseline s", "ratio")}
    return result | scaled | {"note": "median error {:.2%}, baseline {:.2%}".format(*medians)}


def every_core(method):
    """By the clock, against ``jit(vmap)``."""
    nets, mu, data = random_batch("karate", scale=64 if method == "direct" else 8)
    function = getattr(jaxbc, method)
    ours, theirs = (
        partial(f, nets, mu[:, nets.observed], data) for f in (jaxbc.batch(function), jax.jit(jax.vmap(function)))
    )
    gaps = np.abs(np.asarray(ours().mu) / np.asarray(theirs().mu) - 1).max(1)
    note = f"{np.sum(gaps > 1e-6)} of {len(mu)} results differ by over 1e-6, and at most by {gaps.max():.1g}"
    return race(ours, theirs, 2) | {"note": note}


def from_keys(draws):
    """Problems that are made inside the batch, for its peak memory."""
    net = random_batch("florentine")[0]
    net = net.with_weights(net.weights[0])

    def solve(key):
        mu = net.degree * jax.random.uniform(key, net.degree.shape, minval=1.1, maxval=2)
        return jaxbc.direct(net, mu[net.observed], jaxbc.sample(key, net, mu, 29, WALKS)).mu

    return {"run s": seconds(lambda: jaxbc.batch(solve)(jax.random.split(jax.random.key(0), draws)))}


def draw():
    """Histograms from given chances by NumPy, and from mu by jaxbc, on the karate club."""
    nets, mu, exact = random_batch("karate", walks=None, scale=8)
    arrived = np.moveaxis(np.asarray(exact.counts), 1, -1)
    chances = np.concatenate([arrived, 1 - arrived.sum(-1, keepdims=True)], -1)
    keys = jax.random.split(jax.random.key(0), len(mu))
    ours = jax.jit(jax.vmap(partial(jaxbc.sample, steps=STEPS, walks=WALKS)))
    return race(partial(ours, keys, nets, mu), partial(np.random.default_rng(0).multinomial, WALKS, chances))


def first_passage(make):
    net, mu, theirs = large(make())
    np.testing.assert_allclose(jaxbc.first_passage(net, mu, 23), theirs(), atol=1e-14)
    jax.clear_caches()
    return race(lambda: jaxbc.first_passage(net, mu, 23), theirs, 9)


def large_fit(n=2000, observed=400, steps=23, error_bars=False):
    net, mu, forward = large(regular(n), observed)
    data = jaxbc.sample(jax.random.key(0), net, mu, steps, 10**6)
    fits = []

    def fit():
        fits.append(jaxbc.reconstruct(net, mu[net.observed], data, error_bars=error_bars))
        return fits[-1]

    result = race(fit, None, 1)
    passes = result["run s"] / min(seconds(forward) for _ in range(5))
    note = f"error {errors(net, fits[0].mu, mu):.2%}, {jaxbc.Status(int(fits[0].status)).name}"
    return result | {"note": note + f", time of {passes:.0f} SciPy passes" * (steps == 23)}


def count_matrix(states=1000):
    """A lazy walk on a path, whose slowest time is about 10**6 steps, against the closed form."""
    up, down, same = np.random.default_rng(0).poisson([[10**4], [10**4], [10**5]], (3, states))
    counts = np.diag(up[:-1], 1) + np.diag(down[1:], -1) + np.diag(same)
    chances = counts / counts.sum(1, keepdims=True)
    exact = np.cumprod([1, *np.diagonal(chances, 1) / np.diagonal(chances, -1)])
    gap = np.abs(jaxbc.from_count_matrix(counts)[1] / exact * exact.sum() - 1).max()
    slowest = 1 / (1 - np.sort(np.linalg.eigvals(chances).real)[-2])
    return {"run s": seconds(lambda: jaxbc.from_count_matrix(counts)), "note": f"slowest {slowest:.2g}, gap {gap:.1g}"}


def read_network(edges):
    pairs = np.column_stack([np.arange(edges) // 10, np.arange(edges) // 10 + 1 + np.arange(edges) % 10])
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.writelines(f"v{x},v{y},1.5\n" for x, y in pairs.tolist())
        file.flush()
        return {"run s": min(seconds(lambda: jaxbc.read_network(file.name)) for _ in range(2))}


def long_log():
    net = grid(6, 6, range(0, 36, 3))
    mu = np.asarray(net.degree) * np.random.default_rng(0).uniform(1, 2, 36)
    walk = jaxbc.simulate_trajectories(jax.random.key(0), net, mu, 10**7)
    return race(lambda: jaxbc.reconstruct(net, mu[net.observed], jaxbc.Sightings.from_trajectories(net, walk)), None, 1)


def read(rows):
    net, rng = regular(100).with_observed(range(30)), np.random.default_rng(0)
    with tempfile.NamedTemporaryFile("w", suffix=".csv") as file:
        file.write("source,target,time\n")
        for _ in range(rows // 10**5):
            cells = rng.integers(0, 30, (10**5, 3)).tolist()
            file.writelines(f"{net.labels[i]},{net.labels[j]},{t or '>29'}\n" for i, j, t in cells)
        file.flush()
        return {"run s": seconds(lambda: jaxbc.read_passages(file.name, net))}


def command(*words):
    with tempfile.TemporaryDirectory() as folder:
        run = partial(
            subprocess.run, [sys.executable, "-m", "jaxbc", *words], cwd=folder, check=True, capture_output=True
        )
        return {"run s": min(seconds(run) for _ in range(2)), "peak GB": np.nan}


BENCHMARKS = {
    **{f"simulate/quantecon/{graph}": partial(simulate, "quantecon", graph) for graph in WALKED},
    "simulate/numba": partial(simulate, "numba"),
    "simulate/x10": partial(simulate, walks=10**7),
    **{f"direct/numpy/{name}": partial(batched, "direct", name) for name in SAMPLE},
    **{f"reconstruct/scipy/{name}": partial(batched, "reconstruct", name) for name in SAMPLE},
    **{f"cores/{method}": partial(every_core, method) for method in ("direct", "reconstruct")},
    **{f"keys/{draws}": partial(from_keys, draws) for draws in (10**4, 10**5)},
    "sample": draw,
    **{f"{method}/x10": partial(batched, method, "grid", 10) for method in ("direct", "reconstruct")},
    "first_passage/scipy": partial(first_passage, partial(regular, 2000)),
    "first_passage/hubs": partial(
        first_passage, lambda: jaxbc.Network.from_networkx(nx.barabasi_albert_graph(2000, 2, seed=0))
    ),
    "first_passage/x10": partial(first_passage, partial(regular, 20_000)),
    "fit/200": partial(large_fit, 200, 40, 79, True),
    "fit/2000": large_fit,
    "fit/2000+error_bars": partial(large_fit, error_bars=True),
    **sweep_times.BENCHMARKS,
    "log/10000000": long_log,
    "plan/200": lambda: {"run s": seconds(lambda: jaxbc.choose_observed(regular(200), 20))},
    "read/1000000": partial(read, 10**6),
    "read/10000000": partial(read, 10**7),
    **{f"network/{edges}": partial(read_network, edges) for edges in (10**5, 10**6)},
    "count_matrix": count_matrix,
    "command/help": partial(command, "--help"),
    "command/demo": partial(command, "demo", "--no-cache"),
}

if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        result = BENCHMARKS[sys.argv[2]]()
        print(json.dumps({"peak GB": peak_gigabytes()} | result))
    else:
        rows = []
        for name in (name for name in BENCHMARKS if name.startswith(tuple(sys.argv[1:]) or "")):
            printed = subprocess.run(
                [sys.executable, __file__, "--one", name], check=True, stdout=subprocess.PIPE, text=True
            ).stdout
            rows.append({"benchmark": name, **json.loads(printed)})
            print(rows[-1], file=sys.stderr)
        print(f"JAX {jax.__version__} on {jax.devices()}")
        if "ratio" in (table := show("benchmarks", rows)):
            for kind, ratios in table["ratio"].groupby(table["benchmark"].str.rpartition("/")[0]):
                if ratios.count() > 1:
                    mean = geometric_mean(ratios.dropna())
                    print(f"{kind}: {mean:.3g} times as fast, from {ratios.min():.3g} to {ratios.max():.3g}")
