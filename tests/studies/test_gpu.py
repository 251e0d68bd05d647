"""Reading optimised programs. ``.ci/run`` compiles the real ones with ``jaxbc benchmark --compile-only``."""

import math
import re
from collections import namedtuple

import jax
import networkx as nx
import numpy as np
import pytest

import jaxbc
from jaxbc.numerics import chunks, devices, linalg, memory, rules
from jaxbc.numerics.chunks import Batch
from jaxbc.numerics.parallel import Batched
from jaxbc.studies import rates
from tests.cases import noisy, programs_of, randomised

SimpleEstimate = namedtuple("SimpleEstimate", "mu resolved status")
PROGRAM = """
%scan (x: f32[]) -> f32[] {
  %a = f32[] fusion(%x), kind=kLoop, calls=%fused
}
%test (x: f32[]) -> pred[] {
  %b = pred[] fusion(%x), kind=kLoop, calls=%fused
}
%turn (x: f32[]) -> f32[] {
  %c = f32[] while(%x), condition=%test, body=%scan, backend_config={"known_trip_count":{"n":"5"}}
  %d = (f32[8,20,20]{1,2,0}, s32[8]) custom-call(%c), custom_call_target="cusolver_gesvdj_ffi"
}
ENTRY %main (x: f32[]) -> f32[] {
  %i = f32[] while(%x), condition=%test, body=%scan, backend_config={"known_trip_count":{"n":"7"}}
  %e = f32[] while(%x), condition=%test, body=%turn
  %f = (f32[8,55,20]{1,2,0}, s32[8]) custom-call(%e), custom_call_target="cusolver_gesvdj_ffi"
  %g = f32[8,9,9]{1,2,0} custom-call(%e), custom_call_target="cusolver_orgqr_ffi"
  %h = f32[] custom-call(%e), custom_call_target="xla_ffi_python_gpu_callback"
}
"""


def test_kernels_loops_and_slow_calls_are_counted():
    assert rates.count(PROGRAM) == (5, 12, 1, 7, 2, 1)


@pytest.mark.parametrize("shape", [(40, 6), (40, 40), (70, 35)])
def test_the_batched_qr_and_svd_hold_for_any_rank_and_for_equal_or_tiny_values(shape):
    rows, k = shape
    rng = np.random.default_rng(0)
    spectra = np.array([np.zeros(k), np.arange(k) < 3, np.ones(k), np.geomspace(1, 1e-18, k)])
    a = np.linalg.qr(rng.normal(size=shape))[0] * spectra[:, None] @ np.linalg.qr(rng.normal(size=(k, k)))[0]
    a = np.concatenate([a, [rng.normal(size=shape) * (np.arange(k) != 1)]])
    with devices.AS_GPU(True):
        basis, (left, values, right) = jax.jit(jax.vmap(lambda x: (linalg.span(x), linalg.factorise(x))))(a)
    for vectors in (basis, left, right):
        np.testing.assert_allclose(vectors.mT @ vectors - np.eye(k), 0, atol=1e-13)
    np.testing.assert_allclose([basis @ (basis.mT @ a), left * values[:, None] @ right.mT], [a] * 2, atol=1e-12)
    np.testing.assert_allclose(values[:-1], spectra, atol=1e-14)


@pytest.mark.parametrize("batch", [(0,), (5,), (3 * 10**6,), (2000, 1000), (3, 10**6)])
def test_no_call_hands_a_gpus_library_more_matrices_than_it_takes(batch):
    mapped = linalg.eigh
    for _ in batch:
        mapped = jax.vmap(mapped)
    traced = jax.jit(mapped).trace(jax.ShapeDtypeStruct((*batch, 9, 9), np.float32))
    calls = re.findall(
        r"@cusolver_syevd.* : \(tensor<([\dx]+)x9x9", traced.lower(lowering_platforms=("cuda",)).as_text()
    )
    sizes = [math.prod(map(int, shape.split("x"))) for shape in calls]
    assert min(math.prod(batch), rules.MOST_MATRICES / 2) <= max(sizes, default=0) <= rules.MOST_MATRICES
    assert traced.out_info[0].shape == (*batch, 9)


