"""Draw many random problems, solve each by every method, and compare."""

from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Shaped
from tqdm import tqdm

from jaxbc.basics import limits
from jaxbc.basics.structure import ArrayInput, rows_by_label
from jaxbc.errors import InputError, whole_number
from jaxbc.files.tables.sweeps import Chunk, SweepFolder
from jaxbc.files.text.source import Path
from jaxbc.model.network import Network, require_weights
from jaxbc.model.validation import require_mu, require_network
from jaxbc.numerics.arrays import epsilon, even_parts
from jaxbc.numerics.guest import entry_point_for_draws
from jaxbc.studies.methods import DEFAULT, NAMES, resolve
from jaxbc.studies.sweeps import processes
from jaxbc.studies.sweeps.plan import Plan, ensemble
from jaxbc.studies.sweeps.results import Sweep
from jaxbc.studies.sweeps.runner import Runner, draws_a_host


@entry_point_for_draws
def sweep(
    net: Network | Iterable[Network] | Mapping[Any, Network],
    draws: int | None = None,
    *,
    sensors: int | Iterable[int] | None = None,
    seed: int = 0,
    weights: Shaped[ArrayInput, "#draws edges"] | None = None,
    mu: Shaped[ArrayInput, "#draws n"] | None = None,
    weight_range: tuple[float, float] | None = None,
    ratio_range: tuple[float, float] = (1.0, 2.0),
    walks: float | Iterable[float] = 10**6,
    steps: int | Iterable[int] = 17,
    methods: Iterable[str] = DEFAULT,
    out: Path | None = None,
    chunk: int | None = None,
    progress: bool = True,
    weight_error: float = 0.0,
    bound: bool = False,
) -> Sweep:
    """Run every method on the same random problems, on all cores or devices.

    Each draw is run with every number of sensors, number of walks and horizon. The compiled programs depend on sizes
    alone, so a further sweep on networks of the same sizes starts at once.

    Args:
        net: The network, with its n vertices, or a list or a mapping of networks, which the draws take in turn.
        draws: How many random problems to solve. By default it is the number of rows in `weights` or `mu`.
        sensors: A number, or several. Each draw observes a fresh random set of so many vertices, in place of the
            network's own.
        seed: A draw depends only on this and on its index.
        weights: Given weights for a single network: (edges,) for all draws, or (draws, edges).
        mu: Given mu for a single network: (n,) for all draws, or (draws, n). A series or a data frame is matched by
            label.
        weight_range: Each weight is multiplied by a uniform factor from it: by default (0.5, 1.5), and (1, 1) if
            `weights` or `mu` is given.
        ratio_range: Unless `mu` is given, mu / deg is uniform in it.
        walks: The walks for each ordered pair, or several such numbers. `inf` means exact data.
        steps: The horizon, or several.
        methods: Any of "direct", "direct_prior", "direct_refine_K" with a number K, "least_squares", "reconstruct" and
            "reconstruct_fit_weights".
        out: A folder for finished chunks. Calling again with the same settings resumes.
        chunk: The draws that are held at once. It changes no result.
        progress: Whether to show a progress bar.
        weight_error: The methods are given weights with log-normal errors of this spread.
        bound: Whether to add the Cramér-Rao bound on each problem's error, as a reference.

    Returns:
        The results. `table` is a data frame with a row for each problem and method, and `tables()` gives it a chunk at
        a time. `summary` pools the draws, `by_network` does so for each network, and `pairs` compares each two methods.
        `problem(draw)` gives the problem behind a row, and `settings` says how all were made.

    Raises:
        InputError: If a setting is not valid, or the folder has other settings or is in use.

    Examples:
        >>> jaxbc.sweep(net, 4, steps=9, methods=["direct"], progress=False).summary["method"].tolist()
        ['direct']
    """
    if weight_range is None:
        weight_range = (0.5, 1.5) if weights is None and mu is None else (1.0, 1.0)
    networks, names = ensemble(net)
    weight_range = _range("weight_range", weight_range, 0)
    draws, weights, mu = _given(networks, draws, weights, mu, weight_range[1])
    if not isinstance(weight_error, int | float) or not 0 <= weight_error < np.inf:
        raise InputError(f"weight_error must be a number that is not negative, not {weight_error!r}")
    plan = Plan(
        networks=networks,
        names=names,
        sensors=None if sensors is None else tuple(whole_number("sensors", x) for x in _listed("sensors", sensors)),
        draws=whole_number("draws", draws, most=2**31 - 1),
        seed=whole_number("seed", seed, 0, 2**31 - 1),
        weights=weights,
        weight_range=weight_range,
        mu=mu,
        ratio_range=_range("ratio_range", ratio_range, 1),
        walks=tuple(map(_walks, _listed("walks", walks))),
        steps=tuple(whole_number("steps", count, most=limits.STEPS) for count in _listed("steps", steps)),
        methods=_methods(methods),
        weight_error=float(weight_error),
        bound=bool(bound),
        dtype=np.dtype(jax.dtypes.canonicalize_dtype(float)),
    )
    plan.require_feasible()
    return _run(plan, _chunk_size(plan, chunk), out, progress)


