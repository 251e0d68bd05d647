"""A property: any public call, under any stack of transformations, does what loops and differences do.

Each case is drawn from its own seed, and is a test of its own. Hypothesis would spend the few examples that there is
time for on near copies of each other.
"""

import numpy as np
import pytest

from tests.transformations.calls import CALLS, kind_of
from tests.transformations.layers import DATA, MU, WEIGHTS, Layer, assert_outermost, assert_shapes

TRANSFORMATIONS = "jit", "vmap", "batch", "grad", "jvp", "checkpoint", "scan", "shard_map"


def drawn_layers(name, rng):
    """Two or three layers, innermost first, each with the arguments that it maps over or differentiates in."""
    layers = []
    for _ in range(rng.choice([2, 3], p=[0.2, 0.8])):
        has_mesh = any(layer.name == "shard_map" for layer in layers)
        layer = Layer(str(rng.choice(TRANSFORMATIONS[: -1 if has_mesh else None])))
        if layer.differentiates and name.startswith("keys: simulate_"):  # paths refuse that
            layer = Layer("jit")
        open_to = [WEIGHTS, MU] if layer.differentiates and kind_of(name) != "passages" else [WEIGHTS, MU, DATA]
        chosen = rng.choice(open_to, rng.integers(len(open_to)) + 1, replace=False)
        if layer.differentiates or layer.members:
            layer = Layer(layer.name, tuple(sorted(chosen.tolist())))
        layers.append(layer)
    return layers


def case(name, seed):
    return name, drawn_layers(name, np.random.default_rng([seed, *name.encode()]))


def order(layers):
    return sum(layer.differentiates for layer in layers)


def is_dear(name, layers):
    """Each derivative of a likelihood fit makes its program several times as long."""
    return order(layers) > (1 if "reconstruct" in name else 2)


def as_tests(cases, marks=()):
    return [pytest.param(name, layers, id=f"{name} {layers}", marks=marks) for name, layers in cases]


QUICK = [case(name, 0) for name in CALLS if "reconstruct" not in name]
WIDE = [case(name, 1) for name in CALLS]
SAMPLE = [
    (name, layers)
    for name, layers in (case(name, 2) for name in CALLS)
    if not is_dear(name, layers) and not (kind_of(name) == "keys" and order(layers))  # random draws jump
][::3]


@pytest.mark.parametrize(("name", "layers"), as_tests(QUICK) + as_tests(WIDE, pytest.mark.slow))
def test_every_result_has_the_shape_and_type_of_a_loop(name, layers):
    assert_shapes(name, layers)


@pytest.mark.slow
@pytest.mark.timeout(900)  # a gradient of both fits of a log, under two maps, compiles for five minutes
@pytest.mark.usefixtures("fits_that_go_on_to_the_minimum")
@pytest.mark.parametrize(("name", "layers"), as_tests(SAMPLE))
def test_the_values_are_those_of_a_loop_or_of_differences(name, layers):
    assert_outermost(name, layers)
