"""The three methods on the same batches of random weights, as the walks, the horizon and the observed set vary."""

import time

import jax
import numpy as np
from common import OUTPUT, errors, grid, random_weights, sample_each, show
from matplotlib.figure import Figure

import jaxbc

DRAWS = 256
BASE = {"walks": 10**6, "T": 9, "observed": "0 1 2"}
VARIED = {
    "walks": (10**2, 10**4, 10**6, 10**8),
    "T": (3, 5, 9, 17),
    "observed": ("0 1", "0 1 2", "0 4 8", "0 2 6 8"),
}
METHODS = {name: jax.jit(jax.vmap(getattr(jaxbc, name))) for name in ("direct", "least_squares", "reconstruct")}


def compare(setting):
    rng, steps = np.random.default_rng(0), 2 * setting["T"] - 1
    nets = random_weights(grid(3, 3, map(int, setting["observed"].split())), DRAWS, rng)
    mu = nets.degree * rng.uniform(1.1, 2, (DRAWS, 9))
    problem = nets, mu[:, nets.observed], sample_each(nets, mu, steps, setting["walks"])
    least = jax.vmap(lambda net, values: jaxbc.cramer_rao(net, values, steps, setting["walks"]))(nets, mu)
    row = {"bound": np.median(np.linalg.norm(least, axis=1) / np.linalg.norm(mu[:, nets.hidden], axis=1))}
    row["no data"] = np.median(errors(nets, jax.vmap(jaxbc.no_data_guess)(*problem[:2]), mu))
    for name, method in METHODS.items():
        row[name] = np.median(errors(nets, method(*problem).mu, mu))
        began = time.perf_counter()
        jax.block_until_ready(method(*problem))
        row[f"{name} ms"] = 1e3 * (time.perf_counter() - began) / DRAWS
    return row


def main():
    rows = [
        {"varied": name, "value": value, **compare(BASE | {name: value})} for name in VARIED for value in VARIED[name]
    ]
    table, figure = show("comparison", rows), Figure((13, 7), layout="constrained")
    for name, (error, speed) in zip(VARIED, figure.subplots(2, 3, sharey="row").T, strict=True):
        part = table[table["varied"] == name]
        ticks = [f"{value:,}" if isinstance(value, int) else value for value in part["value"]]
        for method in METHODS:
            error.semilogy(ticks, part[method], "-o", label=method)
            speed.semilogy(ticks, part[f"{method} ms"], "-o")
        error.semilogy(ticks, part["bound"], "k--", label="Cramér-Rao bound")
        error.semilogy(ticks, part["no data"], ":", color="grey", label="no data")
        error.set(ylim=(3e-4, 3), ylabel="median relative error")
        speed.set(xlabel=name, ylabel="ms a draw")
    figure.axes[0].legend()
    figure.savefig(OUTPUT / "comparison.png", dpi=110)


if __name__ == "__main__":
    main()
