"""The one rule for integers that name vertices, which could be labels or positions in ``Network.labels``.

If only one reading fits them all, or both agree, it is taken. Otherwise ``by`` must say which.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from itertools import chain
from numbers import Real
from typing import Any, Literal, TypeAlias, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from jaxtyping import Int

from jaxbc.basics.structure import label_key
from jaxbc.basics.types import Place
from jaxbc.errors import InputError, some

By: TypeAlias = Literal["label", "position"] | None
Indices = TypeVar("Indices")
UNKNOWN = -1
_SPELT_INTEGER = re.compile(r"([+-]?[0-9]{1,18})(?:\.0*)?")
_returned: WeakValueDictionary[int, object] = WeakValueDictionary()
"""The arrays of positions that jaxbc has handed out, by identity, since a JAX array can carry no mark of its own."""


def returned(indices: Indices) -> Indices:
    """Hand out an array of positions, so that it needs no ``by`` when it comes back. It cannot change meanwhile."""
    if isinstance(indices, np.ndarray):
        indices.setflags(write=False)
    _returned[id(indices)] = indices
    return indices


def require_by(by: By) -> By:
    """Refuse any other word."""
    if by not in (None, "label", "position"):
        raise InputError(f"by must be 'label' or 'position', not {by!r}")
    return by


def reading_of(given: object, by: By) -> By:
    """What the user has said, or else "position" for an array that jaxbc has returned."""
    return require_by(by) or ("position" if id(given) in _returned else None)


def _integer(name: Any) -> int | None:
    is_number = isinstance(name, Real) and not isinstance(name, bool)
    return int(name) if is_number and name % 1 == 0 else None


def _as_labels(labels: Sequence[Hashable], names: Sequence[Hashable]) -> list[int]:
    """Files give labels as text, so the integer 7 also finds the label "7", or else "007"."""
    index = {label: x for x, label in enumerate(labels)}
    if not all(name in index for name in names):
        spelt = {label_key(label): x for x, label in enumerate(labels)}
        numbers = [(text, int(match[1])) for text in spelt if (match := _SPELT_INTEGER.fullmatch(text))]
        numbers.sort(key=lambda item: item[0] == str(item[1]))
        index = dict(chain(((number, spelt[text]) for text, number in numbers), spelt.items(), index.items()))
    return [UNKNOWN if isinstance(x, bool) else index.get(x, index.get(label_key(x), UNKNOWN)) for x in names]


def positions(
    labels: Sequence[Hashable], names: Sequence[Hashable], place: Place, by: By, usual: By = None
) -> Int[np.ndarray, "names"]:
    """The vertices that some labels or positions name. An argument whose ``usual`` reading is stated has no doubt."""
    readings = {}
    if by != "position":
        readings["label"] = _as_labels(labels, names)
    integers = [_integer(name) for name in names]
    if by == "position" or by is None and any(x is not None for x in integers):
        readings["position"] = [x if x is not None and 0 <= x < len(labels) else UNKNOWN for x in integers]
    best = min(readings.values(), key=lambda found: found.count(UNKNOWN))
    if UNKNOWN in best:
        known = {
            "label": f"the labels are {some(map(repr, labels))}",
            "position": f"positions end at {len(labels) - 1}",
        }
        k = best.index(UNKNOWN)
        raise InputError(f"{place(k)}: unknown vertex {names[k]!r}; {', and '.join(known[x] for x in readings)}")
    other = readings.get("position", best)
    if UNKNOWN in other or other == best or usual == "label":
        return np.array(best, np.int64)
    k = next(k for k in range(len(names)) if best[k] != other[k])
    raise InputError(
        f"{place(k)}: {names[k]!r} could be that label, or the position of the vertex {labels[other[k]]!r}; "
        'say by="label" or by="position" (--by on the command line)'
    )


def vertex_positions(
    labels: Sequence[Hashable], given: Iterable[Any], role: str, by: By = None, usual: By = None
) -> Int[np.ndarray, "_"]:
    """``positions``, for an argument that lists distinct vertices."""
    by = reading_of(given, by)
    listed = given.tolist() if hasattr(given, "tolist") else [given] if isinstance(given, str) else given
    if not isinstance(listed, Iterable):
        raise InputError(f"{role} must be a flat list of vertices, not {given!r}")
    names = [x.tolist() if hasattr(x, "tolist") else x for x in listed]
    if not all(isinstance(name, Hashable) for name in names):
        raise InputError(f"{role} must be a flat list of vertices, not {given!r}")
    found = positions(labels, names, lambda _: role, by, usual) if names else np.zeros(0, np.int64)
    distinct, times = np.unique(found, return_counts=True)
    if (times > 1).any():
        raise InputError(f"{role} has repeated vertex {some(repr(labels[x]) for x in distinct[times > 1])}")
    return found
