"""``jaxbc benchmark``."""

import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import networkx as nx
import numpy as np
import pandas as pd

import jaxbc
from jaxbc.cli import inputs
from jaxbc.errors import InputError, some, whole_number
from jaxbc.model.estimate import Estimate
from jaxbc.numerics import devices
from jaxbc.studies import gpu, methods

NETWORKS = {
    "grid": (partial(nx.grid_2d_graph, 3, 3), range(3), 17, 2048),
    "florentine": (nx.florentine_families_graph, range(0, 15, 3), 29, 512),
    "karate": (nx.karate_club_graph, range(0, 30, 3), 31, 64),
    "miserables": (nx.les_miserables_graph, range(0, 69, 3), 31, 8),
}
"""With the observed vertices, the steps, and as many draws as take a CPU some seconds."""
ALIKE = 1e-4
"""Two results agree within this fraction."""
FEW = 0.02
"""In so many problems, rounding may decide between two minima or two verdicts."""
WALKS = 10**6
COMPILED_DRAWS = 1024
"""A batch that keeps a GPU busy."""


class Run(NamedTuple):
    """One batch on one device."""

    estimate: Estimate
    seconds: float
    processor_seconds: float


def _problems(name: str, draws: int | None) -> tuple[Any, ...]:
    (graph, observed, steps, usual) = NETWORKS[name]
    rng = np.random.default_rng(0)
    net = jaxbc.Network.from_networkx(graph()).with_observed(observed)
    draws = draws or usual
    nets = net.with_weights(np.asarray(net.weights) * rng.uniform(0.5, 1.5, (draws, len(net.edges))))
    mu = np.asarray(nets.degree) * rng.uniform(1.1, 2, (draws, len(net.labels)))
    data = jaxbc.batch(partial(jaxbc.sample, steps=steps, walks=WALKS))(
        jax.random.split(jax.random.key(0), draws), nets, mu
    )
    return nets, mu[:, net.observed], data


def _run(method: str, problems: tuple[Any, ...], device: jax.Device, as_gpu: bool) -> Run:
    """The fastest of three turns, of which the first compiles."""
    name, options = methods.resolve(method)  # type: ignore[misc]
    with jax.default_device(device), devices.AS_GPU(as_gpu):
        placed = jax.block_until_ready(jax.device_put(problems, device))
        turns = []
        solve = jaxbc.batch(partial(getattr(jaxbc, name), **options))
        for _ in range(3):
            wall = time.perf_counter()
            processor = time.process_time()
            estimate = jax.block_until_ready(solve(*placed))
            turns.append(Run(estimate, time.perf_counter() - wall, time.process_time() - processor))
    return min(turns, key=lambda turn: turn.seconds)


def _compare(ours: Run, cpu: Run) -> dict[str, float]:
    one, other = jax.device_get((ours.estimate, cpu.estimate))
    agree = (np.abs(one.mu / other.mu - 1).max(1) < ALIKE) & (one.resolved == other.resolved).all(1)
    return {
        "agree": np.mean(agree & (one.status == other.status)),
        "ms a draw": 1e3 * ours.seconds / len(agree),
        "CPU's ms": 1e3 * cpu.seconds / len(agree),
        "speed-up": cpu.seconds / ours.seconds,
        "processor time over CPU's": ours.processor_seconds / cpu.processor_seconds,
    }


def _batched_calls(
    name: str, method_names: list[str]
) -> Iterator[tuple[str, Callable[..., object], tuple[object, ...]]]:
    """Each function to compile, with the arguments of one problem."""
    graph, observed, steps, _ = NETWORKS[name]
    net = jaxbc.Network.from_networkx(graph()).with_observed(observed)
    mu = 2 * net.degree
    key = jax.random.key(0)
    yield "simulate", partial(jaxbc.simulate, steps=steps, walks=WALKS), (key, net, mu)
    yield "sample", partial(jaxbc.sample, steps=steps, walks=WALKS), (key, net, mu)
    yield "sample, fast", partial(jaxbc.sample, steps=steps, walks=WALKS, sampler="fast"), (key, net, mu)
    yield "first_passage", partial(jaxbc.first_passage, steps=steps), (net, mu)
    data = jaxbc.Passages.from_counts(np.zeros((steps, len(observed), len(observed))), WALKS)
    problem = net, np.asarray(mu)[net.observed], data
    for method in method_names:
        function, options = methods.resolve(method)  # type: ignore[misc]
        yield method, partial(getattr(jaxbc, function), **options), problem
        if method == "direct":  # any tol gives the same program, which is not the default's
            yield "direct, tol", partial(jaxbc.direct, tol=1e-3), problem


def _compile_only(networks: list[str], method_names: list[str], draws: int) -> int:
    """Returns 1 if a program calls back to the host, or factorises one member of the batch at a time."""
    if not os.environ.get("JAX_PLATFORMS"):
        jax.config.update("jax_platforms", "cpu")  # so that the plugin looks for no driver
    jax.config.update("jax_enable_compilation_cache", False)  # a program for an absent device cannot be loaded
    device = gpu.a100()
    inputs.say(f"JAX {jax.__version__}: compiling batches of {draws:,} for an A100; nothing is run")
    rows = []
    for name, precision in product(networks, ("float32", "float64")):
        with jax.enable_x64(precision == "float64"):
            for label, function, arguments in _batched_calls(name, method_names):
                with inputs.ticking(f"{name}, {precision}, {label}"):
                    found = gpu.profile(function, arguments, draws, device)
                rows.append({"network": name, "precision": precision, "function": label, **found._asdict()})
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.3g}".format))
    return int(table[["unbatched_calls", "callbacks"]].any(axis=None))


def run(args: Namespace) -> int:
    """Solve the same batches on the default device and on the CPU. Returns 1 if they disagree."""
    if unknown := [name for name in args.networks if name not in NETWORKS]:
        raise InputError(f"--networks must be among {', '.join(NETWORKS)}, not {some(map(repr, unknown))}")
    draws = None if args.draws is None else whole_number("--draws", args.draws)
    if args.compile_only:
        return _compile_only(args.networks, args.methods, draws or COMPILED_DRAWS)
    device = devices.current()
    cpu = jax.local_devices(backend="cpu")[0]
    rows = []
    if device == cpu:
        inputs.say("JAX finds no GPU, so the GPU's path runs on the CPU. That checks its numbers, and not a GPU")
    inputs.say(f"JAX {jax.__version__} in float64: {device.device_kind} against the CPU")
    for name in args.networks:
        with jax.default_device(cpu):
            problems = _problems(name, draws)
        for method in args.methods:
            with inputs.ticking(f"{name}, {method}"):
                found = _compare(_run(method, problems, device, True), _run(method, problems, cpu, False))
            rows.append({"network": name, "method": method, "draws": len(problems[1]), **found})
    table = pd.DataFrame(rows)
    print(table.to_string(index=False, float_format="{:.3g}".format))
    passed = bool(table["agree"].min() >= 1 - FEW)
    inputs.say("the results agree" if passed else "the results differ: do not rely on this device")
    return int(not passed)
