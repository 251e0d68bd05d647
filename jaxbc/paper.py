"""Steps 1 to 5 of the boundary control method, a function for each object."""

from jaxbc.inverse.control.paper import (
    centrality,
    connecting_operator,
    controls,
    harmonic_basis,
    harmonic_products,
    heat_response,
    inner_products,
    source_to_solution,
    transition_probabilities,
    w_star_phi,
)

__all__ = [
    "centrality",
    "connecting_operator",
    "controls",
    "harmonic_basis",
    "harmonic_products",
    "heat_response",
    "inner_products",
    "source_to_solution",
    "transition_probabilities",
    "w_star_phi",
]
