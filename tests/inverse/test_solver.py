"""The damping of a local fit, on an objective of one unknown."""

import jax.numpy as jnp
import pytest

from jaxbc.inverse.stages import descent
from jaxbc.inverse.stages.descent import Dense, Proposal
from jaxbc.inverse.stages.problem import Hyperparameters, Objective
from jaxbc.inverse.unknowns import Point

DAMPING = 8.0


def damping_after(predicted_reduction, new_loss):
    """One step from a loss of 200, where the objective is 100."""
    zero = jnp.zeros(1)
    objective = Objective(zero, zero + 1, zero - jnp.inf, Hyperparameters(None, None, plausible_loss=1000.0))
    curvature = Dense(jnp.eye(1))
    proposal = Proposal(zero, predicted_reduction, remaining=predicted_reduction, halving=1e6)
    state = descent.State(Point(zero, 200.0, zero + 1), curvature, proposal, DAMPING)
    return state.step(objective, Point(zero, new_loss, zero + 1), curvature).damping


@pytest.mark.parametrize("predicted_reduction", [95.0, 1e8])
def test_a_step_that_gains_nearly_all_is_good_whatever_was_predicted(predicted_reduction):
    assert damping_after(predicted_reduction, new_loss=20.0) < DAMPING


@pytest.mark.parametrize("predicted_reduction", [95.0, 1e8])
def test_a_step_that_gains_little_of_it_is_poor(predicted_reduction):
    assert damping_after(predicted_reduction, new_loss=190.0) == 1e6
