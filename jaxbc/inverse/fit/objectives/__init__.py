"""A loss for each kind of data."""
