"""``jaxbc benchmark``."""

import json
import os
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any

import jax
import numpy as np
import pandas as pd

import jaxbc
from jaxbc.cli import inputs
from jaxbc.cli.inputs import require_outputs
from jaxbc.errors import InputError, some, whole_number
from jaxbc.files.text.source import atomic
from jaxbc.inverse.calls import checked
from jaxbc.numerics import devices
from jaxbc.studies import methods, rates
from jaxbc.studies.rates import NETWORKS, WALKS, Case, Trial

FEW = 0.02
"""In so many problems, rounding may decide between two minima or two verdicts."""
COMPILED_DRAWS = 1024
"""A batch that keeps a GPU busy."""
MISJUDGED = 2
"""The memory that chunks are sized by may differ from the compiler's by this factor."""
RUNS = 6
"""The time that a row has beside compiling is so many times its longest run. Each device runs each size twice."""
CORES_A_ROW = 4
"""A compilation keeps about two cores busy, and a row has two."""
MARGIN = 1.25
"""Rows are begun only if there is time for so many times the longest before them."""
FORMATS = {
    "network": ("<10", ""),
    "method": ("<23", ""),
    "precision": ("<9", ""),
    "draws": (">9", ","),
    "per_minute": (">12", ",.0f"),
    "cpu_per_minute": (">14", ",.0f"),
    "agree": (">5", ".3f"),
    "compile_seconds": (">15", ".1f"),
    "peak_bytes": (">15", ","),
}
"""How each column is aligned, and how its numbers are written."""


def _batched_calls(
    name: str, method_names: list[str]
) -> Iterator[tuple[str, Callable[..., object], tuple[object, ...]]]:
    """Each function to compile, with the arguments of one problem."""
    net, steps = rates.network(name)
    b = len(net.observed)
    mu = 2 * net.degree
    key = jax.random.key(0)
    yield "simulate", partial(jaxbc.simulate, steps=steps, walks=WALKS), (key, net, mu)
    yield "sample", partial(jaxbc.sample, steps=steps, walks=WALKS), (key, net, mu)
    yield "first_passage", partial(jaxbc.first_passage, steps=steps), (net, mu)
    data = jaxbc.Passages.from_counts(np.zeros((steps, b, b)), WALKS)
    problem = net, np.asarray(mu)[net.observed], data
    for method in method_names:
        function, options = methods.resolve(method)  # type: ignore[misc]
        yield method, partial(getattr(jaxbc, function), **options), problem
        if method == "direct":  # any tol gives the same program, which is not the default's
            yield "direct, tol", partial(jaxbc.direct, tol=1e-3), problem


def _compile_only(networks: list[str], method_names: list[str], draws: int) -> int:
    """Returns 1 if a program calls back to the host, factorises member by member, or has its memory misjudged."""
    if not os.environ.get("JAX_PLATFORMS"):
        jax.config.update("jax_platforms", "cpu")  # so that the plugin looks for no driver
    jax.config.update("jax_enable_compilation_cache", False)  # a program for an absent device cannot be loaded
    device = rates.a100()
    inputs.say(f"JAX {jax.__version__}: compiling batches of up to {draws:,} for an A100; nothing is run")
    rows = []
    for name, precision in product(networks, ("float32", "float64")):
        with jax.enable_x64(precision == "float64"), checked.IS_WANTED(False):
            for label, function, arguments in _batched_calls(name, method_names):
                with inputs.ticking(f"{name}, {precision}, {label}"):
                    found = rates.profile(function, arguments, draws, device)
                names = {"network": name, "precision": precision, "function": label}
                rows.append(names | found._asdict() | found.counts._asdict())
    table = pd.DataFrame(rows).drop(columns="counts")
    print(table.to_string(index=False, float_format="{:.3g}".format))
    is_well_judged = table["estimate"].between(1 / MISJUDGED, MISJUDGED).all()
    return int(table[["unbatched_calls", "callbacks"]].any(axis=None) or not is_well_judged)


