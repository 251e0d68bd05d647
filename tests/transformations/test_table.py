"""Each entry in the manual's table of transformations."""

import re
from pathlib import Path

import pytest

from tests.transformations.calls import CALLS, kind_of
from tests.transformations.layers import DATA, MU, WEIGHTS, Layer, assert_as_loops, assert_outermost, assert_shapes

PAGE = (Path(__file__).parents[2] / "docs/api.md").read_text("utf-8")
ROWS = [[re.findall(r"`(\w+)`", cell) for cell in row] for row in re.findall(r"^\| (`.*) \| (.*) \|$", PAGE, re.M)]
(MAPS, MAPPED), (DERIVATIVES, DIFFERENTIATED) = ROWS
FITS = pytest.mark.usefixtures("fits_that_go_on_to_the_minimum")


def call_of(function):
    return next(name for name in CALLS if name.endswith(f": {function}"))


def layers_of(transformation):
    if transformation == "hessian":
        return [Layer("grad", (WEIGHTS, MU)), Layer("jacfwd", (WEIGHTS, MU))]
    return [Layer(transformation, (WEIGHTS, MU) if transformation in DERIVATIVES else (MU, DATA))]


@pytest.mark.parametrize(
    ("function", "transformation"), [(function, name) for names, row in ROWS for function in row for name in names]
)
def test_an_entry_has_the_shapes_of_a_loop(function, transformation):
    assert_shapes(call_of(function), layers_of(transformation))


@pytest.mark.slow
@pytest.mark.parametrize("function", MAPPED)
def test_all_the_maps_at_once_give_the_values_of_a_loop(function):
    assert_as_loops(call_of(function), [layer for name in MAPS for layer in layers_of(name)])


@FITS
@pytest.mark.slow
@pytest.mark.parametrize("function", [name for name in DIFFERENTIATED if kind_of(call_of(name)) != "keys"])
def test_the_gradient_of_a_batch_and_the_hessian_match_differences(function):
    """Random draws jump, so they have no differences."""
    assert_outermost(call_of(function), layers_of("vmap") + layers_of("grad"))
    assert_outermost(call_of(function), layers_of("hessian"))
