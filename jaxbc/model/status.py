"""How a reconstruction ended, as a code and in words."""

from enum import IntEnum

from jaxbc.numerics.arrays import in_float32


class Status(IntEnum):
    """How a reconstruction ended. From `FAILED` on there is no estimate, and hidden mu are NaN.

    Attributes:
        OK: Every hidden vertex is resolved.
        PARTIAL: Some are not.
        MISFIT: The model cannot explain the data.
        NOT_CONVERGED: The fit stopped early.
        FAILED: The values are not finite.
        BAD_WEIGHTS: Traced weights were not valid.
        BAD_MU: A traced known mu was not valid.
        BAD_DATA: Traced data were not valid.
        MISSING_PAIRS: `direct` needs every ordered pair, and some were not measured.

    Examples:
        >>> jaxbc.Status(int(estimate.status)).name
        'OK'
    """

    OK = 0
    PARTIAL = 1
    MISFIT = 2
    NOT_CONVERGED = 3
    FAILED = 4
    BAD_WEIGHTS = 5
    BAD_MU = 6
    BAD_DATA = 7
    MISSING_PAIRS = 8

    @property
    def message(self) -> str:
        """What the code means, and what to try next."""
        return _MESSAGES[self] + in_float32(_FLOAT64 * (self in (Status.PARTIAL, Status.NOT_CONVERGED, Status.FAILED)))


_FLOAT64 = " float64 may help too: switch on jax_enable_x64."
_MESSAGES = {
    Status.OK: "The data determine every hidden vertex.",
    Status.PARTIAL: "This method cannot determine every hidden vertex from these data; rely on the resolved ones only. "
    "Try more walks, more steps or other observed vertices; `check` says which would help.",
    Status.MISFIT: "The model cannot explain the data, so the estimate is not to be trusted. "
    'If the weights are not exact, try reconstruct with weight_spread="fit" (--weight-spread fit); if the known mu are '
    'not, known_spread; for a log whose stays have a memory, stays="any". Then look for a missing edge or '
    "missed reads. What remains is chance or a stuck fit: try a start or more restarts.",
    Status.NOT_CONVERGED: "The fit stopped before it converged. Raise max_iterations or give a start.",
    Status.FAILED: "The computation gave values that are not finite. "
    "Check that no zero weight cuts vertices off from the observed ones.",
    Status.BAD_WEIGHTS: "The weights must be finite, symmetric and at least 0, and not all 0 at a vertex.",
    Status.BAD_MU: "Each known mu must be finite, positive and at least the vertex's degree.",
    Status.BAD_DATA: "Counts must be finite, not negative and at most the walks, and some pair must be measured.",
    Status.MISSING_PAIRS: "The direct formula needs every ordered pair of observed vertices. Use reconstruct.",
}
