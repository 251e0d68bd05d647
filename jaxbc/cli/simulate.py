"""``jaxbc simulate``."""

from argparse import Namespace
from typing import Any

import jax

import jaxbc
from jaxbc.cli import inputs
from jaxbc.cli.outputs import require_outputs
from jaxbc.errors import InputError, whole_number

REAL_STEPS = 2e9
"""Beyond this many steps of real walks, the same histograms are drawn as multinomials."""


def run(args: Namespace) -> int:
    """Write passages, exact probabilities, or a log in steps or in clock time."""
    if args.exact and (args.length is not None or args.walks is not None):
        raise InputError("--exact takes neither --walks nor --length")
    if args.moves is not None and (args.exact or args.length is not None):
        raise InputError("--moves takes neither --exact nor --length")
    if args.moves is None and (args.stays is not None or args.stay_spread is not None):
        raise InputError("--stays and --stay-spread need --moves")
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
            jaxbc.write_visits(args.out, net, jaxbc.simulate_visits(key, net, mu, args.moves, walks, **law))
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
