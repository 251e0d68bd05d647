"""``jaxbc simulate`` and ``jaxbc demo``."""

from argparse import Namespace
from typing import Any

import jax
import numpy as np

import jaxbc
from jaxbc.basics.rounding import significant
from jaxbc.cli import inputs
from jaxbc.cli.inputs import require_outputs
from jaxbc.errors import InputError, whole_number
from jaxbc.model.display import text_table
from jaxbc.model.network import host_degree
from jaxbc.model.validation import require_detection
from jaxbc.model.verdict import rounded_table

REAL_STEPS = 2e9
"""Beyond this many steps of real walks, the same histograms are drawn as multinomials."""


def simulate(args: Namespace) -> int:
    """Write passages, exact probabilities, or a log in steps or in clock time."""
    if args.exact and (args.length is not None or args.walks is not None):
        raise InputError("--exact takes neither --walks nor --length")
    if args.moves is not None and (args.exact or args.length is not None):
        raise InputError("--moves takes neither --exact nor --length")
    if args.moves is None and (args.stays, args.stay_spread, args.detection) != (None,) * 3:
        raise InputError("--stays, --stay-spread and --detection need --moves")
    if args.length == 1 and (args.walks or 1) > 1:
        raise InputError("--length must be at least 2: walks of one step show no move")
    require_outputs([args.out], [args.network, args.mu], args.force, replaces_results=False)
    net = inputs.network(args)
    options = inputs.table_options(args)
    mu = jaxbc.read_mu(args.mu, net, feasible=args.moves is None, **options)
    inputs.was_read(args, f"{args.mu}: {len(mu):,} vertices", options["taken"])
    key = jax.random.key(whole_number("--seed", args.seed, 0, 2**63 - 1))
    walks = args.walks if args.walks is not None else 10**6 if args.length is None and args.moves is None else 1
    with inputs.ticking("simulating"):
        if args.moves is not None:
            law: dict[str, Any] = {
                "stays": args.stays or "exponential",
                "spread": 1.0 if args.stay_spread is None else args.stay_spread,
            }
            detection = require_detection(net, 1 if args.detection is None else args.detection)[0]
            stays = jax.device_get(jaxbc.simulate_visits(key, net, mu, args.moves, walks, **law))
            is_read = np.random.default_rng(args.seed).random(len(stays.vertex)) < detection
            kept = is_read | net.structure.is_hidden[stays.vertex]  # a hidden row may mark the end of its walk
            jaxbc.write_visits(args.out, net, [column[kept] for column in stays], by="position")
        elif args.length is not None:
            jaxbc.write_sightings(args.out, net, jaxbc.simulate_trajectories(key, net, mu, args.length, walks))
        elif args.exact:
            jaxbc.write_passages(args.out, net, jaxbc.Passages.exact(jaxbc.first_passage(net, mu, args.steps)))
        else:
            real = walks * args.steps * len(net.observed) ** 2 <= REAL_STEPS
            if not real:
                inputs.say("drawing the histograms as multinomials, which have the distribution of real walks")
            jaxbc.write_passages(
                args.out, net, (jaxbc.simulate if real else jaxbc.sample)(key, net, mu, args.steps, walks)
            )
    return 0


def demo(args: Namespace) -> int:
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
