"""The differentiable baseline, as users call it."""

from typing import Literal

import numpy as np
import optax
from jax import Array
from jaxtyping import Int

from jaxbc.errors import InputError, whole_number
from jaxbc.forward.layout import Layout
from jaxbc.inverse.calls.door import (
    Request,
    pack,
    require_problem,
    require_start,
    require_stays,
    restore,
    warn_of_misfit,
)
from jaxbc.inverse.calls.reference import checked
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.methods import ITERATIONS, Extent, LeastSquares, Options
from jaxbc.model.arrays import PerSensor, PerVertex
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import run


@entry_point
def least_squares(
    net: Network,
    mu_observed: PerSensor | None,
    data: Passages,
    *,
    optimizer: optax.GradientTransformation | None = None,
    start: PerVertex | None = None,
    max_iterations: int = ITERATIONS,
    verdicts: Literal["own", "reconstruct"] = "own",
) -> Estimate:
    """Minimise the sum of (r(mu) - frequencies)^2 over the measured pairs, under mu >= deg.

    The optimiser moves z in mu = deg exp(z^2), from one start, until the loss has stopped falling. Derivatives are
    those of the minimum, by the implicit function theorem. The verdicts take a run of `reconstruct` too, which
    `jit` leaves out if only the values are used.

    Args:
        net: The network, with its observed vertices.
        mu_observed: mu at `net.observed`, of shape (b,), or None to take it from the stays there.
        data: First-passage histograms. Pairs that were not measured are left out.
        optimizer: An optax optimiser. The default is L-BFGS, in coordinates that make the Gauss-Newton matrix the
            identity. Build your own once, because each new one is compiled anew.
        start: mu to start from, of shape (n,). The default follows the degrees.
        max_iterations: The most evaluations of the loss and its gradient.
        verdicts: What `resolved` rests on, beside that `reconstruct` resolves the vertex at about the same value. With
            "own" it needs a small error at this minimum and no lookalike; on a network that is too large for a
            Jacobian, none is resolved. With "reconstruct" it needs only to be near enough to that method's value.

    Returns:
        An estimate without error bars.

    Raises:
        InputError: If an argument cannot be used. Bad traced input gives a status instead.

    Examples:
        >>> jaxbc.least_squares(net, mu[net.observed], data).mu.round(1).tolist()
        [2.0, 3.0, 1.5]
    """
    kind = kind_of(data)
    passages = kind.passages("least_squares")
    known = require_problem(net, mu_observed, kind)
    require_stays(known, kind)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}")
    if verdicts not in ("own", "reconstruct"):
        raise InputError(f"verdicts must be 'own' or 'reconstruct', not {verdicts!r}")
    most = min(whole_number("max_iterations", max_iterations), np.iinfo(np.int32).max)
    request = Request(net, known, passages, start=require_start(net, start))
    estimate = run(_least_squares, request, check=Request.check, optimizer=optimizer, most=most)
    if verdicts == "reconstruct" or not _extent(request).is_large:
        estimate = checked(estimate, request, has_own_verdicts=verdicts == "own")
    warn_of_misfit(estimate)
    return estimate


def _extent(request: Request) -> Extent:
    return request.extent(Options())._replace(fits_sensors=False)  # their stays give mu, if it is not known


def _least_squares(
    request: Request, status: Int[Array, ""], optimizer: optax.GradientTransformation | None, most: int
) -> Estimate:
    is_large = _extent(request).is_large
    layout = Layout.of(request.net, pad=not is_large)
    return restore(layout, LeastSquares(is_large, most, optimizer).solve(pack(layout, request, status)))
