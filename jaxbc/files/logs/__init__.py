"""Logs, in steps or in clock time. What their columns and times mean is settled in ``jaxbc.timelines``."""
