"""The likelihood fit. ``docs/architecture.md`` describes its parts."""
