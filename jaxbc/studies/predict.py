"""The errors that an experiment will have, worked out before it is run."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from jaxbc.forward.passage import arrivals, require_walk
from jaxbc.inverse.fit.budget import is_large, jacobian_work
from jaxbc.inverse.fit.curvature import sketched
from jaxbc.inverse.fit.curvature.dense import measure
from jaxbc.inverse.fit.objectives.base import Objective
from jaxbc.inverse.fit.prior import TYPICAL_SPREAD, Prior, require_prior
from jaxbc.inverse.fit.unknowns import Unknowns
from jaxbc.inverse.information import at_mu, planned
from jaxbc.inverse.symmetry import colours
from jaxbc.model.arrays import real_array
from jaxbc.model.errors import InputError, whole_number
from jaxbc.model.graph import Layout
from jaxbc.model.network import Network, host_degree
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.structure import Structure
from jaxbc.model.validation import require_network
from jaxbc.numerics.arrays import epsilon

MOST = 1e15
"""More walks than this count as no number of walks."""


def planning_prior(prior: Prior | None) -> tuple[float, float]:
    """The ratio and spread to plan for. The default spread is the one that the fit starts from."""
    ratio, spread = require_prior(prior or Prior())
    return 1.5 if ratio is None else float(ratio), TYPICAL_SPREAD if spread is None else float(spread)


def plausible_mu(net: Network, ratio: float, spread: float, seed: int) -> Shaped[np.ndarray, "n"]:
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
    _values: Shaped[np.ndarray, "draws m"] = field(repr=False)
    _shares: Shaped[np.ndarray, "draws m m"] = field(repr=False)
    _swapped: Shaped[np.ndarray, "m"] = field(repr=False)

    def errors(self, amount: float | None = None) -> Shaped[np.ndarray, "n"]:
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
    mu: Shaped[Any, "n"] = None,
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
    draws = int(np.clip(1e10 / jacobian_work(structure, steps, m), 1, 16))
    cases = [typical] if mu is not None else [plausible_mu(net, ratio, spread, seed) for seed in range(draws)]
    values, vectors = np.linalg.eigh([_unit_fisher(net, x, steps, length is not None) for x in cases])
    values[values <= 8 * epsilon() * values[:, -1:]] = 0
    classes = colours(net)
    swapped = 1 - 1 / np.bincount(classes)[classes[structure.unknown]]
    return Prediction(amount, spread, structure, values, vectors**2, swapped)


def _unit_fisher(net: Network, mu: Float[np.ndarray, "n"], steps: int, log: bool) -> Float[np.ndarray, "m m"]:
    """The information about log mu in one walk for each pair, or in one step of a stationary log."""
    b, m = len(net.observed), len(net.structure.unknown)
    large, values = is_large(net.structure, steps, m), np.asarray(real_array("mu", mu))
    data: Any = Passages(np.zeros((steps, b, b), values.dtype), np.ones((b, b), values.dtype))  # type: ignore[arg-type]
    if log:
        ending = np.asarray(arrivals(net, values, steps, True)).sum(2)
        going = 1 - np.cumsum(ending, 0) + ending
        visits = values[net.observed] / (values.sum() - values[net.structure.unreachable].sum())
        data = Sightings(data.counts, visits * np.where(going > 1e3 * epsilon(), going, 0), ())
    layout = Layout.of(net, pad=not large)
    unknowns, theta = at_mu(layout, net, values)
    objective = planned(layout, data, None if large else len(theta))
    fisher = _sketch(unknowns, objective, theta) if large else measure(unknowns, objective, theta)[1]
    return np.asarray(fisher, float)[:m, :m]


@jax.jit
def _sketch(unknowns: Unknowns, objective: Objective, x: Float[Array, "p"]) -> Float[Array, "p p"]:
    return sketched.patch_fisher(unknowns, objective, x, np.arange(len(x))[None], 0, sketched.FINE)[0]
