"""The likelihood fit as the check of the other methods on histograms.

The formula takes the network on trust, and one descent knows of no other minimum. So neither may resolve a value that
``reconstruct`` does not bear out. The check is a call of its own, which ``jit`` drops unless a verdict is used.
"""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.inverse.baseline import MARGINS
from jaxbc.inverse.calls.door import Request
from jaxbc.inverse.calls.reconstruct import fit
from jaxbc.inverse.methods import Options
from jaxbc.model.estimate import Estimate
from jaxbc.model.passages import Passages
from jaxbc.model.resolved import STANDARD_ERRORS, Verdicts, tolerance
from jaxbc.model.status import Status
from jaxbc.numerics.arrays import Numbers
from jaxbc.numerics.host import frozen, namespace, on_host
from jaxbc.numerics.programs import run

IS_WANTED = jax.make_user_context(True)
"""Set it to False for a method's own verdicts and cost: to time it, or on data that were made from the network."""


def checked(estimate: Estimate, request: Request, has_own_verdicts: bool = True) -> Estimate:
    """With only those of its verdicts that ``reconstruct`` shares, by default and on the same histograms."""
    if not IS_WANTED.value:
        return estimate
    is_exact = request.data.is_exact
    is_hidden = np.isin(np.arange(estimate.structure.size), estimate.structure.hidden)
    problem = frozen(Request(request.net, request.known, request.data))
    fitted, stderr = run(_fitted, problem, check=Request.check, outline=_blank)
    own = Verdicts(frozen(estimate.mu), estimate.resolved, estimate.status)
    if not has_own_verdicts:
        own = _by_nearness(own, fitted.mu, stderr, is_hidden, is_exact)
    _, resolved, status = own.borne_out(fitted, is_hidden, is_exact)
    return replace(estimate, **jax.device_put({"resolved": resolved, "status": status}))


def _fitted(request: Request, status: Int[Array, ""]) -> tuple[Verdicts, Float[Array, "n"]]:
    data = on_host(request.data)
    if not data.independent:  # so that each walk counts once
        request = replace(request, data=Passages(data.counts / MARGINS.shared_walks, data.walks / MARGINS.shared_walks))
    estimate = fit(request, status, Options(), is_auto=False, progress=None)
    assert estimate.stderr is not None
    return Verdicts(estimate.mu, estimate.resolved, estimate.status), estimate.stderr


def _blank(request: Request) -> tuple[Verdicts, Float[Array, "n"]]:
    values = jnp.zeros(request.net.structure.size)
    return Verdicts(values, values > 0, jnp.int32(0)), values


def _by_nearness(
    own: Verdicts,
    fitted: Float[Numbers, "n"],
    stderr: Float[Array, "n"],
    is_hidden: Bool[np.ndarray, "n"],
    is_exact: bool,
) -> Verdicts:
    """A value is resolved if its way to the fit and that fit's error together lie within the tolerance."""
    xp = namespace(own, fitted)
    (mu, _, status), fitted, stderr = on_host((own, fitted, stderr))
    has_verdicts = status <= Status.PARTIAL.value
    error = abs(xp.log(mu / fitted)) + STANDARD_ERRORS * stderr / fitted
    resolved = ~is_hidden | has_verdicts & (error < math.log1p(tolerance(is_exact)))
    judged = xp.where(resolved.all(), np.int32(Status.OK), np.int32(Status.PARTIAL))
    return Verdicts(mu, resolved, xp.where(has_verdicts, judged, status))