@pytest.mark.parametrize("tol", [None, 1e-13])
def test_direct_is_as_exact_on_the_path_of_a_gpu_with_many_hidden_vertices(tol):
    net, mu = randomised(jaxbc.Network.from_networkx(nx.random_regular_graph(6, 60, seed=0), range(24)))
    data = jaxbc.Passages.exact(jaxbc.first_passage(net, mu, 15))
    on_cpu = jaxbc.direct(net, mu[net.observed], data, tol)
    with devices.AS_GPU(True):
        on_gpu = jaxbc.direct(net, mu[net.observed], data, tol)
    assert on_cpu.resolved.all() and on_gpu.resolved.all()
    assert np.abs(on_gpu.mu / mu - 1).max() < 10 * np.abs(on_cpu.mu / mu - 1).max() < 1e-6


def test_the_memory_of_a_problem_does_not_shrink_as_the_batch_outgrows_a_chunk(monkeypatch):
    monkeypatch.setattr(devices, "UNKNOWN_MEMORY", 2**20)
    net, mu = randomised(jaxbc.Network.from_networkx(nx.cycle_graph(12), range(4)))
    arguments = net, mu[net.observed], noisy(net, mu, steps=15)
    few, many = (rates.profile(jaxbc.direct, arguments, size, jax.devices("cpu")[0]).megabytes for size in (2, 64))
    assert many == pytest.approx(few, rel=0.25)


def test_les_miserables_gets_thousands_of_lanes_on_a_card_of_80_gb():
    net, steps = rates.network("miserables")
    data = jaxbc.Passages.from_counts(np.zeros((steps, 23, 23)), 10**6)
    problems = Batch.of(0, jax.tree.map(lambda x: x[None], (net, np.ones(23), data)), {})
    with (
        devices.AS_GPU(True),
        devices.ROOM(devices.SHARE * rates.POOL * 80e9),
        devices.CHOSEN(tuple(jax.devices()[:1])),
    ):
        assert Batched(jaxbc.reconstruct).full_size(problems) >= 4096


def test_memory_is_that_of_the_values_that_live_at_once():
    def chain(x):
        for _ in range(20):
            x = jax.jit(lambda x: (x @ x).T)(x)
        return x

    def all_kept(x):
        return [x + k for k in range(20)]

    x = np.ones((100, 100))
    few, many = (memory.working_bytes(jax.make_jaxpr(f)(x).jaxpr) / x.nbytes for f in (chain, all_kept))
    assert few <= 3 and many == 21


def test_a_batch_grows_through_one_program_until_its_rate_levels_off(monkeypatch):
    device, sizes, timed = jax.devices()[0], [], rates.Trial._timed
    monkeypatch.setattr(chunks, "CPU_CHUNK_BYTES", 2**21)
    monkeypatch.setattr(devices, "chunk_bytes", lambda: 2**21)
    monkeypatch.setattr(rates, "DATA_SHARE", 10)
    trial = rates.Trial(rates.Case("grid", "direct", "float64"), rates.problems("grid", device), device, True, None)

    def levelling(self, size, seconds):
        sizes.append(size)
        return timed(self, size, seconds)._replace(per_minute=1e6 * min(size / sizes[0], 4.2))

    monkeypatch.setattr(rates.Trial, "_timed", levelling)
    trial.compile()
    assert trial.rate(60).draws == 8 * sizes[0] and sizes == [k * sizes[0] for k in (1, 2, 4, 8)]
    assert len(programs_of(trial._solve)) == 1


@pytest.mark.parametrize(("precision", "share"), [("float64", 0.2), ("float32", 0.4)])
def test_problems_agree_in_their_values_verdicts_and_status(precision, share):
    one = SimpleEstimate(np.ones((5, 2)), np.tile([True, False], (5, 1)), np.zeros(5))
    other = jax.tree.map(np.copy, one)
    other.mu[0, 0] = other.mu[1, 1] = 1.1
    other.mu[4, 0] = 1.001
    other.resolved[2, 1] = other.status[3] = 1
    assert rates.agreement(one, other, precision) == share
