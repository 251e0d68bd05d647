"""Every public function that can be traced, with its options and kinds of data, on (weights, mu, data)."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxbc
from jaxbc import paper

NET = jaxbc.Network.from_edges(
    [(0, 3), (1, 3), (1, 4), (2, 4), (3, 4), (0, 1)], [0.9, 1.2, 0.7, 1.1, 1.4, 0.6], observed=[0, 1, 2]
)
MU = np.asarray(NET.degree) * [1.3, 1.6, 1.2, 1.9, 1.4]
TWINS = jaxbc.Network.from_edges([(0, 1), (0, 2), (1, 2), (2, 3), (2, 4)], observed=[0, 1, 2])
STEPS = 9
MEMBERS = 8
FIXED = jaxbc.Prior(1.5, 0.3)
"""The derivatives of a matrix-free fit are exact only if it learns no prior."""


def _data(kind, key):
    if kind == "passages":
        return jaxbc.sample(key, NET, MU, STEPS, 10**5)
    if kind == "sightings":
        return jaxbc.Sightings.from_trajectories(NET, jaxbc.simulate_trajectories(key, NET, MU, 20_000), horizon=16)
    if kind == "visits":
        return jaxbc.Visits.from_events(NET, *jaxbc.simulate_visits(key, NET, MU, 5000, 2))
    return key


@cache
def members(kind):
    """Problems to make batches from. They differ so little that any weights and mu suit any of the data."""
    rng = np.random.default_rng(0)
    weights, mu = (jnp.asarray(x * rng.uniform(0.998, 1.002, (MEMBERS, len(x)))) for x in (np.asarray(NET.weights), MU))
    data = [_data(kind, jax.random.key(seed)) for seed in range(MEMBERS)]
    return weights, mu, jax.tree.map(lambda *parts: jnp.stack(parts), *data)


def _method(function, is_known=True, **options):
    return lambda net, mu, data: function(net, mu[:3] if is_known else None, data, **options)


def _on_exact_data(function):
    return lambda net, mu, _: function(net, mu[:3], jaxbc.Passages.exact(jaxbc.first_passage(net, mu, STEPS)))


def _on_twins(net, mu, _):
    """Lookalikes bring in the search for symmetries. Error bars would reach to a rival, which has no derivative."""
    twins = TWINS.with_weights(net.weights[:5] / 4)
    data = jaxbc.Passages.from_counts(10**8 * jaxbc.first_passage(twins, mu, STEPS), 10**8)
    return jaxbc.reconstruct(twins, mu[:3], data, error_bars=False)


def _with_intervals(net, mu, data):
    estimate = jaxbc.direct(net, mu[:3], data, prior=True)
    return estimate.interval(), estimate.share, estimate.share_interval(), jaxbc.l2rne(estimate.mu, mu, net.hidden)


def _by_the_paper(net, mu, data):
    u = paper.transition_probabilities(data.frequencies)
    phi = paper.harmonic_basis(net)
    w_star = paper.w_star_phi(u, net, mu[:3], phi)
    h, values = paper.controls(paper.connecting_operator(u), w_star, 0.01)
    hidden = paper.centrality(paper.harmonic_products(net, phi), mu[:3], h, w_star, 0.01)
    return hidden, values[:3], paper.source_to_solution(u), paper.heat_response(u, h[:3])


_ON_ANY_DATA = {
    "log_likelihood": jaxbc.log_likelihood,
    "assess": jaxbc.assess,
    "direct": _method(jaxbc.direct),
    "direct, refine": _method(jaxbc.direct, refine=2),
    "direct, no known mu": _method(jaxbc.direct, False),
    "reconstruct": _method(jaxbc.reconstruct),
    "reconstruct, no known mu": _method(jaxbc.reconstruct, False),
    "reconstruct, spreads": _method(jaxbc.reconstruct, weight_spread=0.05, known_spread=0.01),
    "reconstruct, matrix-free": _method(jaxbc.reconstruct, matrix_free=True, prior=FIXED, weight_spread=0),
}
_ON_LOGS = {
    "reconstruct, any stays": _method(jaxbc.reconstruct, stays="any"),
    "reconstruct, either": _method(jaxbc.reconstruct, stays="auto", weight_spread=0),
}
_BY_KIND = {
    "passages": _ON_ANY_DATA
    | {
        "direct, tol": _method(jaxbc.direct, tol=0.01),
        "direct, two tols": _method(jaxbc.direct, tol=(0.01, 0.02)),
        "direct, prior": _method(jaxbc.direct, prior=True),
        "intervals": _with_intervals,
        "boundary_control": _method(jaxbc.boundary_control),
        "paper": _by_the_paper,
        "least_squares": _method(jaxbc.least_squares),
        "least_squares, judged": _method(jaxbc.least_squares, verdicts="reconstruct"),
        "reconstruct, no prior": _method(jaxbc.reconstruct, prior=False, error_bars=False),
        "reconstruct, fitted weights": _method(jaxbc.reconstruct, weight_spread="fit"),
    },
    "sightings": _ON_ANY_DATA
    | _ON_LOGS
    | {"least_squares": lambda net, mu, log: jaxbc.least_squares(net, mu[:3], log.to_passages(STEPS))},
    "visits": _ON_ANY_DATA
    | _ON_LOGS
    | {
        "reconstruct, detection": _method(jaxbc.reconstruct, stays="markov", weight_spread=0, detection=0.999),
        "reconstruct, fitted detection": _method(jaxbc.reconstruct, stays="any", detection="fit"),
    },
    "model": {
        "first_passage": lambda net, mu, _: jaxbc.first_passage(net, mu, STEPS),
        "fisher_information": lambda net, mu, _: jaxbc.fisher_information(net, mu, STEPS, 1000),
        "cramer_rao": lambda net, mu, _: jaxbc.cramer_rao(net, mu, STEPS, 1000),
        "no_data_guess": lambda net, mu, _: (jaxbc.no_data_guess(net, mu[:3]), net.degree, net.to_dense()),
        "direct": _on_exact_data(jaxbc.direct),
        "least_squares": _on_exact_data(jaxbc.least_squares),
        "reconstruct": _on_exact_data(jaxbc.reconstruct),
        "reconstruct, twins": _on_twins,
    },
    "keys": {
        "sample": lambda net, mu, key: jaxbc.sample(key, net, mu, STEPS, 1000),
        "simulate": lambda net, mu, key: jaxbc.simulate(key, net, mu, STEPS, 100),
        "simulate_trajectories": lambda net, mu, key: jaxbc.simulate_trajectories(key, net, mu, 20, 2),
        "simulate_visits": lambda net, mu, key: jaxbc.simulate_visits(key, net, mu, 20, 2),
    },
}


def _of_weights(function, weights, mu, data):
    return function(NET.with_weights(weights), mu, data)


CALLS = {
    f"{kind}: {name}": partial(_of_weights, function)
    for kind, functions in _BY_KIND.items()
    for name, function in functions.items()
}


def kind_of(name):
    return name.partition(":")[0]


def problem(name, number=0):
    """The arguments of one call."""
    return jax.tree.map(lambda x: x[number], members(kind_of(name)))
