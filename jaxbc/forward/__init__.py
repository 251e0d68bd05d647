"""From mu to data: exact passage probabilities and random walks."""
