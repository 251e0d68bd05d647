"""Testing the method on the user's own log, by hiding each sensor in turn."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from tqdm import tqdm

from jaxbc.errors import InputError, InputWarning, MisfitWarning
from jaxbc.inverse.calls.door import require_data
from jaxbc.inverse.calls.reconstruct import reconstruct
from jaxbc.inverse.likelihoods import kind_of
from jaxbc.inverse.posterior.average import Measured
from jaxbc.model.network import Network, host_degree
from jaxbc.model.validation import require_network
from jaxbc.model.visits import Visits, visits_of
from jaxbc.studies.occupancy import require_records
from jaxbc.timelines.tally import tally


def cross_validate(net: Network, visits: Visits, *, progress: bool = False, **options: Any) -> pd.DataFrame:
    """Hide each sensor in turn, and estimate its share of the time from the others.

    It takes as long as one `reconstruct` for each sensor, less the compilation.

    Args:
        net: The network, with at least two observed vertices.
        visits: The log, as `read_visits` or `Visits.from_events` gave it.
        progress: Whether to show a progress bar on standard error.
        **options: Passed on to `reconstruct`, such as `key` or `weight_spread`.

    Returns:
        A data frame with a row for each sensor: `vertex`, its `measured` share of all the time, the `share` that is
        estimated when it is hidden with the 95% interval `low` to `high`, and `by_degree`, the share that it gets if
        the hidden time is divided by degree. A sensor that the others cannot stand in for has no estimate.

    Raises:
        InputError: If there is only one sensor, or the log does not belong to the network.

    Examples:
        >>> two = net.with_observed([0, 2])
        >>> table = jaxbc.cross_validate(two, jaxbc.Visits.from_events(two, *stays), weight_spread=0)
        >>> bool(abs(table["share"] / table["measured"] - 1).max() < 0.3)
        True
    """
    require_network(net)
    records = require_records(visits, "cross_validate")
    require_data(net, kind_of(visits))
    if len(net.observed) < 2:
        raise InputError("cross_validate hides each sensor in turn, so it needs at least two")
    measured = Measured.of(net, visits)
    shares = measured.sensor_time / (measured.sensor_time.sum() + measured.spent.time.sum())
    degree = host_degree(net)
    rows = []
    for k, vertex in enumerate(tqdm(net.observed, "hiding each sensor", unit="sensor", disable=not progress)):
        others = np.delete(np.arange(len(shares)), k)
        row = {"vertex": net.labels[vertex], "measured": shares[k]}
        row |= dict.fromkeys(("share", "low", "high", "by_degree"), np.nan)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", InputWarning)  # they were given when the log was read
                warnings.simplefilter("ignore", MisfitWarning)
                fewer = net.with_observed(net.observed[others], by="position")
                log = visits_of(fewer, tally(fewer.structure, records, "row {}".format))
                estimate = reconstruct(fewer, None, log, **options)
        except InputError as error:
            warnings.warn(f"{net.labels[vertex]!r} cannot be hidden: {error}", InputWarning, stacklevel=2)
        else:
            low, high = (float(np.asarray(x)[vertex]) for x in estimate.share_interval())
            by_degree = (1 - shares[others].sum()) * degree[vertex] / degree[fewer.structure.unknown].sum()
            row |= {
                "share": float(np.asarray(estimate.share)[vertex]),
                "low": low,
                "high": high,
                "by_degree": by_degree,
            }
        rows.append(row)
    return pd.DataFrame(rows)