def _device_and_cpu() -> tuple[jax.Device, jax.Device]:
    platforms = jax.config.values["jax_platforms"]
    if platforms and "cpu" not in platforms.split(","):
        raise InputError(
            f"the benchmark compares with the CPU, whose back end JAX_PLATFORMS={platforms} leaves out; "
            f"unset it, or set JAX_PLATFORMS={platforms},cpu"
        )
    try:
        return devices.current(), jax.local_devices(backend="cpu")[0]
    except RuntimeError as error:
        raise InputError(f"JAX cannot start a back end: {error}") from None


def _row(case: Case, ours: Trial, on_cpu: Trial, seconds: float) -> dict[str, Any]:
    found, expected = ours.rate(seconds), on_cpu.rate(seconds)
    return case._asdict() | {
        "draws": found.draws,
        "per_minute": found.per_minute,
        "cpu_per_minute": expected.per_minute,
        "agree": rates.agreement(found.estimate, expected.estimate, case.precision),
        "compile_seconds": found.compile_seconds,
        "peak_bytes": found.peak_bytes,
    }


def _rows(
    cases: list[Case], device: jax.Device, cpu: jax.Device, draws: int | None, seconds: float
) -> Iterator[dict[str, Any]]:
    """Those that there is time for. Where the cores allow it, several are compiled at once, and then timed in turn."""
    end = time.monotonic() + seconds
    problems = cache(partial(rates.problems, device=device))
    together = max(devices.cpu_threads() // CORES_A_ROW, 1)
    longest = compiling = 0.0
    for first in range(0, len(cases), together):
        began = time.monotonic()
        if began + MARGIN * longest > end:
            return
        group = cases[first : first + together]
        with inputs.ticking(", ".join(group[0])):
            ours = [Trial(case, problems(case.network), device, True, draws) for case in group]
            on_cpu = [Trial(case, problems(case.network), cpu, False, draws) for case in group]
            rates.compile_all(ours + on_cpu)
        compiling += time.monotonic() - began
        done = first + len(group)
        to_compile = compiling / done * (len(cases) - done)
        spare = (end - time.monotonic() - to_compile - MARGIN * longest) / (len(cases) - first)
        for row in zip(group, ours, on_cpu, strict=True):
            yield _row(*row, spare / RUNS)
        longest = max(longest, time.monotonic() - began)


def benchmark(args: Namespace) -> int:
    """Solve the same problems on the default device and on the CPU. Returns 1 if they disagree."""
    if unknown := [name for name in args.networks if name not in NETWORKS]:
        raise InputError(f"--networks must be among {', '.join(NETWORKS)}, not {some(map(repr, unknown))}")
    draws = None if args.draws is None else whole_number("--draws", args.draws)
    minutes = whole_number("--minutes", args.minutes)
    if args.compile_only:
        if args.out is not None:
            raise InputError("--compile-only measures no rates, so it has no --out")
        return _compile_only(args.networks, args.methods, draws or COMPILED_DRAWS)
    require_outputs([args.out], [], args.force)
    device, cpu = _device_and_cpu()
    if device.platform == "cpu":
        inputs.say("JAX finds no GPU, so the GPU's path runs on the CPU. That checks its numbers, and not a GPU")
    inputs.say(f"JAX {jax.__version__}: {device.device_kind} against the CPU")
    print(*(f"{name:{place}}" for name, (place, _) in FORMATS.items()), flush=True)
    cases = [Case(name, method, kind) for kind, name, method in product(rates.ALIKE, args.networks, args.methods)]
    rows = []
    for row in _rows(cases, device, cpu, draws, 60 * minutes):
        rows.append(row)
        if args.out is not None:
            with atomic(args.out) as file:
                record = {"device": device.device_kind, "jax": jax.__version__, "rows": rows}
                file.write(json.dumps(record, indent=1).encode() + b"\n")
        print(*(f"{row[name]:{place}{digits}}" for name, (place, digits) in FORMATS.items()), flush=True)
    if left_out := cases[len(rows) :]:
        inputs.say(f"there was no time for {some(map(' '.join, left_out))}; raise --minutes")
    passed = min(row["agree"] for row in rows) >= 1 - FEW
    inputs.say("the results agree" if passed else "the results differ: do not rely on this device")
    return int(not passed)
