"""Errors in a user's code: saying whose they are and where, and noticing those that the code hides."""

import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from types import FrameType
from typing import Any

import jax

from jaxbc.errors import InputError

_INSTALLED = {"site-packages", "dist-packages"}
_FOLDERS = Path(__file__).parents[2], Path(jax.__file__).parent, Path(sysconfig.get_path("stdlib"))
"""Those of jaxbc, JAX and Python, wherever they are."""
_FROM_TRACING = TypeError, ValueError, IndexError, AttributeError
"""What JAX and the libraries around it raise when they get a traced value in place of a concrete one."""


@cache
def is_users(file: str) -> bool:
    """Whether code from this file is the user's own, and not that of a library."""
    path = Path(file)
    is_library = not _INSTALLED.isdisjoint(path.parts) or any(map(path.is_relative_to, _FOLDERS))
    return not is_library and not file.startswith("<frozen")


def described(error: BaseException) -> str:
    """Its type, its first line, and the last place outside jaxbc and the libraries."""
    frames = [x for x in traceback.extract_tb(error.__traceback__) if is_users(x.filename)]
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


@contextmanager
def no_hidden_errors() -> Iterator[None]:
    """Around the tracing of a user's code. An error that the code has caught is raised again at the end.

    A SciPy method that falls back on a guess at any exception would else seem traceable, and give that guess in every
    draw. Python's hook for debuggers sees each exception that passes through a frame.
    """
    seen: list[BaseException] = []

    def watch(frame: FrameType, event: str, details: Any) -> Any:
        if not is_users(frame.f_code.co_filename):
            return None
        if event == "exception" and isinstance(details[1], _FROM_TRACING):
            seen.append(details[1])
        return watch

    before = sys.gettrace()
    sys.settrace(watch)
    try:
        yield
    finally:
        sys.settrace(before)
    for error in seen:
        if any(is_users(catcher.filename) for catcher in traceback.extract_tb(error.__traceback__, limit=1)):
            raise error
