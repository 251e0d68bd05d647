"""What the core needs to know of the device that it is traced for."""

import math
import os
import sys

import jax
from jax.extend import core

UNKNOWN_MEMORY = 2**33
"""Bytes, for a device that does not say."""
SHARE = 0.25
"""Of the memory, for one chunk. The rest is for the whole batch's data and results, and for the caller."""
ARRAYS_AT_ONCE = 12
"""A problem holds at most about this many arrays of its largest size at once."""
AS_GPU = jax.make_user_context(False)
"""Within ``with AS_GPU(True)``, a CPU takes the path of other devices. JAX keeps the programs of the two apart."""
IN_ONE_CHUNK = jax.make_user_context(False)
"""Within ``with IN_ONE_CHUNK(True)``, the memory counts as unlimited."""


def current() -> jax.Device:
    """The device on which new arrays are placed."""
    chosen = jax.default_device.value
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def is_cpu() -> bool:
    """Whether to take the CPU's path. Either path is right on any device."""
    platform = jax.default_backend() if jax.default_device.value is None else current().platform
    return platform == "cpu" and not AS_GPU.value


def local() -> list[jax.Device]:
    """This process's devices of the current kind."""
    return jax.local_devices(backend=current().platform)


def cpu_threads() -> int:
    """The cores that this process may use, or the number of CPU devices if the user has asked for some."""
    if jax.config.values["jax_num_cpu_devices"] > 0:
        return jax.config.values["jax_num_cpu_devices"]
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_bytes() -> float:
    """The memory that a chunk of a batch may take on each device."""
    if IN_ONE_CHUNK.value:
        return sys.maxsize
    return SHARE * min((device.memory_stats() or {}).get("bytes_limit", UNKNOWN_MEMORY) for device in local())


def _largest(jaxpr: core.Jaxpr) -> int:
    shapes = (getattr(x.aval, "shape", ()) for equation in jaxpr.eqns for x in equation.outvars)
    return max([1, *map(math.prod, shapes), *map(_largest, core.subjaxprs(jaxpr))])


def working_bytes(jaxpr: core.Jaxpr) -> int:
    """About the most memory that a traced function takes."""
    return ARRAYS_AT_ONCE * _largest(jaxpr) * jax.dtypes.canonicalize_dtype(float).itemsize
