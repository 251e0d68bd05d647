"""Tables that name vertices by their labels: of mu, and of first passages."""

import re
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from jaxbc.basics import limits
from jaxbc.basics.structure import By, ColumnChoices, label_key, plain_name, require_by
from jaxbc.errors import InputError, whole_number
from jaxbc.files.graphs.edge_tables import SOURCE, TARGET
from jaxbc.files.text.rows import read_table
from jaxbc.files.text.source import Path, Source, as_text, write_table
from jaxbc.files.text.table import Table, is_number
from jaxbc.model.arrays import real_array, slack
from jaxbc.model.network import Network, host_degree
from jaxbc.model.passages import EXCESS, Passages
from jaxbc.model.validation import require_network
from jaxbc.timelines.columns import VERTEX, Columns, Roles
from jaxbc.timelines.excursions import sensor_numbers

MU = {"μ", "centrality", "vertexcentrality", "value", "mass", "measure", "pi", "weight"}
MU_ROLES = {"vertex": VERTEX, "mu": MU}
TIME = {"t", "step", "steps", "tau", "fpt", "passagetime", "firstpassagetime", "hittingtime", "duration", "times"}
COUNT = {"counts", "n", "num", "number", "frequency", "freq", "walks", "hits", "tally", "occurrences"}
PROBABILITY = {"prob", "p", "probabilities", "chance", "r"}
PASSAGE_ROLES = {"source": SOURCE, "target": TARGET, "time": TIME, "count": COUNT, "probability": PROBABILITY}
_NEVER = {"", "inf", "+inf", "infinity", "∞", "never", "na", "nan"}
_NOT_COUNTS = {"", "id", "index", "row", "unnamed0", "walk", "walkid", "run", "trial", "replicate", "note", "notes"}


def read_known(
    path: Path, net: Network, *, columns: ColumnChoices | None = None, feasible: bool = True, **dialect: str | None
) -> tuple[Network, Shaped[np.ndarray, "b"]]:
    """Read a table `vertex,mu`, whose vertices are the observed set.

    Args:
        path: A text or xlsx file.
        net: The network that the vertices belong to.
        columns: The name or number, from 1, of the column for a role, as in `{"mu": "score"}`.
        feasible: False lets mu be below the degree, as it may be in clock time or if the weights are not exact.
        **dialect: `encoding`, `decimal`, `delimiter` and `sheet`, as for `read_network`.

    Returns:
        The network with those vertices observed, in the file's order, and their mu, (b,).

    Raises:
        InputError: If the file cannot be read, or a vertex is unknown or repeated, or a value is too small.

    Examples:
        >>> _ = Path("known.csv").write_text("vertex,mu\\n2,1.5\\n")
        >>> seen, known = jaxbc.read_known("known.csv", net)
        >>> seen.observed.tolist(), known.tolist()
        ([2], [1.5])
    """
    vertices, values = _values(Source(path, **dialect), net, columns, feasible)  # type: ignore[arg-type]
    return net.with_observed(vertices, by="position"), values


def read_mu(
    path: Path, net: Network, *, columns: ColumnChoices | None = None, feasible: bool = True, **dialect: str | None
) -> Shaped[np.ndarray, "n"]:
    """Read a table `vertex,mu` with a row for every vertex.

    Args:
        path: A text or xlsx file.
        net: The network that the vertices belong to.
        columns: As for `read_known`.
        feasible: As for `read_known`.
        **dialect: `encoding`, `decimal`, `delimiter` and `sheet`, as for `read_network`.

    Returns:
        mu in the network's order, (n,).

    Raises:
        InputError: As `read_known` does, and if a vertex is missing.

    Examples:
        >>> _ = Path("mu.csv").write_text("vertex,mu\\n2,1.5\\n0,2\\n1,3\\n")
        >>> jaxbc.read_mu("mu.csv", net).tolist()
        [2.0, 3.0, 1.5]
    """
    source = Source(path, **dialect)  # type: ignore[arg-type]
    vertices, values = _values(source, net, columns, feasible)
    missing = np.setdiff1d(np.arange(net.structure.size), vertices)
    if missing.size:
        raise source.error(f"mu is needed at every vertex, and there is none for {net.structure.names(missing)}")
    return values[np.argsort(vertices)]


