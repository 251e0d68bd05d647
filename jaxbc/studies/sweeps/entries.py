"""The methods of a sweep as values. A name is short for one of our functions, with some of its options set."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxbc.errors import InputError
from jaxbc.inverse.calls.checked import direct, least_squares
from jaxbc.inverse.calls.reconstruct import reconstruct
from jaxbc.studies.methods import NAMES, resolve

_OURS: dict[str, Callable[..., object]] = {"direct": direct, "least_squares": least_squares, "reconstruct": reconstruct}
_BY_SLOT = {
    "direct": {"tol", "prior", "refine"},
    "least_squares": {"optimizer", "max_iterations"},
    "reconstruct": {"prior", "restarts", "max_iterations", "error_bars", "matrix_free", "weight_spread"},
}
"""The options that name no vertex and no edge, so that they hold in padded slots too."""


class Entry(NamedTuple):
    """A method, under the name that it has in the tables."""

    name: str
    function: Callable[..., object]

    @property
    def subject(self) -> str:
        """For a message."""
        return f"the method {self.name!r}"

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that ``partial`` has set."""
        return dict(self.function.keywords) if isinstance(self.function, partial) else {}

    @property
    def built_in(self) -> str | None:
        """Which of our functions it is, if it can be solved by slot. Any other is called as a user's function is."""
        is_bare = isinstance(self.function, partial) and not self.function.args
        called = self.function.func if is_bare else self.function  # type: ignore[attr-defined]
        name = next((name for name, ours in _OURS.items() if called is ours), None)
        fits_all_weights = str(self.options.get("weight_spread", "fit")) == "fit"
        return name if name and self.options.keys() <= _BY_SLOT[name] and fits_all_weights else None

    @property
    def is_shorthand(self) -> bool:
        """Whether its name says all that it is."""
        meant = resolve(self.name)
        return meant is not None and repr(meant) == repr((self.built_in, self.options))


def function_name(function: object) -> str:
    """Without the options. An object that can be called is named by its class."""
    called = function.func if isinstance(function, partial) else function
    return getattr(called, "__name__", type(called).__name__)


def plain_options(function: object) -> dict[str, Any]:
    """The options that are numbers, words or short lists of them, as JSON holds them."""

    def plain(value: Any) -> Any:
        if isinstance(value, tuple | list) and len(value) <= 2:
            parts = list(map(plain, value))
            return None if None in parts else parts
        value = value.item() if getattr(value, "shape", None) == () else value
        return value if isinstance(value, str | int) or isinstance(value, float) and np.isfinite(value) else None

    options = {name: plain(value) for name, value in getattr(function, "keywords", {}).items()}
    return {name: value for name, value in options.items() if value is not None}


def call_name(name: str, options: Mapping[str, Any]) -> str:
    """Such as ridge(alpha=0.01)."""
    shown = [f"{key}={value:g}" if isinstance(value, float) else f"{key}={value}" for key, value in options.items()]
    return f"{name}({', '.join(shown)})" if shown else name


def _function(method: object) -> Callable[..., object]:
    if callable(method):
        return method
    if not isinstance(method, str) or (meant := resolve(method)) is None:
        raise InputError(f"methods must be among {NAMES}, or functions of (net, mu_observed, data), not {method!r}")
    return partial(_OURS[meant[0]], **meant[1])


def _name(method: object) -> str:
    if isinstance(method, str):
        return method
    return call_name(function_name(method), dict.fromkeys(getattr(method, "keywords", ()), "…") | plain_options(method))


def entries(methods: Any) -> tuple[Entry, ...]:
    """From the argument of ``sweep``: one method, several, or a mapping from their names."""
    if isinstance(methods, Mapping):
        named = [(str(name), method) for name, method in methods.items()]
    else:
        is_single = callable(methods) or isinstance(methods, str) or not hasattr(methods, "__iter__")
        named = [(_name(method), method) for method in ([methods] if is_single else methods)]
    if not named:
        raise InputError("methods must list at least one value")
    names = [name for name, _ in named]
    if len(set(names)) < len(names):
        twice = max(names, key=names.count)
        raise InputError(f"methods must list none twice, but two are named {twice!r}; a dict gives them other names")
    return tuple(Entry(name, _function(method)) for name, method in named)
