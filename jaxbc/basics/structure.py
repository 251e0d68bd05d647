"""The static part of a network, which is its vertices, its edges and its sensors; and how users name those vertices.

A structure is never traced, so whatever follows from it alone is worked out once, in NumPy.

JAX remembers the type that it gave a NumPy array of int64, and raises if it meets the same object in the other
precision. So indices that may reach JAX are handed out as a new view each time.

Integers that name vertices could be labels or positions. If only one reading fits them all, or both agree, it is taken.
Otherwise ``by`` must say which. Inputs that carry labels of their own, such as pandas objects, are matched by label.
"""

import datetime
import hashlib
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import chain
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypeVar
from weakref import WeakValueDictionary

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbc.basics.rounding import counted
from jaxbc.errors import InputError, some

if TYPE_CHECKING:
    import pandas as pd
    from scipy.sparse import csr_array

_WHOLE_NUMBER = re.compile(r"\+?(\d+)(?:\.0*)?")
By: TypeAlias = Literal["label", "position"] | None
Indices = TypeVar("Indices")
UNKNOWN = -1
_SPELT_INTEGER = re.compile(r"([+-]?[0-9]{1,18})(?:\.0*)?")
_returned: WeakValueDictionary[int, object] = WeakValueDictionary()
"""The arrays of positions that jaxbc has handed out, by identity, since a JAX array can carry no mark of its own."""


@dataclass(frozen=True, eq=False, repr=False)
class Structure:
    """Compared and hashed by content, so equal networks share their compiled code."""

    labels: tuple[Hashable, ...]
    edges: Int[np.ndarray, "edges 2"]
    observed: Int[np.ndarray, "b"]
    allow_unreachable: bool = False

    def __post_init__(self) -> None:
        self.edges.setflags(write=False)
        self.observed.setflags(write=False)
        if not self.allow_unreachable and self.observed.size and self.unreachable.size:
            raise InputError(
                f"the component of {self.names(self.unreachable)} has no observed vertex, so no walk reaches it. "
                "Observe one of its vertices, or pass allow_unreachable=True to have it marked unresolved."
            )

    @cached_property
    def digest(self) -> str:
        """A fingerprint of the vertices, edges and observed set."""
        head = repr((self.labels, len(self.edges), self.allow_unreachable)).encode()
        return hashlib.sha256(head + self.edges.tobytes() + self.observed.tobytes()).hexdigest()

    def __hash__(self) -> int:
        return hash(self.digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Structure) and self.digest == other.digest

    def __repr__(self) -> str:
        return f"<{self.size} vertices, {len(self.edges)} edges, {len(self.observed)} observed>"

    @property
    def summary(self) -> str:
        """Its size, for the title of a display."""
        return f"{counted(self.size, 'vertex', 'vertices')}, {len(self.observed):,} observed"

    @property
    def size(self) -> int:
        """The number of vertices."""
        return len(self.labels)

    def seen_from(self, observed: Int[np.ndarray, "b"]) -> "Structure":
        """With other sensors, which need not reach every vertex. What follows from the edges alone is handed on."""
        other = Structure(self.labels, self.edges, observed, allow_unreachable=True)
        vars(other).update(arcs=self.arcs, neighbours=self.neighbours, components=self.components)
        return other

    def names(self, vertices: Iterable[int]) -> str:
        """Quote a few vertices for a message."""
        return some(repr(self.labels[x]) for x in vertices)

    @property
    def is_hidden(self) -> Bool[np.ndarray, "n"]:
        """Which vertices are not observed."""
        return np.bincount(self.observed, minlength=self.size) == 0

    @cached_property
    def hidden(self) -> Int[np.ndarray, "hidden"]:
        """Those vertices, in order."""
        return np.flatnonzero(self.is_hidden)

    @cached_property
    def arcs(self) -> Int[np.ndarray, "3 arcs"]:
        """Tail, head and edge number of each edge in both directions, sorted by tail."""
        tail, head = np.concatenate([self.edges, self.edges[:, ::-1]]).T
        order = np.lexsort((head, tail))
        return np.stack([tail[order], head[order], np.tile(np.arange(len(self.edges)), 2)[order]])

    @cached_property
    def neighbours(self) -> Int[np.ndarray, "n"]:
        """How many edges meet each vertex."""
        return np.bincount(self.arcs[0], minlength=self.size)

    def degrees(self, weights: Float[np.ndarray, "*batch edges"]) -> Float[np.ndarray, "*batch n"]:
        """The sum of the weights at each vertex."""
        rows = weights.reshape(-1, len(self.edges))
        sums = [np.bincount(self.edges.ravel(), np.repeat(row, 2), self.size) for row in rows]
        return np.reshape(sums, (*weights.shape[:-1], self.size))

    def adjacency(self) -> "csr_array":
        """The unweighted adjacency matrix, as a SciPy sparse array."""
        from scipy.sparse import csr_array

        tail, head, _ = self.arcs
        return csr_array((np.ones(len(tail)), (tail.astype(np.int32), head.astype(np.int32))), (self.size,) * 2)

    @cached_property
    def components(self) -> Int[np.ndarray, "n"]:
        """The number of each vertex's connected component."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(self.adjacency(), directed=False)[1]

    @cached_property
    def _is_reached(self) -> Bool[np.ndarray, "n"]:
        sensors_in = np.bincount(self.components[self.observed], minlength=self.size)
        return sensors_in[self.components] > 0

    @cached_property
    def unreachable(self) -> Int[np.ndarray, "_"]:
        """The vertices of components without an observed vertex."""
        return np.flatnonzero(~self._is_reached)

    @cached_property
    def _unknown(self) -> Int[np.ndarray, "m"]:
        return self.hidden[self._is_reached[self.hidden]]

    @property
    def unknown(self) -> Int[np.ndarray, "m"]:
        """The hidden vertices that a walk from the observed set can reach: the unknowns of every method."""
        return self._unknown.view()

    @property
    def unseen(self) -> Int[np.ndarray, "_"]:
        """Where unseen time may be spent: those vertices and, if reads are missed, then the sensors with an edge."""
        return np.append(self.unknown, self.observed[self.neighbours[self.observed] > 0])


def label_key(label: Hashable) -> str:
    """What two spellings of one label share: composed accents, and plain spaces for those that do not break."""
    return unicodedata.normalize("NFC", str(label)).replace("\u00a0", " ").strip()


@lru_cache(1024)  # a folder has the same names in each file
def plain_name(name: str) -> str:
    """A column's name without case, punctuation or a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"(?<=\w)\s*[(\[].*", "", unicodedata.normalize("NFKC", name)).casefold())


