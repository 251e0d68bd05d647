"""What the core needs to know of the device that it is traced for."""

import os

import jax

UNKNOWN_MEMORY = 2**30
"""Bytes, for a device that does not say, such as a CPU."""
SHARE = 2 / 3
"""Of the memory, for one chunk. The rest is for the whole batch's data and results, and for the caller."""
AS_GPU = jax.make_user_context(False)
"""Within ``with AS_GPU(True)``, a CPU takes the path of other devices. JAX keeps the programs of the two apart."""
ROOM = jax.make_user_context(None)
"""Within ``with ROOM(size)``, a chunk may take so many bytes, whatever the device has."""
CHOSEN = jax.make_user_context(())
"""Within ``with CHOSEN(devices)``, work is shared among these alone."""


def cpu() -> jax.Device | None:
    """None if ``JAX_PLATFORMS`` leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def current() -> jax.Device:
    """The device on which new arrays are placed."""
    chosen = jax.default_device.value
    return chosen if hasattr(chosen, "platform") else jax.local_devices(backend=chosen)[0]


def is_cpu() -> bool:
    """Whether to take the CPU's path. Either path is right on any device."""
    platform = jax.default_backend() if jax.default_device.value is None else current().platform
    return platform == "cpu" and not AS_GPU.value


def local() -> list[jax.Device]:
    """The chosen devices, or else all of this process that are of the current kind."""
    return list(CHOSEN.value) or jax.local_devices(backend=current().platform)


def cpu_threads() -> int:
    """The cores that this process may use, or the number of CPU devices if the user has asked for some."""
    if jax.config.values["jax_num_cpu_devices"] > 0:
        return jax.config.values["jax_num_cpu_devices"]
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def chunk_bytes() -> float:
    """The memory that a chunk of a batch may take on each device."""
    if ROOM.value is not None:
        return ROOM.value
    return SHARE * min((device.memory_stats() or {}).get("bytes_limit", UNKNOWN_MEMORY) for device in local())
