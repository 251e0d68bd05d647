"""``jaxbc check``."""

from argparse import Namespace

import jaxbc
from jaxbc.cli import inputs
from jaxbc.errors import InputError


def run(args: Namespace) -> int:
    """Print the explanation. A known mu below its degree is explained too, and is bad input."""
    if args.known is None and not args.observed:
        raise InputError("give the observed set with --known or --observed")
    net, known = inputs.with_known(args, inputs.network(args), feasible=False)
    with inputs.ticking("checking"):
        result = jaxbc.check(net, known, steps=args.steps, walks=args.walks, weight_spread=args.weight_spread)
    print(result)
    if result.below_degree.size and not args.weight_spread:
        raise InputError(f"{args.known}: mu is below the degree at {net.structure.names(result.below_degree)}")
    return 0
