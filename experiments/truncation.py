"""How the error of `direct` depends on its two default cuts and its smoothing, over graphs and amounts of data."""

from functools import partial

import jax
import networkx as nx
import numpy as np
from common import errors, grid, observe_at_random, random_weights, regular, sample_each, show

import jaxbc
from jaxbc.forward.layout import Layout
from jaxbc.inverse.calls.door import Request, pack, restore
from jaxbc.inverse.control import around, formula
from jaxbc.inverse.methods import Direct
from jaxbc.model.status import TOLERANCE

FACTORS = (0.1, 0.3, 1, 3, 10)


def problems():
    rng = np.random.default_rng(0)
    named = [jaxbc.Network.from_networkx(g) for g in (nx.florentine_families_graph(), nx.karate_club_graph())]
    for net, b in (
        (grid(3, 3), 3),
        (grid(2, 6), 4),
        (grid(6, 6), 12),
        (regular(30), 10),
        (named[0], 5),
        (named[1], 10),
    ):
        nets = random_weights(observe_at_random(net, b, rng), 40, rng)
        mu = nets.degree * rng.uniform(1, 2, (40, len(net.labels)))
        for walks in (10**4, 10**6, 10**8):
            yield nets, mu, sample_each(nets, mu, 21, walks)


def in_slots(net, known, data):
    layout = Layout.of(net)
    method = Direct.of(layout, data.steps, data.is_exact, known.dtype)
    return layout, pack(layout, Request(net, known, data), 0), method.subspace


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, 0, None))
def solve(net, known, data, cuts):
    layout, packed, subspace = in_slots(net, known, data)
    return restore(layout, formula.solve(packed, subspace, cuts).estimate)


@jax.jit
@partial(jax.vmap, in_axes=(0, 0, 0, None))
def smoothed(net, known, data, factor):
    layout, packed, _ = in_slots(net, known, data)
    return layout.unpack(around.on_passages(packed, None, 0, factor * around.ERROR_MODEL.smoothing).mu)


def main():
    scores, smooth, wrong, resolved = [], [], 0, 0
    for nets, mu, data in problems():
        run = partial(solve, nets, mu[:, nets.observed], data)
        cuts = [[np.array(formula.TRUNCATION.cuts) * (x, y) for y in FACTORS] for x in FACTORS]
        score = np.array([[np.median(errors(nets, run(pair).mu, mu)) for pair in row] for row in cuts])
        scores.append(score / score.min())
        score = [np.median(errors(nets, smoothed(nets, mu[:, nets.observed], data, float(x)), mu)) for x in FACTORS]
        smooth.append(score / np.min(score))
        estimate = run(np.array(formula.TRUNCATION.cuts))
        trusted = np.asarray(estimate.resolved)[:, nets.hidden]
        wrong += np.sum(np.abs(estimate.mu / mu - 1)[:, nets.hidden][trusted] > TOLERANCE)
        resolved += trusted.sum()
    typical = np.exp(np.log(scores).mean(0))
    rows = [
        {"W*W cut": f"x{x}", **{f"H cut x{y}": v for y, v in zip(FACTORS, row, strict=True)}}
        for x, row in zip(FACTORS, typical, strict=True)
    ]
    show("truncation", rows)
    show("smoothing", [{f"x{x}": v for x, v in zip(FACTORS, np.exp(np.log(smooth).mean(0)), strict=True)}])
    print("Entries are the median error over each problem's best, as a geometric mean over the problems.")
    print(f"Of {resolved} resolved values, {wrong / resolved:.2%} are more than {TOLERANCE:.0%} wrong.")


if __name__ == "__main__":
    main()
