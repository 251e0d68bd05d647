"""The optimisation baseline: unweighted least squares with optax. It shares no search with the likelihood fit."""
