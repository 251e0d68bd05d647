"""The errors and warnings that users can catch."""

import sysconfig
import traceback
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path


class InputError(ValueError):
    """The input cannot be used; the message names the cause."""


class InputWarning(UserWarning):
    """The input was used, after a change or an assumption that the message states."""


class MisfitWarning(UserWarning):
    """No mu explains the data on this network."""


class ConvergenceWarning(UserWarning):
    """The sampler's budget ended before its chains had converged."""


def described(error: BaseException) -> str:
    """An error in a user's code: its type, its first line, and the last place outside jaxbc and the libraries."""
    libraries = str(Path(__file__).parent), sysconfig.get_path("stdlib"), sysconfig.get_path("purelib"), "<frozen"
    frames = [x for x in traceback.extract_tb(error.__traceback__) if not x.filename.startswith(libraries)]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    return ": ".join([type(error).__name__, *str(error).strip().splitlines()[:1]]) + place


@contextmanager
def blaming(subject: str) -> Iterator[None]:
    """Around a user's code, whose errors are bad input."""
    try:
        yield
    except Exception as error:
        is_ours = isinstance(error, InputError)
        raise InputError(f"{subject}: {error}" if is_ours else f"{subject} raised {described(error)}") from error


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
