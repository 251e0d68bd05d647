"""From a solver's findings to an estimate with error bars and a verdict on each vertex."""

from typing import Annotated, Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxbc.inverse.goodness import LEVEL, Misfit, judge
from jaxbc.inverse.likelihood import Likelihood
from jaxbc.inverse.outcome import assemble, from_degree, on_vertices
from jaxbc.inverse.prior import Belief, Prior
from jaxbc.inverse.symmetry import class_max, class_mean, class_size
from jaxbc.model.arrays import epsilon
from jaxbc.model.estimate import Estimate, Fit, Spread, Status
from jaxbc.model.passages import Passages
from jaxbc.model.validation import first_status

RIVAL = 3.0
"""A minimum within this much log posterior of the best one is an alternative that intervals must cover."""
NEAR_BOUND = 0.25
"""Below this theta, the Fisher matrix may change quickly."""


class Task(NamedTuple):
    """What every round of a fit is given."""

    model: Likelihood
    prior: Prior
    seen: Annotated[Array, "b"]
    """theta at the observed vertices."""
    classes: Annotated[Array, "m"] | None
    start: Annotated[Array, "m"]
    data: Passages | None
    """For a second start from the direct formula, if that is wanted."""
    status: Annotated[Array, ""]
    """The verdict on the input."""


class Findings(NamedTuple):
    """What a solver found, in theta."""

    theta: Annotated[Array, "m"]
    least: Annotated[Array, "m"]
    greatest: Annotated[Array, "m"]
    """The range over all minima that fit about as well."""
    variance: Annotated[Array, "m"]
    covariance: Annotated[Array, "m m"] | None
    unaided: Annotated[Array, "m"]
    """The variance under a prior as wide as ``yardstick``."""
    yardstick: Annotated[Array, ""]
    belief: Belief
    misfit: Misfit
    condition: Annotated[Array, ""]
    converged: Annotated[Array, ""]
    iterations: Annotated[Array, ""]
    starts: Annotated[Array, ""]


def upper_end(theta: Annotated[Array, "m"], variance: Annotated[Array, "m"]) -> Annotated[Array, "m"]:
    """theta, raised by two standard errors where it is near the bound."""
    return jnp.maximum(theta, jnp.minimum(theta + 2 * jnp.sqrt(variance), NEAR_BOUND))


def determined(variance: Annotated[Array, "m"], yardstick: Any, exact: bool, classes: Any) -> Annotated[Array, "m"]:
    """Whether the data at least halve the prior's spread, or pin the value if exact, and no symmetry swaps it."""
    limit = jnp.minimum(yardstick / 2, max(1e-4, epsilon() ** 0.25)) if exact else yardstick / 2
    return (variance < limit**2) & (class_size(classes) == 1)


def conclude(task: Task, found: Findings, error_bars: bool) -> Estimate:
    """Average over symmetric vertices, widen the intervals to every equally good fit, and judge the fit."""
    model, classes, belief = task.model, task.classes, found.belief
    net, known, structure = model.net, model.known, model.net.structure
    unknown, unreachable = structure.unknown, structure.unreachable
    theta = class_mean(found.theta, classes)
    least, greatest = -class_max(-found.least, classes), class_max(found.greatest, classes)
    rivals = class_mean((found.theta - theta) ** 2 + (found.greatest - found.least) ** 2 / 2, classes)
    resolved = determined(found.unaided + rivals, found.yardstick, model.is_exact, classes)

    fitted = jnp.sum(jnp.clip(1 - found.variance / belief.spread**2, 0, 1))
    p_value, pairs = judge(model, found.misfit, fitted)
    status = first_status(
        (task.status != Status.OK, task.status),
        (~jnp.isfinite(found.misfit.deviance.sum() + found.variance.sum()), Status.FAILED),
        (p_value < LEVEL, Status.MISFIT),
        (~found.converged, Status.NOT_CONVERGED),
    )
    centre = jnp.maximum(belief.centre, 0)
    usable = jnp.where(status < Status.FAILED, 1.0, jnp.nan)

    def as_mu(values: Annotated[Array, "m"]) -> Annotated[Array, "n"]:
        hidden, apart = from_degree(net, values, unknown), from_degree(net, centre, unreachable)
        return on_vertices(net, known, usable * hidden, usable * apart)

    def as_sd(variance: Annotated[Array, "m"]) -> Annotated[Array, "n"]:
        return on_vertices(net, 0, usable * jnp.sqrt(variance), usable * jnp.sqrt(belief.wary**2 + belief.doubt))

    fit = Fit(
        as_mu(found.theta), found.misfit.deviance.sum(), p_value, pairs, jnp.exp(centre), belief.spread, found.starts
    )
    fields: dict[str, Any] = {"fit": fit, "iterations": found.iterations}
    if error_bars:
        stderr = as_mu(theta) * as_sd(class_mean(found.variance, classes) + rivals)
        sd, floor = as_sd(class_max(found.variance, classes)), jnp.minimum(net.degree, as_mu(least))
        fields |= {"stderr": stderr, "_spread": Spread(as_mu(least), as_mu(greatest), sd, floor)}
        if found.covariance is not None and structure.size <= 4096:
            scale = jnp.where(class_size(classes) == 1, as_mu(theta)[unknown], 0)
            inside = jnp.pad(scale[:, None] * found.covariance * scale, (0, 1))
            place = np.full(structure.size, len(unknown))
            place[unknown] = np.arange(len(unknown))
            fields["covariance"] = jnp.where(jnp.eye(len(place), dtype=bool), stderr**2, inside[place][:, place])
    hidden = from_degree(net, theta, unknown)
    return assemble("reconstruct", net, known, hidden, resolved, status, found.condition, centre, **fields)
