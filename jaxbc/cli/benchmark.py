"""``jaxbc benchmark``."""

import time
from argparse import Namespace
from functools import partial
from typing import Any, NamedTuple

import jax
import networkx as nx
import numpy as np
import pandas as pd

import jaxbc
from jaxbc.cli import inputs
from jaxbc.model.errors import InputError, some, whole_number
from jaxbc.numerics import devices
from jaxbc.studies import methods

NETWORKS = {
    "grid": (partial(nx.grid_2d_graph, 3, 3), range(3), 17, 2048),
    "florentine": (nx.florentine_families_graph, range(0, 15, 3), 29, 512),
    "karate": (nx.karate_club_graph, range(0, 30, 3), 31, 64),
}
"""With the observed vertices, the steps, and as many draws as take a CPU some seconds."""
ALIKE, FEW = 1e-4, 0.02
"""Two results agree within the first. In a few problems, rounding decides between two minima or two verdicts."""


class Run(NamedTuple):
    """One batch on one device."""

    estimate: Any
    seconds: float
    processor_seconds: float


def _problems(name: str, draws: int | None) -> tuple[Any, ...]:
    (graph, observed, steps, usual), rng = NETWORKS[name], np.random.default_rng(0)
    net, draws = jaxbc.Network.from_networkx(graph()).with_observed(observed), draws or usual
    nets = net.with_weights(np.asarray(net.weights) * rng.uniform(0.5, 1.5, (draws, len(net.edges))))
    mu = np.asarray(nets.degree) * rng.uniform(1.1, 2, (draws, len(net.labels)))
    data = jax.vmap(partial(jaxbc.sample, steps=steps, walks=10**6))(
        jax.random.split(jax.random.key(0), draws), nets, mu
    )
    return nets, mu[:, net.observed], data


def _run(method: str, problems: tuple[Any, ...], device: Any, as_gpu: bool) -> Run:
    """The faster of two turns, after compilation."""
    name, options = methods.resolve(method)  # type: ignore[misc]
    with jax.default_device(device), devices.AS_GPU(as_gpu):
        placed, turns = jax.block_until_ready(jax.device_put(problems, device)), []
        solve = jax.jit(jax.vmap(partial(getattr(jaxbc, name), **options))).lower(*placed).compile()
        for _ in range(2):
            wall, processor = time.perf_counter(), time.process_time()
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


def run(args: Namespace) -> int:
    """Solve the same batches on the default device and on the CPU. Returns 1 if they disagree."""
    if unknown := [name for name in args.networks if name not in NETWORKS]:
        raise InputError(f"--networks must be among {', '.join(NETWORKS)}, not {some(map(repr, unknown))}")
    draws = None if args.draws is None else whole_number("--draws", args.draws)
    device, cpu, rows = devices.current(), jax.local_devices(backend="cpu")[0], []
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
