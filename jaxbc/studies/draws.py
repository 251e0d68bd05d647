"""One chunk of a sweep: random problems and their solutions, spread over all devices."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Float, Shaped

from jaxbc.forward.passage import draw_counts, first_passage
from jaxbc.inverse.control.direct import direct
from jaxbc.inverse.fit.reconstruct import reconstruct
from jaxbc.inverse.least_squares import least_squares
from jaxbc.inverse.outcome import tolerance
from jaxbc.model.network import Network
from jaxbc.model.passages import Passages
from jaxbc.studies import methods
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
        else draw_counts(jax.random.fold_in(jax.random.fold_in(data_key, steps), salt), r, walks)
    )
    if plan.weight_error:
        errors = plan.weight_error * jax.random.normal(jax.random.fold_in(weight_key, 1), weights.shape)
        net = net.with_weights(net.weights * jnp.exp(errors))
    return Case(net, mu, data, frne(data.frequencies, r))


def _score(method: str, case: Case) -> dict[str, Array]:
    net, known = case.net, case.mu[case.net.observed]
    (name, options), unknown = methods.resolve(method), net.structure.unknown  # type: ignore[misc]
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
    """Compiled programs for chunks of ``size`` draws. Every process must make the same calls."""

    def __init__(self, plan: Plan, size: int) -> None:
        self.plan, self.mesh = plan, Mesh(np.array(jax.devices()), ("draws",))
        self.size = -(-size // self.mesh.size) * self.mesh.size
        self.split, self.whole = (NamedSharding(self.mesh, spec) for spec in (PartitionSpec("draws"), PartitionSpec()))
        self._programs: dict[tuple[Any, ...], Any] = {}

    def _place(self, rows: Shaped[np.ndarray, "size ..."]) -> Array:
        return jax.make_array_from_callback(rows.shape, self.split, rows.__getitem__)

    def _call(self, name: tuple[Any, ...], function: Any, out: NamedSharding, *args: Any) -> tuple[Any, list[float]]:
        """The result, and the seconds spent compiling and running."""
        began = time.perf_counter()
        if name not in self._programs:
            spec = self.split.spec
            sharded = jax.shard_map(jax.vmap(function), mesh=self.mesh, in_specs=spec, out_specs=spec, check_vma=False)
            self._programs[name] = jax.jit(sharded, out_shardings=out).lower(*args).compile()
        compiled = time.perf_counter()
        try:
            result = jax.block_until_ready(self._programs[name](*args))
        except ValueError as error:  # how JAX reports a lost process, if it is noticed as the program starts
            raise jax.errors.JaxRuntimeError(str(error)) from error
        return result, [compiled - began, time.perf_counter() - compiled]

    def from_leader(self, *numbers: int) -> list[int]:
        """What process 0 passed, on every process."""
        if jax.process_count() == 1:
            return list(numbers)
        rows = self._place(np.tile(np.array(numbers, np.int32), (self.mesh.size, 1)))
        return np.asarray(self._call(("share", len(numbers)), lambda row: row, self.whole, rows)[0])[0].tolist()

    def run(self, first: int, stop: int) -> dict[str, np.ndarray]:
        """Columns of shape (draws, walks, steps, methods), and ``seconds`` to compile and run each combination."""
        plan, real = self.plan, jax.dtypes.canonicalize_dtype(float)
        index = np.minimum(np.arange(first, first + self.size), stop - 1)
        given = plan.weights, np.ones((1, plan.net.structure.size)) if plan.mu is None else plan.mu
        inputs = [self._place(index.astype(np.uint32)), *(self._place(x[index % len(x)].astype(real)) for x in given)]
        results, seconds = [], []
        for walks in plan.walks:
            exact = walks == np.inf
            salt = 0 if exact else int(walks) % (2**32 - 5)
            amount = self._place(np.full(self.size, walks, real)), self._place(np.full(self.size, salt, np.uint32))
            for steps in plan.steps:
                cases, _ = self._call(
                    ("draw", steps, exact), partial(_draw, plan, steps, exact), self.split, *inputs, *amount
                )
                for method in plan.methods:
                    result, spent = self._call((method, steps, exact), partial(_score, method), self.whole, cases)
                    results.append({name: np.asarray(values)[: stop - first] for name, values in result.items()})
                    seconds.append([spent[0], spent[1] * (stop - first) / self.size])  # padding is no draw
        shape = len(plan.walks), len(plan.steps), len(plan.methods)
        columns = {name: np.stack([result[name] for result in results], 1).reshape(-1, *shape) for name in results[0]}
        return {**columns, "seconds": np.reshape(seconds, (*shape, 2))}