def label_index(net: Network, by: By = None) -> dict[str, int]:
    """The vertex that each text in a table names. Labels may also stand as jaxbc writes them for a spreadsheet."""
    if require_by(by) == "position":
        return {str(x): x for x in range(len(net.labels))}
    index = {label_key(as_text(label)): x for x, label in enumerate(net.labels)}
    return index | {label_key(label): x for x, label in enumerate(net.labels)}


def vertex_table(
    source: Source, raw: bytes, index: Mapping[str, int], roles: Roles, required: int, chosen: ColumnChoices | None
) -> Table:
    """A table whose rows name the vertices of ``index``, which settles what is a comment, a title or a header."""
    table = read_table(source, raw, roles, required, chosen).without_comments(index)
    is_wordy = not any(is_number(text) or label_key(text) in index for text in table.row(0))
    table = table.with_header() if table.names is None and is_wordy and len(table) > 1 else table
    table.require_titles(index)
    return table


def _values(
    source: Source, net: Network, columns: ColumnChoices | None, feasible: bool
) -> tuple[Shaped[np.ndarray, "rows"], Shaped[np.ndarray, "rows"]]:
    """The vertices and their mu, which must be positive and, if ``feasible``, at least the degree."""
    index = label_index(net)
    table = vertex_table(source, source.read(), index, MU_ROLES, 2, columns)
    found = Columns.by_names(table, MU_ROLES, 2, columns or {})
    source.taken.append(found.describe())
    vertices = table.vertices(found.roles["vertex"], "vertex", index)
    values = table.numbers(found.roles["mu"], "mu")
    repeated = ~np.isin(np.arange(len(table)), np.unique(vertices, return_index=True)[1])
    if repeated.any():
        raise table.error(repeated, f"vertex {net.labels[vertices[repeated][0]]!r} is repeated")
    degree = host_degree(net)[vertices]
    low = (values <= 0) | feasible & (values < degree * (1 - slack()))
    if low.any():
        row = low.argmax()
        cause = f"mu at {net.labels[vertices[row]]!r} is {values[row]:.12g}, but it must be positive"
        least = f" and at least the degree (the sum of the weights there), {degree[row]:.12g}"
        raise table.error(row, cause + least * feasible)
    return vertices, values


