"""The stages of a fit: pose, descend, restart and conclude. ``docs/architecture.md`` has the route through them."""
