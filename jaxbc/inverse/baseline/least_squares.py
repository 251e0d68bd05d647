"""The differentiable baseline, as users call it."""

from dataclasses import replace
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax
from jaxtyping import Float, Int

from jaxbc.errors import InputError, whole_number
from jaxbc.forward.graph import Layout
from jaxbc.inverse import sizes
from jaxbc.inverse.baseline.evidence import SHARED_WALKS, weigh
from jaxbc.inverse.baseline.minimum import minimum
from jaxbc.inverse.baseline.squares import Squares
from jaxbc.inverse.inputs import is_problem, known_or_measured, problem_status, require_problem, require_start
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.outcome import restore, start_theta, theta_from_degrees, with_sensors
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.inverse.unknowns import typical_theta
from jaxbc.inverse.verdicts import STANDARD_ERRORS, tolerance
from jaxbc.model.arrays import PerSensor, PerVertex
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status
from jaxbc.numerics.arrays import frozen, namespace, padded
from jaxbc.numerics.batching import run
from jaxbc.numerics.guest import entry_point
from jaxbc.numerics.programs import program

ITERATIONS = 3000
"""The default limit, which an optimiser without a line search may need."""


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
    known = known_or_measured(net, require_problem(net, mu_observed, kind), kind)
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError(f"optimizer must be an optax optimiser such as optax.adam(0.01), not {optimizer!r}")
    if verdicts not in ("own", "reconstruct"):
        raise InputError(f"verdicts must be 'own' or 'reconstruct', not {verdicts!r}")
    most = min(whole_number("max_iterations", max_iterations), np.iinfo(np.int32).max)
    start = require_start(net, start)
    estimate = run(_least_squares, net, known, passages, start, is_valid=is_problem, optimizer=optimizer, most=most)
    return estimate if verdicts == "own" else run(_judged_by_reconstruct, net, known, passages, estimate)


def _least_squares(
    net: Network, known: Float[Array, "b"], data: Passages, start: Array | None, optimizer: Any, most: int
) -> Estimate:
    is_large = sizes.is_large(net.structure, data.steps, len(net.structure.unknown))
    layout = Layout.of(net, pad=not is_large)
    squares = Squares.of(layout.graph(net.weights), padded(known, (layout.sensors,), 1), data, is_large)
    theta = None if start is None else start_theta(layout, squares.unknowns.graph, start)
    status = problem_status(net, known, kind_of(data))
    return restore(layout, solve(squares, theta, Lookalikes.of(layout, known.dtype), status, most, optimizer))


@program("optimizer")
def solve(
    squares: Squares,
    start: Float[Array, "m"] | None,
    lookalikes: Lookalikes,
    input_status: Int[Array, ""],
    most: Any,
    optimizer: Any,
) -> Estimate:
    """The estimate, by slot."""
    graph = squares.unknowns.graph
    known = squares.unknowns.known
    assert known is not None
    if start is None:
        start = theta_from_degrees(typical_theta(graph, known), lookalikes)
    found = minimum(optimizer, squares, start, most)
    evidence = weigh(*lax.stop_gradient((squares, found)), lookalikes)
    status = first_status((input_status != Status.OK, input_status), (True, evidence.status))
    hidden = squares.unknowns.chain(found.theta).mu[graph.sensors :]
    return with_sensors(
        "least_squares",
        graph,
        known,
        hidden,
        evidence.resolved,
        status,
        evidence.condition,
        iterations=found.iterations,
    )


def _judged_by_reconstruct(net: Network, known: Float[Array, "b"], data: Passages, estimate: Estimate) -> Estimate:
    from jaxbc.inverse.fit.reconstruct import fit
    from jaxbc.inverse.fit.request import Request
    from jaxbc.inverse.fit.strategy import Options

    xp = namespace(net, known, data)
    if not data.independent:
        data = Passages(xp.asarray(data.counts) / SHARED_WALKS, xp.asarray(data.walks) / SHARED_WALKS)
    no_start: Any = np.full(net.structure.size, np.nan, known.dtype)
    reference = fit(frozen(Request(net, known, data, start=no_start)), Options(), error_bars=True)
    return _agreeing(estimate, reference, tolerance(data.is_exact))


@program(bookkeeping=True)
def _agreeing(estimate: Estimate, reference: Estimate, allowed: float) -> Estimate:
    assert reference.stderr is not None
    error = jnp.abs(jnp.log(estimate.mu / reference.mu)) + STANDARD_ERRORS * reference.stderr / reference.mu
    has_verdicts = estimate.status <= Status.PARTIAL
    resolved = reference.resolved & (error < jnp.log1p(allowed)) & has_verdicts
    resolved = resolved.at[estimate.structure.observed.view()].set(True)
    status = jnp.where(has_verdicts, first_status((~resolved.all(), Status.PARTIAL)), estimate.status)
    return replace(estimate, resolved=resolved, status=status)
