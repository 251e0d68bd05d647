"""The errors that an experiment will have, worked out before it is run."""

from dataclasses import dataclass, field
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbc.forward.passage import arrival_table, require_walk
from jaxbc.inverse import sketched
from jaxbc.inverse.derivatives import column_width, evaluate, is_large, jacobian_work
from jaxbc.inverse.information import information_terms, planned_passages, theta_of
from jaxbc.inverse.likelihood import likelihood
from jaxbc.inverse.prior import TYPICAL_SPREAD, Prior, require_prior
from jaxbc.inverse.symmetry import class_size, symmetry_classes
from jaxbc.model.arrays import epsilon
from jaxbc.model.errors import InputError, whole_number
from jaxbc.model.network import Network
from jaxbc.model.sightings import Sightings
from jaxbc.model.structure import Structure
from jaxbc.model.validation import host_degree, require_network

MOST = 1e15
"""More walks than this count as no number of walks."""


def planning_prior(prior: Prior | None) -> tuple[float, float]:
    """The ratio and spread to plan for. The default spread is the one that the fit starts from."""
    ratio, spread = require_prior(prior or Prior())
    return 1.5 if ratio is None else float(ratio), TYPICAL_SPREAD if spread is None else float(spread)


def plausible_mu(net: Network, ratio: float, spread: float, seed: int) -> Annotated[np.ndarray, "n"]:
    """A draw from the prior, reflected at the bound."""
    degree = host_degree(net)
    theta = np.abs(np.random.default_rng(seed).normal(np.log(ratio), spread, len(degree)))
    return np.where(degree > 0, degree, 1) * np.exp(theta)


@dataclass(frozen=True, eq=False)
class Prediction:
    """Errors are posterior standard deviations of log mu, which are relative errors while they are small."""

    amount: float
    """The walks for each pair, or the steps of log, that were planned."""
    spread: float
    """The error without any data."""
    structure: Structure
    _values: Annotated[np.ndarray, "draws m"] = field(repr=False)
    _shares: Annotated[np.ndarray, "draws m m"] = field(repr=False)
    _swapped: Annotated[np.ndarray, "m"] = field(repr=False)

    def errors(self, amount: float | None = None) -> Annotated[np.ndarray, "n"]:
        """The error at each vertex with ``amount`` of data, by default the planned one."""
        precision = min(self.amount if amount is None else amount, MOST) * self._values + self.spread**-2
        variance = np.einsum("dxk,dk->x", self._shares, 1 / precision) / len(precision)
        errors = np.full(self.structure.size, self.spread)
        errors[self.structure.observed] = 0
        errors[self.structure.unknown] = np.sqrt(np.maximum(variance, self._swapped * self.spread**2))
        return errors

    def error(self, amount: float | None = None) -> float:
        """The root mean square of ``errors`` over the hidden vertices."""
        hidden = self.errors(amount)[self.structure.hidden]
        return float(np.sqrt(np.mean(hidden**2))) if hidden.size else 0.0

    def needed(self, precision: float, *, each: bool = False) -> Any:
        """The least amount of data that brings ``error`` down to ``precision``; infinite if none would.

        With ``each``, an array of the amounts that each vertex needs.
        """
        if not 0 < precision < np.inf:
            raise InputError(f"precision must be a positive relative error such as 0.01, not {precision}")
        amounts = np.geomspace(1, MOST, 151)
        errors = np.array([self.errors(amount) if each else [self.error(amount)] for amount in amounts])
        reached = np.array([np.interp(-precision, -curve, np.log(amounts), right=np.inf) for curve in errors.T])
        needed = np.where(errors[0] == 0, 0, np.ceil(np.exp(reached)))
        return needed if each else float(needed[0])


def predict(
    net: Network,
    mu: Annotated[Any, "n"] = None,
    *,
    steps: int = 31,
    walks: float = 10**6,
    length: float | None = None,
    prior: Prior | None = None,
) -> Prediction:
    """Predict the errors of ``reconstruct`` on passages or, if ``length`` is given, on a log of that many steps.

    Without a guess at ``mu``, the prediction is an average over draws from ``prior``.
    """
    require_network(net)
    structure, (ratio, spread) = net.structure, planning_prior(prior)
    amount = float(whole_number("walks", walks) if length is None else whole_number("length", length))
    m, typical = len(structure.unknown), plausible_mu(net, ratio, 0, 0) if mu is None else np.asarray(mu)
    steps = require_walk(net, typical, steps)[1]
    if length is not None:  # long enough for nearly all excursions
        steps = int(np.clip(2 ** np.ceil(np.log2(12 * typical.sum() / typical[net.observed].sum())), 16, 512))
    if m > sketched.WHOLE:
        raise InputError(
            f"predicting takes at most {sketched.WHOLE:,} hidden vertices, not {m:,}. Use a sweep instead."
        )
    if not m:
        return Prediction(amount, spread, structure, np.zeros((1, 0)), np.zeros((1, 0, 0)), np.zeros(0))
    draws = int(np.clip(1e10 / jacobian_work(structure, steps), 1, 16))
    cases = [typical] if mu is not None else [plausible_mu(net, ratio, spread, seed) for seed in range(draws)]
    values, vectors = np.linalg.eigh(
        [np.asarray(_unit_fisher(net, jnp.asarray(x, float), steps, length is not None), float) for x in cases]
    )
    values[values <= 8 * epsilon() * values[:, -1:]] = 0
    swapped = 1 - 1 / np.asarray(class_size(symmetry_classes(net))) + np.zeros(m)
    return Prediction(amount, spread, structure, values, vectors**2, swapped)


@jax.jit(static_argnums=(2, 3))
def _unit_fisher(net: Network, mu: Annotated[Array, "n"], steps: int, log: bool) -> Annotated[Array, "m m"]:
    """The information about log mu in one walk for each pair, or in one step of a stationary log."""
    large, known = is_large(net.structure, steps), mu[net.observed]
    if log:
        ending = arrival_table(net, mu, steps, True)
        going = jnp.maximum(1 - jnp.cumsum(ending.sum(2), 0) + ending.sum(2), 0)
        visits = known / (mu.sum() - mu[net.structure.unreachable].sum())
        data = Sightings(
            0 * ending, visits * jnp.where(going > 1e3 * epsilon(), going, 0), tuple(net.observed.tolist())
        )
        model = likelihood(net, known, data, column_width(net.structure, steps, large))
    else:
        model = planned_passages(net, mu, steps, jnp.ones(()), large)
    if large:
        return sketched.patch_fisher(model, theta_of(net, mu), 0, 10, information_terms)[0]
    return evaluate(model, theta_of(net, mu), information_terms).fisher
