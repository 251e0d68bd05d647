"""The static part of a network: its vertices, its edges and which vertices are observed.

A structure is never traced, so whatever follows from it alone is worked out once, in NumPy.

JAX remembers the type that it gave a NumPy array of int64, and raises if it meets the same object in the other
precision. So indices that may reach JAX are handed out as a new view each time.
"""

import hashlib
import re
import unicodedata
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbc.basics.rounding import counted
from jaxbc.errors import InputError, some

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ERROR_VALUE = re.compile(r"#(?:N/?[ABDV]|[¡¿]?[^\W\d_a-z]{3,}(?:/0)?[!?]|#{2,})|Err:\d{3}")
"""What a spreadsheet shows for a formula that failed, in many languages: #N/A, #REF!, #NAME?, #DIV/0! or #NV."""
FAILED_FORMULA = "is what a spreadsheet shows for a formula that failed; mend that cell"
_WHOLE_NUMBER = re.compile(r"\+?(\d+)(?:\.0*)?")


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

    @cached_property
    def hidden(self) -> Int[np.ndarray, "hidden"]:
        """The vertices that are not observed, in order."""
        return np.flatnonzero(np.bincount(self.observed, minlength=self.size) == 0)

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
