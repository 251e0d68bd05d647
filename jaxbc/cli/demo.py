"""``jaxbc demo``."""

from argparse import Namespace

import jax
import numpy as np

import jaxbc
from jaxbc.basics.rounding import significant
from jaxbc.cli import inputs
from jaxbc.cli.outputs import require_outputs
from jaxbc.errors import whole_number
from jaxbc.model.display import text_table
from jaxbc.model.network import host_degree
from jaxbc.model.verdict import rounded_table


def run(args: Namespace) -> int:
    """Recover random mu on a 3 by 3 grid from its first row."""
    require_outputs([args.report], [], args.force)
    seed = whole_number("--seed", args.seed, 0, 2**63 - 1)
    rng = np.random.default_rng(seed)
    edges = [(x, x + 1) for x in range(9) if x % 3 < 2] + [(x, x + 3) for x in range(6)]
    net = jaxbc.Network.from_edges(edges, rng.uniform(0.5, 1.5, len(edges)), [0, 1, 2], labels="ABCDEFGHI")
    mu = host_degree(net) * rng.uniform(1.1, 2, 9)
    setting = "a 3 by 3 grid with random weights and mu; 1,000,000 walks of 17 steps for each pair of A, B and C"
    inputs.say(f"simulating {setting}")
    with inputs.ticking("compiling and fitting"):
        data = jaxbc.sample(jax.random.key(seed), net, mu, steps=17, walks=10**6)
        estimate = jaxbc.reconstruct(net, mu[net.observed], data)
    print(text_table({**rounded_table(estimate._findings()), "truth": list(map(significant, mu))}))
    error = np.linalg.norm((np.asarray(estimate.mu) - mu)[net.hidden]) / np.linalg.norm(mu[net.hidden])
    print(f"\nrelative error on the hidden vertices: {error:.2%}")
    jaxbc.write_report(
        args.report,
        net,
        estimate,
        data,
        truth=mu,
        inputs=[f"Simulated: {setting}."],
        notes=args.notes,
        command=args.typed,
    )
    inputs.say(f"wrote {args.report}")
    return 0
