"""Logs whose weights are unknown: averaging over what they leave open, and sharing out the measured time."""
