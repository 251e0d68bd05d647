"""``jaxbc simulate``."""

from argparse import Namespace

import jax

import jaxbc
from jaxbc.cli import inputs
from jaxbc.files.output import require_outputs
from jaxbc.model.errors import InputError, whole_number

REAL_STEPS = 2e9
"""Beyond this many steps of real walks, the same histograms are drawn as multinomials."""


def run(args: Namespace) -> int:
    """Write passages, exact probabilities or a log."""
    if args.exact and (args.length is not None or args.walks is not None):
        raise InputError("--exact takes neither --walks nor --length")
    require_outputs([args.out], [args.network, args.mu])
    net = inputs.network(args)
    mu = jaxbc.read_mu(args.mu, net, **inputs.table_options(args))
    key = jax.random.key(whole_number("--seed", args.seed, 0, 2**63 - 1))
    walks = args.walks if args.walks is not None else 10**6 if args.length is None else 1
    with inputs.ticking("simulating"):
        if args.length is not None:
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
