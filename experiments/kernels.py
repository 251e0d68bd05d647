"""Where a batch spends its time on a CPU, kernel by kernel. Usage: kernels.py GRAPH [METHOD ...]

Run it on one core. The profiler adds its own time to every kernel, and can make a small matrix product seem many times
as dear as it is. So confirm a gain with speed.py.
"""

import re
import sys
import tempfile
from pathlib import Path

import jax
import pandas as pd
from common import fastest, show
from suite import METHODS, random_batch, unchecked

SHOWN = 15
LOOPS_AND_BRANCHES = "while", "cond", "call"
"""Their events span those of the kernels inside."""


def kernel_events(work):
    """The name and the microseconds of each kernel that runs."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            jax.block_until_ready(work())
        recorded = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    for line in (line for plane in recorded.planes for line in plane.lines):
        for event in line.events:
            if dict(event.stats).get("hlo_op") == event.name and not event.name.startswith(LOOPS_AND_BRANCHES):
                yield event.name, event.duration_ns / 1e3


def described(program):
    """By kernel, the shape of its result and the innermost functions that it comes from."""
    for name, shape, rest in re.findall(r"%(\S+) = \(?(\w+\[[\d,]*\])(.*)", program):
        source = re.search(r'op_name="(.*?)"', rest)
        path = re.findall(r"jit\((\w+)\)", source[1]) + source[1].split("/")[-1:] if source else []
        yield name, shape, "/".join(path[-3:])


def profile(function, arguments, problems):
    """A row for each kernel, the dearest first, with its runs and microseconds for one problem."""
    compiled = jax.jit(function).lower(*arguments).compile()
    (plain,) = fastest(lambda: compiled(*arguments))
    events = pd.DataFrame(kernel_events(lambda: compiled(*arguments)), columns=["kernel", "us"])
    runs = events.groupby("kernel")["us"]
    table = pd.DataFrame({"runs": runs.count(), "us": runs.count() * runs.median()}) / problems  # the profiler stalls
    table["share"] = table["us"] / table["us"].sum()
    print(f"\n{1e6 * plain.processor / problems:.0f} us a problem, in {table['runs'].sum():.0f} runs of kernels")
    sources = pd.DataFrame(described(compiled.as_text()), columns=["kernel", "result", "source"])
    return table.reset_index().merge(sources).sort_values("us", ascending=False)


if __name__ == "__main__":
    nets, mu, data = random_batch(sys.argv[1])
    for method in sys.argv[2:] or METHODS:
        found = profile(jax.vmap(unchecked(METHODS[method])), (nets, mu[:, nets.observed], data), len(mu))
        show(f"kernels of {method}", found.head(SHOWN))
