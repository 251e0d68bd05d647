"""The settings of the sampler. They stand apart from it, since its library is slow to import."""

from typing import NamedTuple


class Schedule(NamedTuple):
    """How the chains run. Many short ones find more of the modes than a few long ones."""

    chains: int = 8
    kept: int = 100
    """Draws of each chain. A longer run is thinned to as many, so all that follows costs the same."""
    segment: int = 25
    """Transitions in one call, after which the progress is shown."""
    settling: int = 25
    learning: int = 75
    tuning: int = 100
    """Transitions of the warm-up: to reach the posterior, to learn the metric, and to fit the step size to it."""
    acceptance: float = 0.8
    """What dual averaging aims at. The step that it ends with is an average, and has about 0.85 accepted."""
    doublings: int = 7
    """At the usual steps of 0.05 to 0.3, a trajectory of 2^7 crosses the prior, and no posterior is wider."""
    first_step: float = 0.02
    start_spread: float = 0.7
    """Chains start this many prior standard deviations apart, so that their agreement means something."""
    most_divergent: float = 0.01
    """If a greater share of the transitions diverges, the chains may be missing a narrow part of the posterior."""
    shortening: float = 0.7
    """The step then shrinks by this factor. Half would have 98% accepted, and waste most of the work."""

    @property
    def warm_up(self) -> int:
        """Its transitions in each chain."""
        return self.settling + self.learning + self.tuning


SCHEDULE = Schedule()
