"""Draw many random problems, solve each by every method, and compare."""

import sys
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack
from numbers import Real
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
from jaxbc.studies.methods import DEFAULT
from jaxbc.studies.sweeps import fingerprint, processes
from jaxbc.studies.sweeps.draws import try_own_draw
from jaxbc.studies.sweeps.entries import entries
from jaxbc.studies.sweeps.own import OwnMethod, own_methods
from jaxbc.studies.sweeps.plan import Plan, ensemble
from jaxbc.studies.sweeps.results import DRAW_BY_DRAW, IN_BATCHES, Sweep
from jaxbc.studies.sweeps.runner import Runner, draws_a_host

MethodChoice = str | Callable[..., Any]
RATIO_RANGE = 1.0, 2.0
CHUNK_SECONDS = 30
"""Of the methods that run draw by draw. A stop loses so much of their work, and the progress bar waits so long."""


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
    ratio_range: tuple[float, float] = RATIO_RANGE,
    walks: float | Iterable[float] = 10**6,
    steps: int | Iterable[int] = 17,
    methods: MethodChoice | Iterable[MethodChoice] | Mapping[Any, MethodChoice] = DEFAULT,
    out: Path | None = None,
    chunk: int | None = None,
    progress: bool = True,
    weight_error: float | Iterable[float] = 0.0,
    bound: bool = False,
    draw: Callable[[jax.Array, Network], tuple[Any, Any]] | None = None,
    by_vertex: bool = False,
) -> Sweep:
    """Run every method on the same random problems, on all cores or devices.

    Each draw is run with every number of sensors, number of walks, horizon and weight error. The programs of the
    built-in methods depend on sizes alone, so a further sweep on networks of the same sizes starts at once.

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
        methods: A list of methods, or a mapping from names to them. A method is a function of `(net, mu_observed,
            data)` that returns mu at all n vertices, or an `Estimate`. One that cannot be traced runs draw by draw.
            "direct", "direct_prior", "direct_refine_K" with a number K, "least_squares", "reconstruct" and
            "reconstruct_fit_weights" are short for ours.
        out: A folder for finished chunks. Calling again with the same settings and functions resumes.
        chunk: The draws that are held at once. It changes no result.
        progress: Whether to show a progress bar.
        weight_error: The methods are given weights with log-normal errors of this spread, or of each of several.
        bound: Whether to add the Cramér-Rao bound on each problem's error, as a reference.
        draw: A function of `(key, net)` that returns the weights, (edges,), and mu, (n,), of one draw. It takes the
            place of `weights`, `mu` and the two ranges.
        by_vertex: Whether to keep each vertex's estimate too, for the tables `vertices` and `by_distance`.

    Returns:
        The results. `table` is a data frame with a row for each problem and method, and `tables()` gives it a chunk at
        a time. `summary` pools the draws, `by_network` does so for each network, and `pairs` compares each two methods.
        `problem(draw)` gives the problem behind a row, and `settings` says how all were made.

    Raises:
        InputError: If a setting is not valid, a function fails when it is tried, or the folder has other settings or
            is in use.

    Examples:
        >>> jaxbc.sweep(net, 4, steps=9, methods=["direct"], progress=False).summary["method"].tolist()
        ['direct']
    """
    ratio_range = _range("ratio_range", ratio_range, 1)
    if draw is not None and not callable(draw):
        raise InputError(f"draw must be a function of (key, net), not {draw!r}; the number of problems is draws")
    if draw is not None and not (weights is mu is weight_range is None and ratio_range == RATIO_RANGE):
        raise InputError("draw gives the weights and mu, so leave out weights, mu, weight_range and ratio_range")
    if weight_range is None:
        weight_range = (0.5, 1.5) if weights is mu is draw is None else (1.0, 1.0)
    networks, names = ensemble(net)
    weight_range = _range("weight_range", weight_range, 0)
    draws, weights, mu = _given(networks, draws, weights, mu, weight_range[1])
    plan = Plan(
        networks=networks,
        names=names,
        sensors=None if sensors is None else tuple(whole_number("sensors", x) for x in _listed("sensors", sensors)),
        draws=whole_number("draws", draws, most=2**31 - 1),
        seed=whole_number("seed", seed, 0, 2**31 - 1),
        weights=weights,
        weight_range=weight_range,
        mu=mu,
        ratio_range=ratio_range,
        draw=draw,
        walks=tuple(map(_walks, _listed("walks", walks))),
        steps=tuple(whole_number("steps", count, most=limits.STEPS) for count in _listed("steps", steps)),
        methods=entries(methods),
        weight_error=_weight_error(weight_error),
        bound=bool(bound),
        by_vertex=bool(by_vertex),
        dtype=np.dtype(jax.dtypes.canonicalize_dtype(float)),
    )
    plan.require_feasible()
    chunk = None if chunk is None else whole_number("chunk", chunk)
    settings, own = _tried(plan, is_stored=out is not None)
    return _run(plan, settings, own, _chunk_size(plan, own, chunk), out, progress)


