"""JAX's transformations as layers that can be stacked, each beside its plain meaning: a loop, or a difference."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxbc
from jaxbc.numerics.sharding import _marked, _varying
from tests.cases import DEVICES
from tests.transformations.calls import CALLS, MEMBERS, kind_of, members

WEIGHTS, MU, DATA = range(3)
MESH = jax.make_mesh((DEVICES,), ("members",), (jax.sharding.AxisType.Auto,))
STEP = 1e-5
DIAGNOSTICS = "condition", "p_value", "pair_misfit", "tolerances", "connecting_values", "controls"
"""These have no derivative, or none where values repeat, as zero does."""


def _pattern(shape):
    """Fixed numbers with no order, so that an entry in the wrong place shows."""
    return np.random.default_rng(0).uniform(0.5, 1.5, shape)


def smooth_parts(result):
    parts = jax.tree.leaves_with_path(result)
    floats = [(jax.tree_util.keystr(path), x) for path, x in parts if jnp.issubdtype(x.dtype, jnp.floating)]
    return [x for path, x in floats if not path.endswith(DIAGNOSTICS)]


def loss(result):
    return sum((jnp.sum(jnp.arcsinh(x) * _pattern(x.shape)) for x in smooth_parts(result)), jnp.zeros(()))


def _direction(argument):
    """It depends on the shape alone. Of histograms, the counts that are never zero move."""
    if isinstance(argument, jaxbc.Passages):
        least = np.asarray(members("passages")[DATA].counts).min(0)
        return jaxbc.Passages(least * _direction(argument.counts), jnp.zeros_like(argument.walks))
    return jnp.zeros_like(argument) + _pattern(argument.shape) - 1  # which varies over the devices as the argument does


def _with(args, chosen, new):
    return [new[chosen.index(k)] if k in chosen else x for k, x in enumerate(args)]


@dataclass(frozen=True)
class Layer:
    """``chosen`` are the arguments that it maps over, or differentiates in."""

    name: str
    chosen: tuple[int, ...] = ()

    @property
    def members(self):
        return {"vmap": 3, "batch": 3, "scan": 2, "shard_map": DEVICES}.get(self.name, 0)

    @property
    def differentiates(self):
        return self.name in ("grad", "jvp", "jacfwd")

    def __repr__(self):
        return f"{self.name}({', '.join(('weights', 'mu', 'data')[k] for k in self.chosen)})"

    def transformed(self, function, *args):
        """The layer, by JAX. A gradient is given as its product with a direction."""
        own = [args[k] for k in self.chosen]

        def inner(*own):
            return function(*_with(args, self.chosen, own))

        def on_share(*blocks):
            return jax.tree.map(lambda x: x[None], inner(*jax.tree.map(lambda x: x[0], blocks)))

        match self.name:
            case "jit" | "checkpoint":
                return getattr(jax, self.name)(lambda *args: function(*args))(*args)
            case "vmap":
                return jax.vmap(inner, -1)(*jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), own))
            case "batch":
                return jaxbc.batch(inner)(*own)
            case "scan":
                return lax.scan(lambda _, row: (None, inner(*row)), None, own)[1]
            case "shard_map":
                return jax.shard_map(on_share, mesh=MESH, in_specs=jax.P("members"), out_specs=jax.P("members"))(*own)
            case "jvp":
                return jax.jvp(lambda *own: smooth_parts(inner(*own)), own, [_direction(x) for x in own])[1]
        own = jax.tree.map(partial(_marked, axes=_varying(args)), own)  # or shard_map would sum it over the devices
        gradient = getattr(jax, self.name)(lambda own: loss(inner(*own)))(own)
        return sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, [_direction(x) for x in own])))

    def plain(self, function, *args):
        """The layer, by calls of the function alone."""
        own = [args[k] for k in self.chosen]
        if self.members:
            rows = (jax.tree.map(lambda x, k=k: x[k], own) for k in range(self.members))
            results = [function(*_with(args, self.chosen, row)) for row in rows]
            return jax.tree.map(lambda *parts: jnp.stack(parts), *results)
        if not self.differentiates:
            return function(*args)

        def moved(step):
            there = jax.tree.map(lambda x, along: x + step * along, own, [_direction(x) for x in own])
            return (smooth_parts if self.name == "jvp" else loss)(function(*_with(args, self.chosen, there)))

        return jax.tree.map(lambda up, down: (up - down) / (2 * STEP), moved(STEP), moved(-STEP))

    def shapes(self, inner):
        """Those of its result, from those of the function's."""
        if self.members:
            return jax.tree.map(lambda x: jax.ShapeDtypeStruct((self.members, *x.shape), x.dtype), inner)
        if self.differentiates:
            return smooth_parts(inner) if self.name == "jvp" else jax.ShapeDtypeStruct((), float)
        return inner


def stacked(name, layers):
    """The call under these layers, innermost first, and its arguments."""
    function = CALLS[name]
    numbers = [np.array(0)] * 3
    for depth, layer in enumerate(layers):
        function = partial(layer.transformed, function)
        for k in layer.chosen if layer.members else ():
            numbers[k] = np.stack([numbers[k] + row * (depth + 1) for row in range(layer.members)]) % MEMBERS
    pools = zip(members(kind_of(name)), numbers, strict=True)
    return function, [jax.tree.map(lambda x, rows=rows: x[rows], pool) for pool, rows in pools]


def described(tree):
    return [(jax.tree_util.keystr(path), x.shape, x.dtype) for path, x in jax.tree.leaves_with_path(tree)]


def assert_shapes(name, layers):
    function, args = stacked(name, [])
    expected = jax.eval_shape(function, *args)
    for layer in layers:
        expected = layer.shapes(expected)
    function, args = stacked(name, layers)
    assert described(jax.eval_shape(function, *args)) == described(expected)


def assert_close(found, expected, rtol):
    """Each array is compared on its own scale, and a derivative that is zero on that of rounding."""
    assert described(found) == described(expected)
    for (path, one), other in zip(jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True):
        name = jax.tree_util.keystr(path)
        if not name.endswith(DIAGNOSTICS):
            one, other = np.asarray(one, float), np.asarray(other, float)
            limit = rtol * (np.abs(other).max() + 0.01)
            np.testing.assert_allclose(one, other, rtol=0, atol=limit, equal_nan=False, err_msg=name)


def assert_outermost(name, layers, rtol=1e-3):
    """The last layer does what its plain meaning does, to the call under the others."""
    function, args = stacked(name, layers)
    inner = jax.jit(stacked(name, layers[:-1])[0])
    found = function(*args) if layers[-1].name == "batch" else jax.jit(function)(*args)  # under jit it would be vmap
    assert_close(found, layers[-1].plain(inner, *args), rtol)


def assert_as_loops(name, layers):
    """All the layers together do what their plain meanings do."""
    function, args = stacked(name, layers)
    plain = jax.jit(CALLS[name])
    for layer in layers:
        plain = partial(layer.plain, plain)
    assert_close(jax.jit(function)(*args), plain(*args), 1e-6)