def spelt_alike(labels: Iterable[str]) -> tuple[str, str] | None:
    """The first two that differ only in case, spacing, a final period or zeros after a point. 007 is not like 7."""
    first: dict[str, str] = {}
    for text in labels:
        loose = text if text.isascii() else unicodedata.normalize("NFKC", text)
        number = _WHOLE_NUMBER.fullmatch(loose)
        other = first.setdefault(number[1] if number else " ".join(loose.casefold().split()).rstrip("."), text)
        if other != text:
            return other, text
    return None


class SupportsArray(Protocol):
    """An array of NumPy or JAX, or a series or a frame of pandas, Polars or Arrow."""

    def __array__(self) -> np.ndarray: ...


ArrayInput: TypeAlias = SupportsArray | Sequence[object]
Length: TypeAlias = float | str | datetime.timedelta | np.timedelta64
"""Of time: a number in the log's unit, or a duration such as "12h"."""
Zone: TypeAlias = str | datetime.tzinfo
ColumnChoices: TypeAlias = Mapping[str, str | int | None]
"""For some roles, the name or the number of the column."""
Place: TypeAlias = Callable[[int], str]
"""Names a row in a message."""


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


def _is_unlabelled(index: "pd.Index") -> bool:
    """pandas numbers from 0 what it is given without labels."""
    return type(index).__name__ == "RangeIndex" and list(index) == list(range(len(index)))


def square_frame(matrix: Any, name: str) -> tuple[Any, tuple[Hashable, ...] | None]:
    """A data frame's values with the columns in the order of the rows, and its labels. Anything else stays as it is."""
    if not (hasattr(matrix, "columns") and hasattr(matrix, "index")):
        return matrix, None
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"the {name} must be square, not of shape {matrix.shape}; labels belong in the frame's index")
    rows, columns = ([label_key(x) for x in index] for index in (matrix.index, matrix.columns))
    if len(set(rows)) == len(rows) and set(rows) == set(columns):
        place = {key: k for k, key in enumerate(columns)}
        return matrix.to_numpy()[:, [place[key] for key in rows]], tuple(matrix.index.tolist())
    for labelled, bare in ((matrix.index, matrix.columns), (matrix.columns, matrix.index)):
        if _is_unlabelled(bare):
            return matrix.to_numpy(), tuple(labelled.tolist())
    differ = some(map(repr, sorted(set(rows) ^ set(columns)))) or "a label is repeated"
    raise InputError(f"the rows and the columns of the {name} need the same labels, and differ: {differ}")


def by_label(name: str, values: Any, labels: Sequence[Hashable], positions: Collection[int]) -> Any:
    """A series or mapping as a list for the vertices at ``positions``. Anything else stays as it is.

    A series whose index only numbers its rows may also be meant in its order, and integers that are not the labels may
    be the positions.
    """
    is_series = hasattr(values, "index") and hasattr(values, "to_numpy") and values.ndim == 1
    if not (is_series or isinstance(values, Mapping)):
        return values
    keys = list(values.keys())
    row = {label_key(key): k for k, key in enumerate(keys)}
    if len(row) < len(keys):
        raise InputError(f"{name} is matched by label, and repeats one")
    wanted = [label_key(labels[x]) for x in positions]
    readings = [[row.get(key) for key in wanted]]
    only_counts = is_series and _is_unlabelled(values.index)
    are_positions = all(isinstance(key, Integral) and 0 <= int(key) < len(labels) for key in keys)
    if only_counts and len(keys) == len(wanted):
        readings.append(list(range(len(keys))))
    elif are_positions and (only_counts or None in readings[0]):
        readings.append([row.get(str(x)) for x in positions])
    fitting = [rows for rows in readings if None not in rows]
    if not fitting:
        missing = some(repr(key) for key in wanted if key not in row)
        raise InputError(f"{name} is matched by label, and has none for {missing}")
    if fitting[0] != fitting[-1]:
        raise InputError(
            f"the index of {name} could hold labels, or only number its values; pass it as a dict to match by label, "
            "or as an array to take it in its order"
        )
    listed = values.to_numpy() if is_series else list(values.values())
    return [listed[k] for k in fitting[0]]  # type: ignore[index]


def rows_by_label(name: str, values: Any, labels: Sequence[Hashable]) -> Any:
    """``by_label`` for all vertices, and for a data frame with a column for each."""
    if not hasattr(values, "columns"):
        return by_label(name, values, labels, range(len(labels)))
    import pandas as pd

    order = by_label(name, pd.Series(np.arange(values.shape[1]), values.columns), labels, range(len(labels)))
    return values.to_numpy()[:, order]