def read_passages(
    path: Path,
    net: Network,
    *,
    steps: int | None = None,
    walks: int | None = None,
    complete: bool = False,
    columns: ColumnChoices | None = None,
    **dialect: str | None,
) -> Passages:
    """Read first-passage histograms, as a table `source,target,time,count`.

    Args:
        path: A text or xlsx file.
        net: The network, with its n vertices, of which b are observed.
        steps: The horizon, where no `>T` row states it, or a shorter one to cut the data to.
        walks: The walks of each measured pair, for a table that leaves out those that never arrived.
        complete: Says of such a table that every walk arrived.
        columns: As for `read_known`. `{"count": "none"}` says that a row is one walk.
        **dialect: `encoding`, `decimal`, `delimiter` and `sheet`, as for `read_network`.

    Returns:
        The histograms.

    Raises:
        InputError: If the file cannot be read, or does not say how many walks never arrived.

    Examples:
        >>> jaxbc.write_passages("passages.csv", net, data)
        >>> jaxbc.read_passages("passages.csv", net, steps=4).counts.shape
        (4, 1, 1)
    """
    require_network(net)
    source = Source(path, **dialect)  # type: ignore[arg-type]
    b = len(net.observed)
    index = label_index(net)
    table = vertex_table(source, source.read(), index, PASSAGE_ROLES, 3, columns)
    roles = _roles(table, columns or {})
    exact = "probability" in roles
    kind = "probability" if exact else "count"
    amount = roles.get(kind)
    tail, head = (_sensors(table, net, table.vertices(roles[end], end, index)) for end in ("source", "target"))
    pair = tail * b + head
    time, never = _times(table, roles["time"])
    values = np.ones(len(table)) if amount is None else table.numbers(amount, kind, whole=not exact)
    if ((values < 0) | (values > 2**53)).any():
        raise table.error((values < 0) | (values > 2**53), "the value is negative or too large")
    horizon = _horizon(table, time, never, pair, steps, b)

    cell = np.where(never | (time > horizon), horizon, time - 1) * b * b + pair
    if amount is not None and (is_repeated := pd.Index((time * 2 + never) * b * b + pair).duplicated()).any():
        if exact:
            raise table.error(is_repeated, "this pair and time already have a probability")
        source.note("rows repeat a pair and time, so their counts were added", table.lines[is_repeated][0])
    sums = np.bincount(cell, values, (horizon + 1) * b * b).reshape(-1, b, b)
    totals = sums.sum(0)
    if not totals.any() and not exact and walks is None:
        raise source.error("all counts are 0")
    listed = np.bincount(pair, minlength=b * b).reshape(b, b) > 0
    closed = np.bincount(pair[never], minlength=b * b).reshape(b, b) > 0
    most = 1 if exact else np.inf if walks is None else whole_number("walks", walks)
    wrong = (totals > most * (1 + EXCESS * exact)) | closed & (totals < most * (1 - 1e-4 * exact)) & (most < np.inf)
    if wrong.any():
        row = np.argmax(wrong.ravel()[pair])
        kind = "probabilities" if exact else "counts"
        raise table.error(row, f"the {kind} of this pair sum to {totals.ravel()[pair[row]]:.10g}, not {most:,}")
    if not exact and walks is None and not complete:
        _require_never_arrived(table, totals, closed)
    started = listed * most if most < np.inf else totals
    if not listed.all():
        source.note(f"{np.sum(~listed):,} of {b * b:,} ordered pairs have no rows, and count as not measured")
    return Passages(real_array("counts", sums[:-1]), real_array("walks", started), exact)


def _roles(table: Table, chosen: ColumnChoices) -> dict[str, int]:
    """Counts win over probabilities beside them, unless the user names those."""
    columns = Columns.by_names(table, PASSAGE_ROLES, 3, chosen)
    if "probability" in columns.chosen:
        columns.roles.pop("count", None)
    elif not columns.wants("count"):
        columns.roles.pop("probability", None)
    elif columns.wants("probability"):
        for k in columns.spare():
            is_other = table.names is not None and plain_name(table.names[k]) in _NOT_COUNTS
            if not is_other and is_number(columns.samples[k][0]):
                cause = f"cannot tell whether {columns.title(k)} is the count (count=none says that a row is one walk)"
                raise columns.unclear(cause, "count")
    table.source.taken.append(columns.describe())
    return columns.roles


def _sensors(table: Table, net: Network, vertices: Shaped[np.ndarray, "rows"]) -> Shaped[np.ndarray, "rows"]:
    if (is_hidden := np.isin(vertices, net.hidden)).any():
        label = net.labels[vertices[is_hidden][0]]
        raise table.error(is_hidden, f"vertex {label!r} is not observed: it is in neither --known nor --observed")
    return sensor_numbers(net.structure)[vertices].astype(np.int64)


def _times(table: Table, column: int) -> tuple[Shaped[np.ndarray, "rows"], Shaped[np.ndarray, "rows"]]:
    """Each row's time, and whether its walks never arrived. The time is then their horizon, or 0 if none is given."""
    texts, which = table.texts(column, "time")
    open_ended = np.array([text.lower() in _NEVER for text in texts])
    digits = ["1" if blank else re.sub(r"^>\s*", "", text) for text, blank in zip(texts, open_ended, strict=True)]
    time = table.parse(digits, which, "time", whole=True)
    if (is_outside := (time < 1) | (time > limits.STEPS)).any():
        raise table.error(is_outside, f"times run from 1 to the limit of {limits.STEPS:,} steps, and this does not")
    never = open_ended | np.array([text.startswith(">") for text in texts])
    return np.where(open_ended[which], 0, time).astype(np.int64), never[which]


