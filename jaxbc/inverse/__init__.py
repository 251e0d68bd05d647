"""From data to mu: boundary control, least squares and the likelihood fit."""
