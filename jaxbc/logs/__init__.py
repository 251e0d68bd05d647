"""From the rows of a log to its excursions: times, stays and tallies. This runs on the host, before any tracing."""
