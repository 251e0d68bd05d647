"""How the walk is observed. Each kind of data has a ``Likelihood`` and a ``Kind``."""

# Importing a file registers its kinds.
from jaxbc.inverse.likelihoods import arrivals, visits
from jaxbc.inverse.likelihoods.base import kind_of

__all__ = ["arrivals", "kind_of", "visits"]
