"""What the processes of a distributed sweep tell each other. Every process must make the same calls."""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Shaped

from jaxbc.errors import InputError
from jaxbc.numerics.arrays import Numbers, Tree


def gathered(own: Tree) -> Tree:
    """For each array of a pytree, those of all processes along a new first axis."""
    if jax.process_count() == 1:
        return jax.tree.map(lambda x: np.asarray(x)[None], own)
    by_process = {device.process_index: device for device in jax.devices()}
    mesh = Mesh(np.array([by_process[k] for k in sorted(by_process)]), ("processes",))

    def placed(values: Shaped[Numbers, "..."]) -> jax.Array:
        shape = jax.process_count(), *np.shape(values)
        split = NamedSharding(mesh, PartitionSpec("processes"))
        return jax.make_array_from_callback(shape, split, lambda _: np.asarray(values)[None])

    everywhere = jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))
    try:
        return jax.tree.map(np.asarray, everywhere(jax.tree.map(placed, own)))
    except ValueError as error:  # how JAX reports a lost process, if it is noticed as the program starts
        raise jax.errors.JaxRuntimeError(str(error)) from error


def _same(values: Tree) -> Tree:
    return values


def from_leader(*numbers: int) -> list[int]:
    """What process 0 passed."""
    return gathered(np.array(numbers, np.int32))[0].tolist()


def led(spans: Iterator[tuple[int, int]]) -> Iterator[tuple[int, int]]:
    """The spans of draws that process 0 passed."""
    while True:
        first, stop = from_leader(*next(spans, (0, 0)))
        if not stop:
            return
        yield first, stop


@contextmanager
def refusing_together(what: str) -> Iterator[None]:
    """For checks that process 0 makes alone. If it refuses, the others stop too, and do not wait for it."""
    try:
        yield
    except InputError:
        from_leader(1)
        raise
    if from_leader(0) != [0]:
        raise InputError(f"process 0 refused {what}; its message says why")


def least(number: int) -> int:
    """The least that any process passed."""
    return int(gathered(np.int32(number)).min())
