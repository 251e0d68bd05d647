"""The pytrees: networks, observations and estimates."""
