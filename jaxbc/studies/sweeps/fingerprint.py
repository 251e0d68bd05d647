"""A digest of a user's function, by which a folder knows that it has changed. Nothing is stored but the digest.

It covers the function's bytecode and all that it refers to: options, defaults, closures, globals, and the user's other
functions and classes. Comments, docstrings, file names and line numbers do not count. An installed library counts by
its names alone, so that a sweep resumes after an upgrade and on other devices.
"""

import dis
import hashlib
import inspect
import sys
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property, partial
from importlib import import_module
from types import CodeType, FunctionType, ModuleType
from typing import Any

import jax
import numpy as np

from jaxbc.studies.sweeps.blame import is_users

_PLAIN = type(None), bool, int, float, complex, str, bytes


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A value as it was, by the digests of it and of its parts."""

    digest: str
    parts: Mapping[Hashable, "Snapshot"]

    @staticmethod
    def of(content: str | Mapping[Hashable, "Snapshot"]) -> "Snapshot":
        """From a text that says all about the value, or from its parts."""
        if isinstance(content, str):
            return Snapshot(_hashed(content.encode(errors="backslashreplace")), {})
        return Snapshot(_hashed(repr([(key, x.digest) for key, x in content.items()]).encode()), content)


def _hashed(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()


def snapshot(function: object) -> Snapshot:
    """The function and all that it refers to, as they are now."""
    called = function.func if isinstance(function, partial) else function
    return _Reader(str(getattr(called, "__module__", "")).partition(".")[0]).read(function)


def digest(before: Snapshot, after: Snapshot) -> str:
    """From snapshots around a trial call. What that call changed, such as a counter, is state and not a setting."""

    @cache
    def lasting(old: Snapshot, new: Snapshot) -> Snapshot:
        if old.digest == new.digest:
            return old
        if not old.parts or old.parts.keys() != new.parts.keys():
            return Snapshot.of("state")
        return Snapshot.of({key: lasting(part, new.parts[key]) for key, part in old.parts.items()})

    return lasting(before, after).digest


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """With those of the functions inside it."""
    for instruction in dis.get_instructions(code):
        yield from _instructions(instruction.argval) if isinstance(instruction.argval, CodeType) else [instruction]


class _Reader:
    """The package of the function itself is read whole, even if it is installed."""

    def __init__(self, package: str) -> None:
        self._package = package
        self._open: set[int] = set()
        self._done: dict[int, tuple[object, Snapshot]] = {}
        """Each value stays alive, so that no other takes its id."""

    def _is_library(self, module: object) -> bool:
        package = str(module).partition(".")[0]
        if package in ("jaxbc", "jax", *sys.stdlib_module_names):
            return True
        file = getattr(sys.modules.get(package), "__file__", None) or ""
        return package not in (self._package, "__main__") and not is_users(file)

    def read(self, value: object) -> Snapshot:
        if type(value) in _PLAIN:
            return Snapshot.of(repr(value))
        if id(value) in self._open:
            return Snapshot.of("itself")
        if id(value) not in self._done:
            self._open.add(id(value))
            try:
                parts = self._parts(value)
                content = parts if isinstance(parts, str) else {key: self.read(part) for key, part in parts}
            except Exception:  # it has no value to read, as an open file or a lock has none
                content = type(value).__name__
            self._done[id(value)] = value, Snapshot.of(content)
            self._open.remove(id(value))
        return self._done[id(value)][1]

    def _parts(self, value: Any) -> Any:
        """A text that says all about it, or else pairs of a key and a part."""
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if isinstance(value, np.ndarray | np.generic | jax.Array) and value.dtype != object:
            return f"{value.dtype} {value.shape} {_hashed(np.asarray(value).tobytes())}"
        if isinstance(value, ModuleType):
            return value.__name__
        if isinstance(value, CodeType):
            return enumerate([value.co_varnames, *((x.opname, x.argval) for x in dis.get_instructions(value))])
        if isinstance(value, list | tuple):
            return enumerate([type(value), *value])
        if isinstance(value, set | frozenset):
            return repr(sorted(self.read(part).digest for part in value))
        if isinstance(value, Mapping):
            return [(self.read(key).digest, part) for key, part in value.items()]
        name = getattr(value, "__qualname__", "<unnamed>")
        module = str(getattr(value, "__module__", None))
        if self._is_library(module) and getattr(sys.modules.get(module), str(name), None) is value:
            return f"{'jaxbc' if module.startswith('jaxbc.') else module} {name}"  # ours may move between files
        if isinstance(value, FunctionType):
            return self._function(value).items()
        if isinstance(value, type):
            members = {key: x for key, x in vars(value).items() if callable(x) or not key.startswith("_")}
            return [("bases", value.__bases__), *members.items()]
        return self._object(value)

    def _function(self, function: FunctionType) -> dict[str, object]:
        """Of one that a library has made, such as an optimiser's step, only what it was made from."""
        code = function.__code__
        parts: dict[str, object] = {"defaults": (function.__defaults__, function.__kwdefaults__)}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with suppress(ValueError):  # it has no value yet
                parts[f"closure {name}"] = cell.cell_contents
        if self._is_library(function.__globals__.get("__name__")):
            return {"name": code.co_qualname, **parts}
        used = [(x.opname, x.argval) for x in _instructions(code) if x.opcode in dis.hasname]
        for operation, name in used:
            if operation in ("LOAD_GLOBAL", "LOAD_NAME") and name in function.__globals__:
                parts[f"global {name}"] = function.__globals__[name]
            elif operation == "IMPORT_NAME":
                with suppress(ImportError, ValueError):
                    parts[f"import {name}"] = import_module(name)
        modules = [x for x in parts.values() if isinstance(x, ModuleType)]
        for module in modules:  # the list grows by the modules inside them
            for _, name in () if self._is_library(module.__name__) else used:
                if name in vars(module) and (key := f"{module.__name__}.{name}") not in parts:
                    parts[key] = member = vars(module)[name]
                    modules += [member] * isinstance(member, ModuleType)
        return {"code": code, **parts}

    def _object(self, value: Any) -> Any:
        """What pickling would keep of it, without the values that it has only cached."""
        if isinstance(value, partial):
            return enumerate([value.func, value.args, value.keywords])
        if inspect.ismethod(value):
            return enumerate([value.__func__, value.__self__])
        if isinstance(value, property):
            return enumerate([value.fget])
        if self._is_library(type(value).__module__) and callable(inner := getattr(value, "__wrapped__", None)):
            rules = [x for x in getattr(value, "__dict__", {}).values() if isinstance(x, FunctionType)]
            return enumerate([inner, *rules])  # as of jit, of a cache or of a custom derivative
        recipe = value.__reduce_ex__(4)
        if isinstance(recipe, str):
            return recipe
        _, arguments, state, items, pairs = [*recipe, None, None, None][:5]
        if isinstance(state, dict):
            state = {k: x for k, x in state.items() if not isinstance(getattr(type(value), k, None), cached_property)}
        return enumerate([type(value), arguments, state, list(items or ()), list(pairs or ())])