def _chunk_size(plan: Plan, chunk: int | None) -> int:
    """By default the chunks are equal. Hosts may differ, and they must agree on them."""
    if chunk is not None:
        return min(plan.draws, whole_number("chunk", chunk))
    most = processes.least(draws_a_host(plan)) * jax.process_count()
    return even_parts(plan.draws, most)[1]


def _run(plan: Plan, size: int, out: Path | None, progress: bool) -> Sweep:
    """Process 0 holds the folder, and tells the others which chunk is next."""
    settings = plan.settings()
    leader = jax.process_index() == 0
    store = None if out is None else SweepFolder(out)
    in_memory: list[tuple[int, Chunk]] = []
    with ExitStack() as stack:
        gaps = [(0, plan.draws)]
        with processes.refusing_together(f"the folder {out}"):
            if store is not None and leader:
                gaps = stack.enter_context(store.writing(settings))
        done = plan.draws - sum(stop - start for start, stop in gaps)
        bar = stack.enter_context(tqdm(total=plan.draws, initial=done, unit="draw", disable=not (progress and leader)))
        runner = Runner(plan, size, lambda is_compiling: bar.set_description("compiling" if is_compiling else None))
        todo = (
            (first, min(first + runner.size, stop)) for start, stop in gaps for first in range(start, stop, runner.size)
        )
        for (first, stop), result in runner.run(processes.led(todo)):
            if store is None:
                in_memory.append((first, result))
            elif leader:
                store.add(first, result)
            bar.update(stop - first)
    return Sweep(settings, in_memory if store is None else store, plan)


def _listed(name: str, values: Any) -> tuple[Any, ...]:
    listed = (values,) if np.isscalar(values) else tuple(values)
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"{name} must list at least one value, and none twice, not {values!r}")
    return listed


def _range(name: str, values: tuple[float, float], least: float) -> tuple[float, float]:
    if np.shape(values) != (2,) or not least <= values[0] <= values[1] < np.inf or not values[1] > 0:
        raise InputError(f"{name} must be a pair with {least:g} <= low <= high, not {values!r}")
    return float(values[0]), float(values[1])


def _rows(name: str, values: ArrayInput, width: int, draws: int | None) -> Shaped[np.ndarray, "#draws width"]:
    rows = np.array(values, float, ndmin=2)  # a copy, as the results keep it
    if rows.shape[1:] != (width,) or draws is not None and len(rows) not in (1, draws):
        raise InputError(
            f"{name} must have shape ({width},) or ({draws or 'draws'}, {width}), not {np.asarray(values).shape}"
        )
    return rows


def _walks(count: float) -> float:
    return np.inf if count == np.inf else whole_number("walks", count, most=2 / epsilon())


def _methods(names: Iterable[str]) -> tuple[str, ...]:
    methods = _listed("methods", names)
    if not all(isinstance(name, str) and resolve(name) for name in methods):
        raise InputError(f"methods must be among {NAMES}, not {methods!r}")
    return methods


def _given(
    networks: tuple[Network, ...], draws: int | None, weights: Any, mu: Any, greatest_factor: float
) -> tuple[int | None, Float[np.ndarray, "#draws edges"] | None, Float[np.ndarray, "#draws n"] | None]:
    """The number of draws, and the given weights and mu as rows. Those that all draws share must be valid."""
    if weights is None and mu is None:
        return draws, None, None
    net, *others = networks
    if others:
        raise InputError("weights and mu belong to one network; give each of several its weights by with_weights")
    require_network(net, observed=False)
    draws = draws if draws is not None else next((len(x) for x in (weights, mu) if np.ndim(x) == 2), None)
    weights = _rows("weights", net.weights if weights is None else weights, len(net.edges), draws)
    if len(weights) == 1:
        require_weights(weights[0], net.edges, net.labels)
    if mu is not None:
        mu = _rows("mu", rows_by_label("mu", mu, net.labels), net.structure.size, draws)
        if len(mu) == len(weights) == 1:
            require_mu(net.with_weights(weights[0] * greatest_factor), mu[0])
    return draws, weights, mu
