"""One chunk of a sweep: random problems and their solutions."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Shaped

from jaxbc.forward.multinomial import draw_counts
from jaxbc.forward.passage import first_passage
from jaxbc.inverse.baseline.least_squares import least_squares
from jaxbc.inverse.control.direct import direct
from jaxbc.inverse.fit.reconstruct import reconstruct
from jaxbc.inverse.verdicts import tolerance
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.numerics.parallel import Batched
from jaxbc.studies import methods, processes
from jaxbc.studies.metrics import frne, l2rne, no_data_guess

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "direct": direct,
    "least_squares": least_squares,
    "reconstruct": reconstruct,
}


@dataclass(frozen=True, eq=False)
class Plan:
    """What to draw. Each draw's weights are its given ones times uniform factors, and so for mu or else the degree."""

    net: Network
    draws: int
    seed: int
    weights: Shaped[np.ndarray, "#draws edges"]
    weight_range: tuple[float, float]
    mu: Shaped[np.ndarray, "#draws n"] | None
    ratio_range: tuple[float, float]
    walks: tuple[float, ...]
    steps: tuple[int, ...]
    methods: tuple[str, ...]
    weight_error: float
    """The spread of the logs of the errors in the weights that the methods are given."""
    sampler: str


class Case(NamedTuple):
    """One problem, as the methods are given it, and its truth."""

    net: Network
    mu: Float[Array, "n"]
    data: Passages
    frne: Float[Array, ""]


def _draw(
    plan: Plan, steps: int, exact: bool, index: Array, weights: Array, mu: Array, walks: Array, salt: Array
) -> Case:
    weight_key, mu_key, data_key = jax.random.split(jax.random.fold_in(jax.random.key(plan.seed), index), 3)
    net = plan.net.with_weights(weights * jax.random.uniform(weight_key, weights.shape, float, *plan.weight_range))
    if plan.mu is None:
        mu = jnp.where(net.degree > 0, net.degree, 1) * jax.random.uniform(mu_key, mu.shape, float, *plan.ratio_range)
    r = first_passage(net, mu, steps)
    data = (
        Passages.exact(r)
        if exact
        else draw_counts(jax.random.fold_in(jax.random.fold_in(data_key, steps), salt), r, walks, plan.sampler)
    )
    if plan.weight_error:
        errors = plan.weight_error * jax.random.normal(jax.random.fold_in(weight_key, 1), weights.shape)
        net = net.with_weights(net.weights * jnp.exp(errors))
    return Case(net, mu, data, frne(data.frequencies, r))


def _score(method: str, case: Case) -> dict[str, Array]:
    net = case.net
    known = case.mu[case.net.observed]
    name, options = methods.resolve(method)  # type: ignore[misc]
    unknown = net.structure.unknown
    feasible = jnp.maximum(known, net.degree[net.observed])  # or weights that are too high would give no estimate
    estimate = FUNCTIONS[name](net, known if "weight_spread" in options else feasible, case.data, **options)
    low, high = (jnp.nan, jnp.nan) if estimate.stderr is None else estimate.interval()
    covered = jnp.where(jnp.isnan(low + estimate.mu), jnp.nan, (low <= case.mu) & (case.mu <= high))
    wrong = estimate.resolved & (jnp.abs(estimate.mu / case.mu - 1) > tolerance(case.data.is_exact))
    return {
        "error": l2rne(estimate.mu, case.mu, unknown),
        "status": estimate.status,
        "condition": estimate.condition,
        "resolved": estimate.resolved[unknown].astype(float).mean(),
        "guess_error": l2rne(no_data_guess(net, feasible), case.mu, unknown),
        "frne": case.frne,
        "coverage": covered[unknown].mean(),
        "wrong": wrong[unknown].sum() / estimate.resolved[unknown].sum(dtype=float),
    }


class Runner:
    """Compiled programs for chunks of ``size`` draws. Processes take equal shares, and all make the same calls."""

    def __init__(self, plan: Plan, size: int) -> None:
        self.plan = plan
        self.share = -(-size // jax.process_count())
        self.size = self.share * jax.process_count()
        self._batched: dict[tuple[Any, ...], Batched] = {}

    def _call(self, name: tuple[Any, ...], function: Any, *args: Any) -> tuple[Any, np.ndarray]:
        """The result, and the seconds spent compiling and running."""
        if name not in self._batched:
            self._batched[name] = Batched(function)
        batched = self._batched[name]
        began = time.perf_counter()
        compiled_before = batched.compile_seconds
        result = batched(*args)
        compiling = batched.compile_seconds - compiled_before
        return result, np.array([compiling, time.perf_counter() - began - compiling])

    def run(self, first: int, stop: int) -> dict[str, np.ndarray]:
        """Columns of shape (draws, walks, steps, methods), and ``seconds`` to compile and run each combination."""
        plan = self.plan
        index = np.minimum(first + jax.process_index() * self.share + np.arange(self.share), stop - 1)
        mu = np.ones((1, plan.net.structure.size)) if plan.mu is None else plan.mu
        given = index.astype(np.uint32), plan.weights[index % len(plan.weights)], mu[index % len(mu)]
        results = []
        seconds = []
        for walks, steps in product(plan.walks, plan.steps):
            is_exact = walks == np.inf
            salt = 0 if is_exact else int(walks) % (2**32 - 5)  # the greatest prime that a key can fold in
            amount = np.full(self.share, walks, float), np.full(self.share, salt, np.uint32)
            cases, _ = self._call(("draw", steps, is_exact), partial(_draw, plan, steps, is_exact), *given, *amount)
            for method in plan.methods:
                result, spent = self._call((method,), partial(_score, method), cases)
                results.append(processes.gathered(result))
                seconds.append(spent * [1, (stop - first) / self.size])  # padding is no draw
        shape = len(plan.walks), len(plan.steps), len(plan.methods)
        columns = {name: np.stack([result[name] for result in results], -1) for name in results[0]}
        columns = {name: values.reshape(-1, *shape)[: stop - first] for name, values in columns.items()}
        return {**columns, "seconds": np.reshape(seconds, (*shape, 2))}
