"""How the walk is observed. Each kind of data has a file with its likelihood and its ``Kind``."""

# Importing a file registers its kind.
from jaxbc.inverse.likelihoods import passages, sightings, visits
from jaxbc.inverse.likelihoods.kind import kind_of

__all__ = ["kind_of", "passages", "sightings", "visits"]
