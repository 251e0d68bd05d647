"""The best estimate that the data allow, with error bars."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxbc.inverse import large, search, starts
from jaxbc.inverse.batching import looped_on_cpu
from jaxbc.inverse.derivatives import column_width, is_large, misfit_at
from jaxbc.inverse.likelihood import likelihood
from jaxbc.inverse.outcome import log_ratios, require_start
from jaxbc.inverse.posterior import Findings, Task, conclude
from jaxbc.inverse.prior import Prior, before_data, require_prior
from jaxbc.inverse.symmetry import symmetry_classes
from jaxbc.model import limits
from jaxbc.model.arrays import concrete, is_eager
from jaxbc.model.errors import InputError, MisfitWarning, whole_number
from jaxbc.model.estimate import Estimate, Status
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.validation import problem_status, require_problem


class _Options(NamedTuple):
    large: bool
    restarts: int | None
    most: int
    error_bars: bool

    @property
    def solver(self) -> Any:
        return large if self.large else search


def reconstruct(
    net: Network,
    mu_observed: Annotated[Any, "b"],
    data: Passages | Sightings,
    *,
    prior: Prior | bool | None = True,
    start: Annotated[Any, "n"] = None,
    restarts: int | None = None,
    max_iterations: int = 300,
    error_bars: bool = True,
    matrix_free: bool | None = None,
    progress: Callable[[int, float], None] | None = None,
) -> Estimate:
    """Maximise the likelihood of the data, under mu >= deg and a weak prior on mu / deg.

    Args:
        prior: True learns it, a ``Prior`` sets it, and False or None turns it off.
        start: mu to start from, in place of the degrees and the direct formula.
        restarts: the most further starts to try. By default a poor or loose fit gets as many as its size allows.
        max_iterations: for each start.
        error_bars: False skips them, which saves time on a large network; no vertex is then called resolved there.
        matrix_free: whether to fit by gradients alone, with approximate error bars. By default the size decides.
        progress: called with the iterations and the deviance after each round. Not for use under ``jit``.

    Outside ``jit``, data that no mu explains give a ``MisfitWarning``.

    >>> import jax, jaxbc
    >>> path = jaxbc.Network.from_edges([(0, 1), (1, 2)], observed=[0])
    >>> data = jaxbc.sample(jax.random.key(0), path, [2.0, 3.0, 1.5], steps=9, walks=10**6)
    >>> jaxbc.reconstruct(path, [2.0], data).mu.round(1).tolist()
    [2.0, 3.0, 1.5]
    """
    known = require_problem(net, mu_observed, data)
    if isinstance(data, Passages) and not data.independent:
        raise InputError("these histograms share their walks, so error bars would not hold; pass the Sightings")
    structure = net.structure
    options = _Options(
        is_large(structure, data.steps) if matrix_free is None else bool(matrix_free),
        None if restarts is None else whole_number("restarts", restarts, least=0),
        whole_number("max_iterations", max_iterations),
        bool(error_bars),
    )
    b, m = len(known), len(structure.unknown)
    if options.large:
        limits.require_memory(
            "reconstruct", data.steps * (3 * b * b + 16 * structure.size) + 1600 * m, "Use fewer steps."
        )
    else:
        limits.require_memory("the Jacobian", 12 * m * m + 4 * data.steps * b * m, "Use matrix_free=True.")
    problem = net, known, data, require_prior(prior), require_start(net, start)
    if m and concrete(problem) and is_eager():
        estimate = _stepwise(problem, options, progress)
    elif m and progress is not None:
        raise InputError("progress cannot be shown under jit or vmap")
    else:
        estimate = _reconstruct(*problem, options)
    if concrete(estimate) and int(estimate.status) == Status.MISFIT:
        warnings.warn(estimate.message, MisfitWarning, stacklevel=2)
    return estimate


def _task(
    net: Network, known: Array, data: Passages | Sightings, prior: Prior, start: Array | None, large: bool
) -> Task:
    model = likelihood(net, known, data, column_width(net.structure, data.steps, large))
    seen, classes = log_ratios(net, known), symmetry_classes(net)
    guess = starts.from_degrees(net, before_data(prior, seen), classes)
    first, formula = guess if start is None else start, None if large else starts.formula_data(net, data)
    if model.is_exact and formula is not None and start is None:  # the formula then often gives the answer itself
        first, formula = starts.from_formula(net, known, formula, guess), None
    return Task(model, prior, seen, classes, first, formula, problem_status(net, known, data))


@jax.jit(static_argnums=5)
def _begin(net: Network, known: Array, data: Any, prior: Prior, start: Any, options: _Options) -> tuple[Task, Any]:
    task = _task(net, known, data, prior, start, options.large)
    return task, options.solver.begin(task, options.restarts)


@jax.jit(static_argnames="options")
def _advance(task: Task, state: Any, options: _Options) -> Any:
    return options.solver.advance(task, state, options.restarts, options.most)


@jax.jit(static_argnums=2)
def _finish(task: Task, state: Any, options: _Options) -> Estimate:
    return conclude(task, options.solver.finish(task, state, options.error_bars), options.error_bars)


@jax.jit(static_argnames="options")
def _relocate(task: Task, state: Any, options: _Options) -> Any:
    return options.solver.relocate(task, state)


_look_up = jax.jit(search.look_up)


def _stepwise(problem: tuple[Any, ...], options: _Options, progress: Callable[[int, float], None] | None) -> Estimate:
    """The rounds of ``_reconstruct`` one call at a time, so that restarts are compiled only if they are needed."""
    task, state = _begin(*problem, options)
    while not state.done:
        if state.restarting:
            state = _relocate(task, state, options)
        state = _advance(task, state, options)
        if progress is not None:
            progress(int(state.iterations), float(state.deviance))
    if not options.large and state.near_bound:
        state = _look_up(task, state)
    return _finish(task, state, options)


def _check_only(task: Task, error_bars: bool) -> Estimate:
    """With no unknown, what is left is to judge the fit."""
    none, zero, belief = jnp.zeros(0), jnp.array(0), before_data(task.prior, task.seen)
    misfit, one = misfit_at(task.model, none), jnp.ones(())
    found = Findings(none, none, none, none, jnp.zeros((0, 0)), none, one, belief, misfit, one, zero == 0, zero, zero)
    return conclude(task, found, error_bars)


@jax.jit(static_argnums=5)
def _reconstruct(net: Network, known: Array, data: Any, prior: Prior, start: Any, options: _Options) -> Estimate:
    def solve(*problem: Any) -> Estimate:
        if not len(net.structure.unknown):
            return _check_only(_task(*problem, True), options.error_bars)  # type: ignore[call-arg]
        task, state = _begin(*problem, options)

        def one_round(now: Any) -> Any:
            if options.restarts != 0:
                now = lax.cond(now.restarting, partial(_relocate, task, options=options), lambda same: same, now)
            return _advance(task, now, options)

        state = lax.while_loop(lambda now: ~now.done, one_round, state)
        if not options.large:
            state = lax.cond(state.near_bound, partial(_look_up, task), lambda same: same, state)
        return _finish(task, state, options)

    return looped_on_cpu(solve)(net, known, data, prior, start)
