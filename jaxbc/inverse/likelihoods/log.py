"""What the two kinds of log share."""

import numpy as np
from jax import Array
from jaxtyping import Bool

from jaxbc.errors import InputError
from jaxbc.inverse.likelihoods.kind import Kind, require_pairs
from jaxbc.model.network import Network


class LogKind(Kind):
    """Data with ``counts`` of excursions, the numbers ``at_risk``, and the ``observed`` set that they were cut at."""

    def is_usable(self) -> Bool[Array, ""]:
        return self.data.is_valid() & (self.data.at_risk > 0).any()

    def most_walks(self) -> float:
        return np.max(np.asarray(self.data.at_risk))

    def require_observed(self, net: Network) -> None:
        """Refuse a log that was cut at other sensors."""
        if self.data.observed != tuple(net.observed.tolist()):
            raise InputError("the log was made for another observed set, or for the same set in another order")

    def require_matching(self, net: Network) -> None:
        require_pairs(net, self.data.counts)
        self.require_observed(net)
