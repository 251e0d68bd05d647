"""The two experiments of Gao, Li and Yang, with the published errors beside the distribution over many draws."""

from functools import partial

import jax
import numpy as np
from common import OUTPUT, bound, copies, errors, paper_experiment, sample_each, show, solve_each
from matplotlib.figure import Figure

import jaxbc

DRAWS, STEPS, WALKS = 1000, 17, 10**6
PUBLISHED_FRNE = {1: 0.00248, 2: 0.00188}


def draw_figures(number, net, mu, tol, published, results):
    """The graph, both spectra and a reconstruction from one run of real walks, and the spread of the errors."""
    data = jaxbc.simulate(jax.random.key(0), net, mu, STEPS, WALKS)
    parts = jaxbc.boundary_control(net, mu[net.observed], data, tol)
    figure = Figure((13, 7.5), layout="constrained")
    graph, connecting, products, formula, fit, spread = figure.subplots(2, 3).ravel()
    row, column = np.divmod(np.arange(len(mu)), 4 if number == 1 else 3)
    jaxbc.plots.network(net, positions=np.stack([column, -row], 1), ax=graph)
    jaxbc.plots.singular_values(parts.connecting_values, cut=tol, label="singular values of W*W", ax=connecting)
    jaxbc.plots.singular_values(parts.product_values, cut=tol, label="singular values of H", ax=products)
    jaxbc.plots.estimates(net, parts.estimate, truth=mu, ax=formula).set_ylabel("mu by direct")
    best = jaxbc.reconstruct(net, mu[net.observed], data)
    jaxbc.plots.estimates(net, best, truth=mu, ax=fit).set_ylabel("mu by reconstruct")
    for name, values in results.items():
        spread.ecdf(np.maximum(values, 1e-6), label=name)
    spread.axvline(published, color="black", ls="--", label="published")
    spread.set(xscale="log", xlabel="relative error (at least 1e-6)", ylabel="share of draws")
    spread.legend(fontsize=8)
    figure.savefig(OUTPUT / f"experiment{number}.png", dpi=110)
    return float(parts.product_values[-1])


def main():
    rows, facts = [], []
    for number in (1, 2):
        net, mu, tol, published = paper_experiment(number)
        nets, truth = copies(net, DRAWS), np.tile(mu, (DRAWS, 1))
        data = sample_each(nets, truth, STEPS, WALKS)
        methods = {"direct, paper's tol": partial(jaxbc.direct, tol=tol), "direct": jaxbc.direct}
        methods |= {"least_squares": jaxbc.least_squares, "reconstruct": jaxbc.reconstruct}
        results = {
            name: errors(net, solve_each(method, nets, truth, data).mu, truth) for name, method in methods.items()
        }
        for name, values in results.items():
            spread = dict(zip(("p10", "median", "p90"), np.percentile(values, [10, 50, 90]), strict=True))
            rms, share = np.sqrt(np.mean(values**2)), np.mean(values <= published)
            rows.append(
                {"experiment": number, "method": name, **spread, "rms": rms, "published": published, "as good": share}
            )
        frne = np.median(jaxbc.frne(data.frequencies, jaxbc.first_passage(net, mu, STEPS)))
        least = draw_figures(number, net, mu, tol, published, results)
        facts.append(
            {
                "experiment": number,
                "FRNE": frne,
                "published": PUBLISHED_FRNE[number],
                "least s(H)": least,
                "Cramer-Rao": bound(net, mu, STEPS, WALKS),
            }
        )
    show("paper", rows)
    show("paper_facts", facts)


if __name__ == "__main__":
    main()
