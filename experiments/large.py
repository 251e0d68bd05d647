"""One large fit with error bars: its coverage and memory. Usage: large.py [regular|hubs|grid] [VERTICES] [SENSORS]

The default is a 4-regular network of 10,000 vertices with a fifth observed. The data are drawn in a process of their
own, so that the peak memory is that of the fit.
"""

import subprocess
import sys
import tempfile

import networkx as nx
import numpy as np
from common import coverage, errors, observe_at_random, peak_gigabytes, show, timed

import jaxbc

STEPS, WALKS = 23, 10**6
GRAPHS = {
    "regular": lambda n: nx.random_regular_graph(4, n, seed=0),
    "hubs": lambda n: nx.barabasi_albert_graph(n, 2, seed=0),
    "grid": lambda n: nx.grid_2d_graph(round(n**0.5), round(n**0.5)),
}


def problem(kind="regular", n=10_000, sensors=None):
    rng, net = np.random.default_rng(0), jaxbc.Network.from_networkx(GRAPHS[kind](int(n)))
    net = observe_at_random(net, int(sensors or int(n) // 5), rng).with_weights(rng.uniform(0.5, 1.5, len(net.edges)))
    return net, np.asarray(net.degree) * rng.uniform(1, 2, len(net.labels))


def draw(path, net, mu):
    """As ``jaxbc.sample`` does, with NumPy's binomials, which are faster on a CPU."""
    rng, r = np.random.default_rng(1), np.array(jaxbc.first_passage(net, mu, STEPS))
    left, ahead = np.full(r.shape[1:], WALKS), np.ones(r.shape[1:])
    for t, chance in enumerate(r):
        arrived = rng.binomial(left, np.clip(chance / ahead, 0, 1))
        left, ahead, r[t] = left - arrived, ahead - chance, arrived
    np.save(path, r)


def fit(words):
    net, mu = problem(*words)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, __file__, "--draw", f"{folder}/counts.npy", *words], check=True)
        data = jaxbc.Passages.from_counts(np.load(f"{folder}/counts.npy"), WALKS)

    def progress(iterations, deviance):
        print(f"{iterations} iterations, deviance {deviance:.6g}", file=sys.stderr)

    seconds, estimate = timed(lambda: jaxbc.reconstruct(net, mu[net.observed], data, progress=progress))
    row = {
        "processor s": seconds.processor,
        "peak GB": peak_gigabytes(),
        "status": jaxbc.Status(int(estimate.status)).name,
    }
    row |= {"error": errors(net, estimate.mu, mu), "coverage": coverage(net, estimate, mu)}
    show("large", [row | {"resolved": np.mean(np.asarray(estimate.resolved)[net.hidden])}])


if __name__ == "__main__":
    if sys.argv[1:2] == ["--draw"]:
        draw(sys.argv[2], *problem(*sys.argv[3:]))
    else:
        fit(sys.argv[1:])