def _horizon(table: Table, time: np.ndarray, never: np.ndarray, pair: np.ndarray, steps: int | None, b: int) -> int:
    stated = never & (time > 0)
    steps = None if steps is None else whole_number("steps", steps, most=limits.STEPS)
    if stated.any():
        longest = np.zeros(b * b, np.int64)
        np.maximum.at(longest, pair[stated], time[stated])
        late = ~never & (time > np.where(longest > 0, longest, longest.max())[pair])
        if late.any():
            raise table.error(
                late, f"the time {time[late][0]} lies beyond the horizon that the never-arrived rows state"
            )
        horizon = int(time[stated].min())
        if steps is not None and steps > horizon:
            raise table.error(stated & (time == horizon), f"these walks were followed for {horizon} steps, not {steps}")
        if steps is None and horizon < time[stated].max():
            table.source.note(f"the horizons differ, so all pairs are cut to the shortest, {horizon} steps")
    else:
        horizon = int(time.max())
        if steps is None and not horizon:
            raise table.source.error("no walk arrived and no row states the horizon; give --steps")
    try:
        limits.require_cells(steps or horizon, b)
    except InputError as error:
        raise table.error(int(time.argmax()), f"{error} --steps cuts the data short.") from None
    return steps or horizon


def _require_never_arrived(table: Table, totals: Shaped[np.ndarray, "b b"], closed: Shaped[np.ndarray, "b b"]) -> None:
    if not closed.any():
        raise table.source.error(
            "no row counts the walks that never arrived (a time such as >17, inf or empty), and without them every "
            "frequency would be too high. Give the walks of each pair with --walks, or --complete if all arrived."
        )
    walks = totals[closed]
    if len(walks) > 1 and np.ptp(walks) == 0 and (~closed & (totals > 0) & (totals < walks[0])).any():
        raise table.source.error(
            f"a pair has no never-arrived row, and fewer than the {walks[0]:,.0f} walks of the others. If the file is "
            "not cut short, give --walks, or --complete if all of that pair's walks arrived."
        )


def write_passages(path: Path | None, net: Network, data: Passages) -> None:
    """Write the table that `read_passages` reads.

    Args:
        path: A .csv, .tsv or .xlsx file, or None for standard output. It is written whole or not at all.
        net: The network, with its n vertices, of which b are observed.
        data: The histograms.

    Raises:
        InputError: If the data do not belong to the network, or the file cannot be written.

    Examples:
        >>> jaxbc.write_passages("passages.csv", net, data)
    """
    counts = np.asarray(data.counts, float)
    walks = np.asarray(data.walks, float)
    if counts.shape[1:] != (len(net.observed),) * 2:
        raise InputError(
            f"the data have shape {counts.shape}, and the network has {len(net.observed)} observed vertices"
        )
    data.require_valid()
    if not data.is_exact and (not data.independent or (counts % 1).any() or (walks % 1).any()):
        raise InputError("only whole counts of independent walks, or exact probabilities, can be written")
    labels = [str(net.labels[x]) for x in net.observed]
    number = float if data.is_exact else int

    def rows() -> Iterator[tuple[str, str, int | str, object]]:
        for i, j in np.argwhere(walks > 0).tolist():
            histogram = counts[:, i, j].tolist()
            yield from ((labels[i], labels[j], t, number(x)) for t, x in enumerate(histogram, 1) if x)
            yield labels[i], labels[j], f">{data.steps}", number(max(walks[i, j] - sum(histogram), 0))

    write_table(path, ("source", "target", "time", "probability" if data.is_exact else "count"), rows())
