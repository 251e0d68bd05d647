"""The errors and warnings that users can catch."""

from collections.abc import Iterable
from numbers import Integral


class InputError(ValueError):
    """The input cannot be used; the message names the cause."""


class InputWarning(UserWarning):
    """The input was used, after a change or an assumption that the message states."""


class MisfitWarning(UserWarning):
    """No mu explains the data on this network."""


class ConvergenceWarning(UserWarning):
    """The sampler's budget ended before its chains had converged."""


def some(items: Iterable[object], limit: int = 6) -> str:
    """List the first few items for a message, and count the rest."""
    names = [str(item) for item in items]
    rest = f" and {len(names) - limit:,} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + rest


def whole_number(name: str, value: object, least: int = 1, most: float = float("inf")) -> int:
    """Return a static size as an int; ``1e6`` passes as well as ``10**6``."""
    if isinstance(value, bool) or not (isinstance(value, Integral) or isinstance(value, float) and value.is_integer()):
        raise InputError(f"{name} must be a whole number (and static under jit), not {value!r}")
    if not least <= int(value) <= most:
        limit = f"at least {least:,}" if int(value) < least else f"at most {int(most):,}"
        raise InputError(f"{name} must be {limit}, not {int(value):,}")
    return int(value)
