"""Hidden vertices that a symmetry can swap, which the Fisher matrix does not show.

Colour refinement finds every automorphism that fixes the observed vertices and keeps the weights. On rare, very
regular graphs it also joins vertices that none swaps, which errs on the safe side.
"""

from functools import lru_cache
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxbc.model.network import Network
from jaxbc.model.structure import Structure

EQUAL = 1e-6
"""Weights that differ by less than this fraction count as equal."""


def _mix(x: Annotated[Any, "..."]) -> Annotated[Any, "..."]:
    """Scramble 32-bit words, in NumPy or JAX."""
    for factor in (0x7FEB352D, 0x846CA68B):
        x = (x ^ (x >> 16)) * np.uint32(factor) + np.uint32(1)
    return x ^ (x >> 16)


@lru_cache(maxsize=16)
def _plain_colours(structure: Structure) -> Annotated[np.ndarray, "n"]:
    """Classes by the edges alone. Weights can only split them."""
    tail, head, _ = structure.arcs
    colour = np.zeros(structure.size, np.int64)
    colour[structure.observed] = 1 + np.arange(len(structure.observed))
    for _ in range(256):
        around = np.bincount(tail, _mix(colour.astype(np.uint32))[head], structure.size).astype(np.int64)
        before, colour = len(np.unique(colour)), np.unique(colour << 40 | around % 2**40, return_inverse=True)[1]
        if colour.max() + 1 == before:
            break
    return colour


def lookalikes(structure: Structure) -> Annotated[np.ndarray, "m"] | None:
    """The class of each unknown vertex if all weights were equal, or None if each is alone in its class."""
    classes = np.unique(_plain_colours(structure)[structure.unknown], return_inverse=True)[1]
    return classes if classes.size and classes.max() + 1 < classes.size else None


def _ranks(values: Annotated[Array, "k"], gap: float = 0) -> Annotated[Array, "k"]:
    """Number the groups of equal values from 0."""
    order = jnp.argsort(values)
    ordered = values[order]
    apart = ordered[1:] > ordered[:-1] * (1 + gap) if gap else ordered[1:] != ordered[:-1]
    return jnp.zeros(len(values), jnp.int32).at[order].set(jnp.cumsum(jnp.append(False, apart), dtype=jnp.int32))


def symmetry_classes(net: Network) -> Annotated[Array, "m"] | None:
    """The class of each unknown vertex under these weights, or None if no weights could make any symmetric."""
    structure = net.structure
    if lookalikes(structure) is None:
        return None
    tail, head, edge = structure.arcs
    shade = _mix(_ranks(lax.stop_gradient(net.weights), EQUAL).astype(jnp.uint32))[edge]

    def refine(state: tuple[Array, Array]) -> tuple[Array, Array]:
        word = _mix(state[0].astype(jnp.uint32) + np.uint32(2**31))
        around = jax.ops.segment_sum(_mix(word[head] + shade), tail, structure.size, indices_are_sorted=True)
        colour = _ranks(_mix(word) ^ around)
        return colour, colour.max() > state[0].max()

    start = jnp.asarray(_plain_colours(structure), jnp.int32), jnp.array(True)
    return _ranks(lax.while_loop(lambda state: state[1], refine, start)[0][structure.unknown])


def class_mean(values: Annotated[Array, "m"], classes: Any) -> Annotated[Array, "m"]:
    """At each vertex, the mean over its class."""
    if classes is None:
        return values
    return jax.ops.segment_sum(values, classes, len(values))[classes] / class_size(classes)


def class_max(values: Annotated[Array, "m"], classes: Any) -> Annotated[Array, "m"]:
    """At each vertex, the greatest value in its class."""
    return values if classes is None else jax.ops.segment_max(values, classes, len(values))[classes]


def class_size(classes: Any) -> Any:
    """At each vertex, the size of its class."""
    return 1 if classes is None else jnp.bincount(classes, length=len(classes))[classes]


def uneven(classes: Any) -> Any:
    """Offsets within (-1/2, 1/2) that differ inside each class. An even start would sit on a saddle."""
    if classes is None:
        return 0.0
    place = jnp.argsort(jnp.argsort(classes)).astype(float)
    return (place - class_mean(place, classes)) / class_size(classes)


def rotated(
    values: Annotated[Array, "m"], classes: Any, moving: Annotated[Array, "m"], place: Annotated[Array, "m"]
) -> Annotated[Array, "m"]:
    """Pass values on by one among the ``moving`` vertices of each class, in the order of ``place``."""
    index = jnp.arange(len(values))
    group = jnp.where(moving, classes, len(values) + index)
    order = jnp.lexsort((place, group))
    group = group[order]
    following = jnp.where(jnp.append(group[1:], -1) == group, index + 1, jnp.searchsorted(group, group))
    return values.at[order].set(values[order[following]])
