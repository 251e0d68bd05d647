"""Into slots and out again. In front of this, shapes belong to one network; behind it, all is plain JAX."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxbc.errors import MisfitWarning
from jaxbc.forward.layout import Layout
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.methods import Extent, Options
from jaxbc.inverse.prior import Prior
from jaxbc.inverse.stages.problem import Packed
from jaxbc.inverse.symmetry import Lookalikes
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network
from jaxbc.model.resolved import lowered_status
from jaxbc.model.status import Status
from jaxbc.model.validation import first_status, model_status
from jaxbc.numerics.arrays import Scalar
from jaxbc.numerics.host import concrete, on_host, padded
from jaxbc.timelines.records import Doubts


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Request:
    """The checked arguments of a method that may be traced, in the network's order."""

    net: Network
    known: Float[Array, "b"] | None
    data: Any
    prior: Prior = Prior()
    tol: Scalar | None = None
    start: Float[Array, "n"] | None = None
    known_spread: Float[Array, "#b"] | None = None
    weight_spread: Float[Array, "#edges"] | None = None
    """None where the values are exact, or for weights whose spread is learnt."""
    learns_weights: bool = field(default=False, metadata={"static": True})

    @property
    def dtype(self) -> np.dtype:
        """That of its floats."""
        return self.net.weights.dtype

    def extent(self, options: Options) -> Extent:
        """What the size of a fit follows from."""
        cost = kind_of(self.data).LIKELIHOODS[options.stays].cost(self.data)
        fits_weights = self.learns_weights or self.weight_spread is not None
        fits_sensors = fits_weights or self.known is None or self.known_spread is not None
        return Extent(self.net.structure, cost, options, fits_sensors, fits_weights, self.learns_weights)

    def check(self) -> Int[Array, ""]:
        """The traceable form of the checks in ``inputs.py``."""
        kind = kind_of(self.data)
        is_all_exact = not self.learns_weights and self.weight_spread is None and self.known_spread is None
        feasible = is_all_exact and kind.MOTION.is_bounded and self.known is not None
        status = model_status(self.net, jnp.ones(1) if self.known is None else self.known, self.net.observed, feasible)
        spreads = (self.weight_spread, Status.BAD_WEIGHTS), (self.known_spread, Status.BAD_MU)
        by_spread = [(~jnp.all(jnp.isfinite(x) & (x >= 0)), code) for x, code in spreads if x is not None]
        return first_status(*by_spread, (status != Status.OK, status), (~kind.is_usable(), Status.BAD_DATA))


def pack(layout: Layout, request: Request, status: Int[Array, ""]) -> Packed:
    """From the network's order to slots."""
    net = request.net

    def in_slots(values: Array | None, count: int, slots: int, fill: int = 0) -> Array | None:
        return None if values is None else padded(on_host(values) + np.zeros(count, request.dtype), (slots,), fill)

    return Packed(
        graph=layout.graph(net.weights),
        lookalikes=Lookalikes.of(layout, request.dtype),
        known=in_slots(request.known, len(net.observed), layout.sensors, 1),
        data=kind_of(request.data).in_slots(layout),
        status=status,
        prior=request.prior,
        tol=request.tol,
        start=None if request.start is None else layout.pack(request.start, np.nan),
        known_spread=in_slots(request.known_spread, len(net.observed), layout.sensors),
        weight_spread=in_slots(request.weight_spread, len(net.edges), layout.edges),
    )


def restore(layout: Layout, estimate: Estimate) -> Estimate:
    """From slots to the network's order."""
    estimate = on_host(estimate)
    structure = layout.structure
    fit = estimate.fit
    by_vertex = {
        name: getattr(estimate, name)
        for name in ("mu", "resolved", "stay", "stderr", "_spread", "_share_spread", "covariance")
    }
    fields = jax.tree.map(layout.unpack, by_vertex)
    assert estimate.weights is not None
    fields["weights"] = estimate.weights[: len(structure.edges)]
    if estimate.covariance is not None:
        fields["covariance"] = layout.unpack(fields["covariance"].T)
    if fit is not None:
        b = len(structure.observed)
        fields["fit"] = fit._replace(mu=layout.unpack(fit.mu), pair_misfit=fit.pair_misfit[:b, :b])
    if structure.unreachable.size:  # one without edges looks like padding
        fields["status"] = estimate.status.clip(min=np.int32(Status.PARTIAL))
    return replace(estimate, structure=structure, **fields)


def without_verdicts(estimate: Estimate, withdrawn: Bool[Array, "#n"], are_doubted: bool = True) -> Estimate:
    """With some hidden vertices no longer resolved. If they ``are_doubted``, their intervals cannot be trusted."""
    structure = estimate.structure
    withdrawn, resolved, status, doubted = on_host((withdrawn, estimate.resolved, estimate.status, estimate._doubted))
    withdrawn = withdrawn & np.isin(np.arange(structure.size), structure.hidden)
    changed = {"resolved": resolved & ~withdrawn, "status": lowered_status(status, withdrawn.any(), np.False_)}
    if are_doubted:
        changed["_doubted"] = withdrawn if doubted is None else withdrawn | doubted
    return replace(estimate, **jax.device_put(changed))


def with_doubts(estimate: Estimate, doubts: Doubts | None) -> Estimate:
    """After what the rows of its log showed."""
    if doubts is None:
        return estimate
    vertices, is_misfit = on_host(doubts)
    estimate = without_verdicts(estimate, vertices | is_misfit)
    return replace(estimate, status=jax.device_put(lowered_status(estimate.status, np.False_, is_misfit)))


def warn_of_misfit(estimate: Estimate) -> None:
    """For a public method to call, as the warning names that method's caller."""
    if concrete(estimate) and int(estimate.status) == Status.MISFIT:
        warnings.warn(estimate.message, MisfitWarning, stacklevel=4)
