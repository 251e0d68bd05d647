"""What the experiments share: float64, the graphs, random problems and an output folder."""

import re
import time
from pathlib import Path
from typing import NamedTuple

import jax
import networkx as nx
import numpy as np
import pandas as pd

import jaxbc
from jaxbc.inverse.calls.door import pack
from jaxbc.inverse.methods import LikelihoodFit

jax.config.update("jax_enable_x64", True)
DOCS = Path(__file__).resolve().parent.parent / "docs"
OUTPUT = Path(__file__).parent / "output"
OUTPUT.mkdir(exist_ok=True)


def from_manual(page, blocks):
    """The names that the first Python blocks of a page define."""
    names = {}
    exec("".join(re.findall(r"```python\n(.*?)```", (DOCS / page).read_text("utf-8"), re.DOTALL)[:blocks]), names)
    return names


def grid(rows, columns, observed=()):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(rows, columns))
    return jaxbc.Network.from_networkx(graph, observed)


def regular(n, degree=4, seed=0):
    return jaxbc.Network.from_networkx(nx.random_regular_graph(degree, n, seed=seed))


def paper_experiment(number):
    """The network, mu, tol and published error of one of the paper's experiments."""
    if number == 1:
        net = grid(2, 4, [1, 2, 3])
        return net.with_weights(net.weights / 4), np.ones(8), 0.0005, 0.00507
    net = grid(3, 3, [0, 1, 2])
    return net, np.asarray(net.degree), 0.0012, 0.0457


def observe_at_random(net, count, rng):
    return net.with_observed(np.sort(rng.choice(len(net.labels), count, replace=False)), by="position")


def problems(net, draws, steps, walks, rng):
    """The one builder of batches: networks, mu and data, which are exact if ``walks`` is None.

    Each weight is scaled by a uniform factor from (0.5, 1.5), and mu / deg is uniform in (1.1, 2).
    """
    nets = random_weights(net, draws, rng)
    mu = np.asarray(nets.degree * rng.uniform(1.1, 2, nets.degree.shape))
    return nets, mu, sample_each(nets, mu, steps, walks)


def random_weights(net, draws, rng):
    return net.with_weights(net.weights * rng.uniform(0.5, 1.5, (draws, len(net.edges))))


def copies(net, draws):
    return net.with_weights(np.tile(net.weights, (draws, 1)))


def sample_each(nets, mu, steps, walks, seed=0):
    if walks is None:
        return jax.vmap(lambda net, values: jaxbc.Passages.exact(jaxbc.first_passage(net, values, steps)))(nets, mu)
    keys = jax.random.split(jax.random.key(seed), len(mu))
    return jax.vmap(lambda key, net, values: jaxbc.sample(key, net, values, steps, walks))(keys, nets, mu)


def solve_each(method, nets, mu, data):
    return jax.vmap(method)(nets, mu[:, nets.observed], data)


def errors(net, estimate, mu):
    """The relative L2 error over the hidden vertices."""
    truth = np.asarray(mu)[..., net.hidden]
    return np.linalg.norm(np.asarray(estimate)[..., net.hidden] - truth, axis=-1) / np.linalg.norm(truth, axis=-1)


def bound(net, mu, steps, walks):
    """The Cramér-Rao bound on that error."""
    return float(np.linalg.norm(jaxbc.cramer_rao(net, mu, steps, walks)) / np.linalg.norm(mu[net.hidden]))


def coverage(net, estimate, mu):
    low, high, mu = map(np.asarray, (*estimate.interval(0.95), mu))
    return float(((low <= mu) & (mu <= high))[..., net.hidden].mean())


def peak_gigabytes():
    """Of this process alone, on Linux. ``getrusage`` would count its parent's."""
    return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**20


def show(name, rows):
    """Print a table and keep it as CSV."""
    table = pd.DataFrame(rows)
    table.to_csv(OUTPUT / f"{name}.csv", index=False)
    print(f"\n{name}\n{table.to_string(index=False, float_format='{:.4g}'.format)}", flush=True)
    return table


class Seconds(NamedTuple):
    wall: float
    processor: float


def timed(work):
    """The one timer: the seconds that some work takes, and its result."""
    wall, processor = time.perf_counter(), time.process_time()
    result = jax.block_until_ready(work())
    return Seconds(time.perf_counter() - wall, time.process_time() - processor), result


def fastest(*works, turns=3):
    """The least wall and processor times of each of some works, which take turns."""
    times = [[timed(work)[0] for work in works] for _ in range(turns)]
    return [Seconds(*least) for least in np.min(times, 0).tolist()]


def posed(request, options):
    """The layout, the problem and the method that ``reconstruct`` would have."""
    extent = request.extent(options)
    layout = extent.layout(request.net)
    fit = LikelihoodFit.of(extent, layout, request.dtype, wants_formula=False)
    return layout, fit.problem(pack(layout, request, np.int32(0))), fit
