"""The kinds of data, and what each shows without any fit."""

from typing import Any, TypeAlias

from jaxtyping import Float

from jaxbc.model.graph import Graph
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.totals import Totals
from jaxbc.model.visits import Visits
from jaxbc.numerics.arrays import epsilon, namespace

Data: TypeAlias = Passages | Sightings | Visits

USUAL_STAY = 1.5
"""In steps, for a sensor whose own stays were not measured."""


def sensor_stays(data: Data) -> Float[Any, "b"]:
    """The mean stay at each sensor, which is its mu / deg. In steps, a stay is a return at the first one."""
    xp = namespace(data)
    if isinstance(data, Visits):
        totals = data.totals()
        time = xp.asarray(totals.time)[:, -1] + xp.asarray(totals.unfinished)[:, 1]
        return time / xp.maximum(xp.asarray(totals.number)[:, -1], 1)
    trials = xp.diagonal(data.walks) if isinstance(data, Passages) else xp.asarray(data.at_risk)[0]
    least = epsilon() if isinstance(data, Passages) and data.is_exact else 0.5  # half a walk, if none left
    left = xp.maximum(trials - xp.diagonal(xp.asarray(data.counts)[0]), least)
    return xp.where(trials > 0, xp.maximum(trials / left, 1), USUAL_STAY)


def hidden_stay(graph: Graph, totals: Totals) -> Float[Any, ""]:
    """The mean stay over all hidden vertices: the hidden time over the moves that the weights put there."""
    xp, b = namespace(graph, totals), graph.sensors
    moves, time = (xp.asarray(x)[:, :-1].sum() for x in (totals.number, totals.time))
    hidden = moves * xp.sum(graph.degree[b:] * graph.unknown) / graph.degree[:b].sum()
    at_sensors = xp.asarray(totals.time)[:, -1].sum() / moves
    return xp.where(time * hidden > 0, time / xp.where(hidden > 0, hidden, 1), at_sensors)
