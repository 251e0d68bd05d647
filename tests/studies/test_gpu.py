"""Reading optimised programs. ``.ci/run`` compiles the real ones with ``jaxbc benchmark --compile-only``."""

import jax
import numpy as np
import pytest

from jaxbc.numerics import devices, linalg
from jaxbc.studies import gpu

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
  %e = f32[] while(%x), condition=%test, body=%turn
  %f = (f32[8,55,20]{1,2,0}, s32[8]) custom-call(%e), custom_call_target="cusolver_gesvdj_ffi"
  %g = f32[8,9,9]{1,2,0} custom-call(%e), custom_call_target="cusolver_orgqr_ffi"
  %h = f32[] custom-call(%e), custom_call_target="xla_ffi_python_gpu_callback"
}
"""


def test_kernels_loops_and_slow_calls_are_counted():
    assert gpu.count(PROGRAM) == (3, 12, 1, 2, 1)


@pytest.mark.parametrize("rank", [0, 3, 6])
def test_the_batched_qr_and_svd_hold_for_any_rank(rank):
    rng = np.random.default_rng(rank)
    a = rng.normal(size=(40, rank)) @ rng.normal(size=(rank, 6)) * [1, 0, 1, 1, 1, 1]
    with devices.AS_GPU(True):
        basis, (left, values, right) = jax.jit(lambda x: (linalg.span(x), linalg.factorise(x)))(a)
    np.testing.assert_allclose([basis.T @ basis, left.T @ left], [np.eye(6)] * 2, atol=1e-12)
    np.testing.assert_allclose([basis @ (basis.T @ a), left * values @ right.T], [a] * 2, atol=1e-12)
