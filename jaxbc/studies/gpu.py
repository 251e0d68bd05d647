"""Compiling for a GPU without one, and reading from the optimised programs what it would wait on."""

import re
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax

from jaxbc.errors import InputError
from jaxbc.numerics import devices, memory
from jaxbc.numerics.linalg import BATCHED_SVD

A100_BYTES = 85_100_068_864
A100 = {
    "threads_per_block_limit": 1024,
    "threads_per_warp": 32,
    "threads_per_core_limit": 2048,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "memory_bandwidth": 2_039_040_000_000,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": A100_BYTES,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "cuda_compute_capability": "{ major: 8 }",
}
"""The figures of an A100-SXM4-80GB, under the names that XLA gives them."""
POOL = 0.75
"""The share of a card's memory that JAX takes by default."""
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.-]+) [^\n]*\{\n(.*?)^\}", re.MULTILINE | re.DOTALL)
_LAUNCH = re.compile(r" (?:fusion|custom-call)\(")
_CALLED = re.compile(
    r"(?:body|condition|to_apply|true_computation|false_computation)=%?([\w.-]+)|branch_computations=\{(.*?)\}"
)
_CONTROL = re.compile(r" (while|conditional|call)\(")


class Counts(NamedTuple):
    """Of one optimised program."""

    kernels: int
    """Fused kernels in the whole program."""
    launches_an_iteration: int
    """Kernels and library calls in one turn of the busiest innermost loop that waits for the host; 0 without one."""
    host_loops: int
    """Loops of unknown length, which send a flag to the host in every turn."""
    turns: int
    """Of the loops of known length outside those. The host launches each, but does not wait for it."""
    unbatched_calls: int
    """Library calls that run once for each member of the batch."""
    callbacks: int


class Profile(NamedTuple):
    """Of the program for a batch."""

    compile_seconds: float
    counts: Counts
    megabytes: float
    """For each problem of a chunk: arguments, results and scratch."""
    estimate: float
    """The memory that chunks are sized by, over that."""
    lanes: int
    """The most problems in a chunk on an A100."""


def a100() -> jax.Device:
    """A device to compile for. It needs JAX's CUDA plugin, but no driver and no card."""
    from jax.experimental import topologies  # the only way to a device that is not there

    jax.devices()
    figures = " ".join(f"{name}: {value}" for name, value in A100.items())
    target = f'gpu_device_info {{ {figures} }} platform_name: "CUDA" device_description_str: "NVIDIA A100-SXM4-80GB"'
    try:
        return topologies.get_topology_desc("a100", "cuda", target_config=target, topology="1x1x1").devices[0]
    except (RuntimeError, NotImplementedError) as error:
        packages = " ".join(f"jax-cuda13-{name}=={jax.__version__}" for name in ("plugin", "pjrt"))
        raise InputError(f"compiling for a GPU needs JAX's CUDA plugin: pip install {packages} ({error})") from None


def profile(function: Callable[..., object], arguments: tuple[object, ...], size: int, device: jax.Device) -> Profile:
    """Compile ``jit(vmap(function))`` with XLA's default flags, for one chunk of problems like ``arguments``.

    It has ``size`` of them, or as many as an A100 holds.
    """
    sharding = jax.sharding.make_single_device_sharding(device)
    with devices.AS_GPU(True), devices.ROOM(sys.maxsize):
        began = time.perf_counter()
        estimated = memory.working_bytes(jax.make_jaxpr(function)(*arguments).jaxpr)
        lanes = int(devices.SHARE * POOL * A100_BYTES / estimated)
        size = min(size, lanes)
        shapes = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype, sharding=sharding), arguments)
        compiled = jax.jit(jax.vmap(function)).lower(*shapes).compile()
        seconds = time.perf_counter() - began
    each = memory.compiled_bytes(compiled) / size
    return Profile(seconds, count(compiled.as_text() or ""), each / 2**20, estimated / each, lanes)


def count(program: str) -> Counts:
    """From the text of a program."""
    found = _COMPUTATION.findall(program)
    bodies = {name: body.splitlines() for _, name, body in found}

    def called(line: str) -> list[str]:
        names = ",".join(one or several for one, several in _CALLED.findall(line)) if _CONTROL.search(line) else ""
        return [name.strip(" %") for name in names.split(",") if name]

    def reached(names: list[str]) -> Iterator[str]:
        for line in (line for name in names for line in bodies[name]):
            yield line
            yield from reached(called(line))

    def trips(line: str) -> int | None:
        known = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
        return int(known[1]) if known else None if " while(" in line else 1

    def launches(names: list[str]) -> int:
        own = (line for name in names for line in bodies[name])
        return sum(bool(_LAUNCH.search(line)) + (trips(line) or 1) * launches(called(line)) for line in own)

    def turns(names: list[str]) -> int:
        own = (line for name in names for line in bodies[name] if called(line))
        return sum((trips(line) or 0) * ((" while(" in line) + turns(called(line))) for line in own)

    entry = [name for is_entry, name, _ in found if is_entry]
    lines = list(reached(entry))
    host_loops = [line for line in lines if trips(line) is None]
    innermost = [line for line in host_loops if all(trips(x) is not None for x in reached(called(line)))]
    return Counts(
        sum(" fusion(" in line for line in lines),
        max((launches(called(line)) for line in innermost), default=0),
        len(host_loops),
        turns(entry),
        sum(map(_is_unbatched, lines)),
        sum("callback" in line.partition("custom_call_target=")[2].partition(",")[0] for line in lines),
    )


def _is_unbatched(line: str) -> bool:
    """jaxlib loops over the batch to form the Q of a QR, and for an SVD that is too large for the batched one."""
    target = re.search(r'custom_call_target="cusolver_(\w+)_ffi"', line)
    if target is None or not re.match("orgqr|ormqr|gesvd", target[1]):
        return False
    shape = re.search(r"\[([\d,]+)\]", line)
    assert shape is not None
    return target[1] != "gesvdj" or max(map(int, shape[1].split(",")[-2:])) > BATCHED_SVD
