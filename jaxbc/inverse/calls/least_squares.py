"""The differentiable baseline, as users call it."""

from dataclasses import replace
from typing import Literal

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Int

from jaxbc.errors import InputError, whole_number
from jaxbc.forward.graph import Graph
from jaxbc.forward.layout import Layout
from jaxbc.inverse.baseline.evidence import MARGINS
from jaxbc.inverse.calls.door import Request, pack, restore
from jaxbc.inverse.calls.inputs import require_problem, require_start, require_stays
from jaxbc.inverse.fit.strategy import Options
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.methods import ITERATIONS, LeastSquares, LikelihoodFit
from jaxbc.inverse.packed import Packed
from jaxbc.model.arrays import PerSensor, PerVertex
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.resolved import STANDARD_ERRORS, tolerance
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program, run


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
    those of the minimum, by the implicit function theorem.

    Args:
        net: The network, with its observed vertices.
        mu_observed: mu at `net.observed`, of shape (b,), or None to take it from the stays there.
        data: First-passage histograms. Pairs that were not measured are left out.
        optimizer: An optax optimiser. The default is L-BFGS, in coordinates that make the Gauss-Newton matrix the
            identity. Build your own once, because each new one is compiled anew.
        start: mu to start from, of shape (n,). The default follows the degrees.
        max_iterations: The most evaluations of the loss and its gradient.
        verdicts: What `resolved` rests on. With "own" a vertex needs a small error at this minimum and no lookalike;
            on a network that is too large for a Jacobian, none is resolved. With "reconstruct"
            that method is run as well, and a vertex is resolved if it resolves it at about the same value.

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
    return run(
        _least_squares, request, check=Request.check, optimizer=optimizer, most=most, is_judged=verdicts != "own"
    )


def _least_squares(
    request: Request, status: Int[Array, ""], optimizer: optax.GradientTransformation | None, most: int, is_judged: bool
) -> Estimate:
    extent = request.extent(Options())._replace(fits_sensors=False)  # their stays give mu, if it is not known
    layout = Layout.of(request.net, pad=not extent.is_large)
    packed = pack(layout, request, status)
    estimate = LeastSquares(extent.is_large, most, optimizer).solve(packed)
    if is_judged:
        extent.require_memory()
        fit = LikelihoodFit.of(extent, layout, request.dtype, wants_formula=False)
        estimate = _agreeing(
            packed.graph, estimate, fit.solve(_for_reference(packed)), tolerance(request.data.is_exact)
        )
    return restore(layout, estimate)


@program(bookkeeping=True)
def _for_reference(packed: Packed) -> Packed:
    """The problem without its start, and with histograms that count each walk once."""
    data = packed.data
    if not data.independent:
        data = Passages(data.counts / MARGINS.shared_walks, data.walks / MARGINS.shared_walks)
    return lax.stop_gradient(packed._replace(known=packed.sensor_mu(), data=data, start=None))


@program(bookkeeping=True)
def _agreeing(graph: Graph, estimate: Estimate, reference: Estimate, allowed: float) -> Estimate:
    assert reference.stderr is not None
    error = jnp.abs(jnp.log(estimate.mu / reference.mu)) + STANDARD_ERRORS * reference.stderr / reference.mu
    has_verdicts = estimate.status <= Status.PARTIAL
    resolved = reference.resolved & (error < jnp.log1p(allowed)) & has_verdicts
    resolved = resolved.at[: graph.sensors].set(True)
    is_partial = jnp.any(graph.reached & ~resolved)
    status = jnp.where(has_verdicts, first_status((is_partial, Status.PARTIAL)), estimate.status)
    return replace(estimate, resolved=resolved, status=status)
