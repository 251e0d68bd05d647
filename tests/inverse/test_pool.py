"""The path that a GPU takes, run on a CPU."""

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbc
from jaxbc.numerics import devices, memory, programs
from jaxbc.numerics.programs import Stage, work_through
from tests.cases import noisy_batch, randomised


def collatz(start, cost):
    """Two stages, for very different numbers of steps, that close over a value."""
    stages = [
        Stage(lambda now: (now[0] % 2 == 0) & (now[0] > 1), lambda now: (now[0] // 2, now[1] + cost)),
        Stage(lambda now: (now[0] % 2 == 1) & (now[0] > 1), lambda now: (3 * now[0] + 1, now[1] + 1000)),
    ]
    return work_through(stages, (start, 0 * start))[1]


NESTED = jax.jit(jax.vmap(jax.vmap(collatz, (0, None))))


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_batches_of_batches_end_as_each_does_alone(seed):
    starts, costs = np.random.default_rng(seed).integers(1, 200, (3, 50)), np.array([1, 2, 3])
    expected = [[collatz(start, cost) for start in row] for row, cost in zip(starts, costs, strict=True)]
    np.testing.assert_array_equal(NESTED(starts, costs), expected)


def lanes_of_passes(needed):
    """For problems that need so many steps."""
    lanes = []

    @jax.custom_batching.custom_vmap
    def counted(left):
        return left - 1

    @counted.def_vmap
    def _(size, batched, left):
        jax.debug.callback(lambda _: lanes.append(size), left)
        return left - 1, True

    assert not jax.vmap(lambda left: work_through([Stage(lambda now: now > 0, counted)], left))(needed).any()
    jax.effects_barrier()
    return sorted(lanes, reverse=True)


def test_a_pass_takes_every_problem_that_waits():
    assert lanes_of_passes(np.arange(256) % 17) == [256] * 16


def test_stragglers_do_not_keep_a_full_device_busy(monkeypatch):
    monkeypatch.setattr(programs, "FULL", 256)
    assert lanes_of_passes(np.append(np.full(240, 5), np.arange(185, 201))) == [256] * 5 + [16] * 195


def test_narrow_passes_end_each_problem_as_it_ends_alone(monkeypatch):
    monkeypatch.setattr(programs, "FULL", 0)
    starts = np.arange(1, 100)
    np.testing.assert_array_equal(jax.vmap(collatz, (0, None))(starts, 1), [collatz(start, 1) for start in starts])


@pytest.mark.slow
@pytest.mark.parametrize("method", [jaxbc.direct, jaxbc.reconstruct, jaxbc.least_squares])
def test_the_gpu_path_gives_the_numbers_of_the_cpu(method, monkeypatch):
    """Two lookalikes and few walks, so that fits restart; a bad member; and memory for only a part of the batch."""
    net = jaxbc.Network.from_edges([(0, 1), (0, 2), (1, 2), (2, 3), (2, 4)], observed=[0, 1])
    nets, mu = randomised(net, draws=(7,))
    data, known = noisy_batch(nets, mu, 10**4, steps=7), mu[:, :2].copy()
    known[3, 0] = np.nan
    good = [0, 1, 2, 4, 5, 6]
    alone = [method(*jax.tree.map(lambda x, k=k: np.asarray(x)[k], (nets, known, data))) for k in good]
    monkeypatch.setattr(memory, "working_bytes", lambda _: devices.chunk_bytes() / 4)
    with devices.AS_GPU(True):
        batch = jax.vmap(method)(nets, known, data)
    assert batch.status[3] == jaxbc.Status.BAD_MU
    for name in ("mu", "status", "resolved", *["stderr", "iterations"] * (method is jaxbc.reconstruct)):
        np.testing.assert_allclose(np.asarray(getattr(batch, name))[good], [getattr(x, name) for x in alone], rtol=1e-4)
