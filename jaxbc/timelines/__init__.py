"""From the rows of a log to plain arrays of stays and excursions. This runs on the host, and knows no pytree."""