def _tried(plan: Plan, is_stored: bool) -> tuple[dict[str, Any], dict[int, OwnMethod]]:
    """Try the user's functions. The settings then say how each method runs, and for a folder what its code is."""
    settings = plan.settings()
    described = settings.get("functions", {})
    functions = [(method.function, described[method.name]) for method in plan.methods if method.name in described]
    functions += [] if plan.draw is None else [(plan.draw, settings["draw"])]
    snapshots = [fingerprint.snapshot(function) for function, _ in functions if is_stored]
    if plan.draw is not None:
        try_own_draw(plan)
    own = own_methods(plan)
    for method in own.values():
        described[method.entry.name]["runs"] = DRAW_BY_DRAW if method.at_hand is None else IN_BATCHES
    for (function, description), before in zip(functions, snapshots, strict=False):
        description["digest"] = fingerprint.digest(before, fingerprint.snapshot(function))
    return settings, own


def _chunk_size(plan: Plan, own: dict[int, OwnMethod], chunk: int | None) -> int:
    """By default the chunks are equal. Hosts may differ, and they must agree on them."""
    if chunk is not None:
        return min(plan.draws, chunk)
    most = draws_a_host(plan)
    if seconds := len(plan.turns) * len(plan.cells) * sum(method.seconds for method in own.values()):
        most = int(np.clip(CHUNK_SECONDS / seconds, 1, most))
    most = processes.least(most) * jax.process_count()
    return even_parts(plan.draws, most)[1]


def _run(
    plan: Plan, settings: dict[str, Any], own: dict[int, OwnMethod], size: int, out: Path | None, progress: bool
) -> Sweep:
    """Process 0 holds the folder, and tells the others which chunk is next."""
    leader = jax.process_index() == 0
    store = None if out is None else SweepFolder(out)
    in_memory: list[tuple[int, Chunk]] = []
    with ExitStack() as stack:
        gaps = [(0, plan.draws)]
        with processes.refusing_together(f"the folder {out}"):
            if store is not None and leader:
                gaps = stack.enter_context(store.writing(settings))
        done = plan.draws - sum(stop - start for start, stop in gaps)
        for method in own.values():
            if progress and leader and method.at_hand is None:
                print(
                    f"{method.entry.subject} runs draw by draw, since tracing it gave {method.obstacle}",
                    file=sys.stderr,
                )
        bar = stack.enter_context(tqdm(total=plan.draws, initial=done, unit="draw", disable=not (progress and leader)))
        runner = Runner(
            plan, own, size, lambda is_compiling: bar.set_description("compiling" if is_compiling else None)
        )
        todo = (
            (first, min(first + runner.size, stop)) for start, stop in gaps for first in range(start, stop, runner.size)
        )
        for (first, stop), result in runner.run(processes.led(todo)):
            if store is None:
                in_memory.append((first, result))
            elif leader:
                store.add(first, result)
            bar.update(stop - first)
    for method in own.values():
        method.warn_of_lost_draws()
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


def _weight_error(given: Any) -> float | tuple[float, ...]:
    given = given.tolist() if hasattr(given, "tolist") else given
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    spreads = _listed("weight_error", given) if is_list else (given,)
    if not all(isinstance(spread, Real) and 0 <= float(spread) < np.inf for spread in spreads):
        raise InputError(f"weight_error must be a number that is not negative, or several, not {given!r}")
    return tuple(map(float, spreads)) if is_list else float(given)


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
