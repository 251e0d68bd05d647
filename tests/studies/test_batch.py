import gc
import os
import re
import signal
import threading
import weakref
from contextlib import nullcontext
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg  # noqa: F401
import threadpoolctl

import jaxbc
from jaxbc.numerics import chunks, devices, memory
from tests.cases import grid, noisy_batch, programs_of, randomised, two_devices


def noisy_sum(key, x, shared):
    return {"sum": jnp.sum(x * shared) + jax.random.normal(key), "key": jax.random.fold_in(key, 1)}


@pytest.mark.parametrize("as_gpu", [False, True])
@pytest.mark.parametrize("size", [0, 1, 7, 1001])
def test_any_size_gives_what_vmap_gives_from_one_program(size, as_gpu, monkeypatch):
    """As a GPU, the two CPU devices share each chunk, and the memory holds only a part of the batch."""
    monkeypatch.setattr(devices, "chunk_bytes", lambda: 2**15)
    arguments = jax.random.split(jax.random.key(0), size), np.random.default_rng(0).normal(size=(3, size)), np.ones(3)
    expected = jax.vmap(noisy_sum, (0, 1, None))(*arguments)
    batched = jaxbc.batch(noisy_sum, in_axes=(0, 1, None))
    with devices.AS_GPU(as_gpu):
        for _ in range(2):
            found = batched(*arguments)
    np.testing.assert_allclose(found["sum"], expected["sum"], rtol=1e-12)
    assert (found["key"] == expected["key"]).all()
    assert len(programs_of(batched)) == (size > 0)


@pytest.mark.parametrize("misjudged", [1 / 50, 1, 50])
def test_the_compiler_has_the_last_word_on_the_chunks_of_a_gpu(misjudged, monkeypatch):
    estimate = memory.working_bytes
    monkeypatch.setattr(memory, "working_bytes", lambda jaxpr: int(misjudged * estimate(jaxpr)))
    monkeypatch.setattr(devices, "chunk_bytes", lambda: 2**20)
    batched, x = jaxbc.batch(lambda x: jnp.sort(jnp.outer(x, x), None)[-1]), np.ones((5000, 30))
    with devices.AS_GPU(True):
        np.testing.assert_array_equal(batched(x), 1)
    (program,) = programs_of(batched)
    assert 0.45 < memory.compiled_bytes(program.compiled) / devices.chunk_bytes() < 1 / devices.SHARE


@pytest.mark.parametrize("most", [0, 40])
def test_a_gpu_that_runs_out_of_memory_gets_smaller_chunks(most, monkeypatch):
    finish, refused = chunks._finished, []

    def limited(compiled, given, is_x64):
        if len(given[0]) > most:
            refused.append(len(given[0]))
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return finish(compiled, given, is_x64)

    monkeypatch.setattr(chunks, "_finished", limited)
    square, x = jaxbc.batch(jnp.square), np.arange(512.0)
    with devices.AS_GPU(True), nullcontext() if most else pytest.raises(jax.errors.JaxRuntimeError):
        np.testing.assert_array_equal(square(x), x**2)
        assert set(refused) == {512, 128}
        refused.clear()
        np.testing.assert_array_equal(square(x), x**2)
        assert not refused


def test_so_does_one_that_runs_out_while_its_kernels_are_tuned(monkeypatch):
    compile_it = jax.stages.Lowered.compile

    def limited(lowered, *options):
        if any(x.size > 40 for x in jax.tree.leaves(lowered.out_info)):
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Failed to get configs")
        return compile_it(lowered, *options)

    monkeypatch.setattr(jax.stages.Lowered, "compile", limited)
    square, x = jaxbc.batch(jnp.square), np.arange(512.0)
    with devices.AS_GPU(True):
        np.testing.assert_array_equal(square(x), x**2)
    assert [program.width for program in programs_of(square)] == [32]


def test_an_argument_that_all_problems_share_does_not_shrink_the_chunks(on_cpu):
    batched = jaxbc.batch(lambda row, table: table[row], in_axes=(0, None))
    np.testing.assert_array_equal(batched(np.arange(10**4), np.arange(2.0**21)), np.arange(10**4))
    assert [program.width > 400 for program in programs_of(batched)] == [True]


def test_a_function_is_compiled_without_the_quick_options_that_miscompile_this_one():
    is_busy = jaxbc.batch(lambda phase, done: (phase == 1) | (phase == 2) | (phase == 0) | (phase == 3) & ~done)
    assert is_busy(np.int32([2, 3, 3]), np.array([True, False, True])).tolist() == [True, True, False]


def test_its_programs_go_with_it():
    table = np.arange(5.0)
    batched = jaxbc.batch(lambda row, table=table: jnp.asarray(table)[row])
    batched(np.arange(5))
    held = weakref.ref(table)
    del batched, table
    gc.collect()
    assert held() is None


def test_estimates_keywords_and_progress(capsys):
    nets, mu = randomised(grid(), draws=(9,))
    data = noisy_batch(nets, mu)
    found = jaxbc.batch(jaxbc.direct, progress=True)(nets, mu[:, :3], data=data)
    np.testing.assert_allclose(found.mu, jax.vmap(jaxbc.direct)(nets, mu[:, :3], data).mu, rtol=1e-8)
    assert found.method == "direct" and "9/9" in capsys.readouterr().err


def test_it_follows_the_precision_of_its_caller_and_can_be_differentiated():
    square = jaxbc.batch(jnp.square)
    assert square(np.ones(5)).dtype == np.float64
    with jax.enable_x64(False):
        assert square(np.ones(5)).dtype == np.float32
    np.testing.assert_allclose(jax.grad(lambda x: square(x).sum())(np.arange(3.0)), [0, 2, 4])


@pytest.mark.parametrize(("arguments", "cause"), [((np.ones(3), np.ones(4)), "sizes"), ((np.ones(3), 2.0), "None")])
def test_arguments_that_make_no_batch_are_refused(arguments, cause):
    with pytest.raises(jaxbc.InputError, match=cause):
        jaxbc.batch(jnp.add)(*arguments)


def test_an_interrupt_drops_the_waiting_chunks_and_leaves_no_thread(monkeypatch, on_cpu):
    finish, calls = chunks._finished, []

    def interrupting(*args):
        calls.append(1)
        if len(calls) == 3:
            os.kill(os.getpid(), signal.SIGINT)
        return finish(*args)

    monkeypatch.setattr(chunks, "_finished", interrupting)
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread receives signals")
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with it ignored
    before = threading.active_count()
    with pytest.raises(KeyboardInterrupt):
        jaxbc.batch(jnp.sin)(np.zeros(10**5))
    assert len(calls) < 10 and threading.active_count() <= before + 1  # tqdm keeps one


def test_blas_keeps_to_one_thread_while_chunks_run_side_by_side(monkeypatch, on_cpu):
    def blas_threads():
        return {x["num_threads"] for x in chunks._libraries().select(user_api="blas").info()}

    finish, seen = chunks._finished, set()
    monkeypatch.setattr(chunks, "_finished", lambda *args: seen.update(blas_threads()) or finish(*args))
    with threadpoolctl.threadpool_limits(2):
        jaxbc.batch(jnp.sin)(np.zeros(4))
        assert (seen, blas_threads()) == ({1}, {2})


def test_batches_that_overlap_give_blas_its_threads_back(monkeypatch, on_cpu):
    monkeypatch.setattr(chunks, "threads", lambda: 2)
    blas = chunks._libraries().select(user_api="blas")
    with threadpoolctl.threadpool_limits(2):
        first, second = chunks._own_cores(2), chunks._own_cores(2)
        first.__enter__()
        second.__enter__()
        first.__exit__(None, None, None)
        assert {x["num_threads"] for x in blas.info()} == {1}
        second.__exit__(None, None, None)
        assert {x["num_threads"] for x in blas.info()} == {2}


def test_python_numbers_stay_weak_as_under_jit():
    def scale(x, factor, shift):
        return x * factor + shift, factor

    arguments = np.ones(5, np.float32), 2.0, 1
    found = jaxbc.batch(scale, in_axes=(0, None, None))(*arguments)
    expected = jax.jit(jax.vmap(scale, (0, None, None)))(*arguments)
    assert list(map(jax.typeof, found)) == list(map(jax.typeof, expected))


@pytest.mark.parametrize(("mode", "cause"), [(jax.debug_nans, -1.0), (jax.debug_infs, 0.0)])
def test_the_checking_contexts_of_the_caller_hold(mode, cause):
    log = jaxbc.batch(jnp.log)
    values = np.append(np.ones(99), cause)
    assert not np.isfinite(log(values)[-1])
    with mode(True):
        np.testing.assert_array_equal(log(values[:-1]), 0)
        with pytest.raises(FloatingPointError, match="log"):
            log(values)


def test_so_do_the_contexts_that_are_checked_in_tracing():
    add = jaxbc.batch(lambda x: x + jnp.ones(3))
    assert add(np.ones((5, 2, 3))).shape == (5, 2, 3)
    with jax.numpy_rank_promotion("raise"), pytest.raises(ValueError, match="rank_promotion"):
        add(np.ones((5, 2, 3)))


@two_devices
def test_a_function_may_have_a_mesh_of_its_own():
    mesh = jax.make_mesh((2,), ("halves",), (jax.sharding.AxisType.Auto,))
    total = jax.shard_map(lambda x: jax.lax.psum(x, "halves"), mesh=mesh, in_specs=jax.P("halves"), out_specs=jax.P())
    values = np.arange(10.0).reshape(5, 2)
    np.testing.assert_array_equal(jaxbc.batch(jax.jit(total))(values), values.sum(1, keepdims=True))


def ridges(a):
    return [jnp.linalg.solve(a.T @ a + x * jnp.eye(len(a)), a[0]) for x in (0.1, 0.01, 0.001)]


FACTORISING = {
    "solve": ridges,
    "svd": lambda a: [jnp.linalg.svd(a + x)[1] for x in (1, 2)],
    "others": lambda a: (jnp.linalg.eigh(a)[0], jnp.linalg.qr(a)[1], jnp.linalg.cholesky(a @ a.T), jnp.linalg.det(a)),
    "a batch inside": lambda a: jnp.linalg.inv(jnp.stack([a, a.T, 2 * a])),
    "in loops": lambda a: jax.lax.fori_loop(0, 2, lambda k, x: jax.lax.cond(k, jnp.linalg.pinv, jnp.linalg.inv, x), a),
    "a gradient": jax.grad(lambda a: sum(ridges(a)).sum() + jnp.linalg.slogdet(a)[1]),
}


def batched_lapack_calls(text):
    return re.findall(r'custom.call.*lapack_.*num_batch_dims ?= ?"[1-9]', text)


@pytest.mark.parametrize("name", FACTORISING)
def test_lapack_never_gets_a_batch_of_a_users_matrices(name, on_cpu):
    function, a = FACTORISING[name], np.random.default_rng(0).normal(size=(40, 4, 4))
    whole = jax.jit(jax.vmap(function))
    batched = jaxbc.batch(function)
    for found in (batched(a), jax.jit(batched)(a)):
        jax.tree.map(partial(np.testing.assert_allclose, rtol=1e-7), found, whole(a))
    assert batched_lapack_calls(whole.lower(a).compile().as_text())
    assert not batched_lapack_calls(programs_of(batched)[0].compiled.as_text())
    assert not batched_lapack_calls(jax.jit(jax.vmap(batched)).lower(a.reshape(2, 20, 4, 4)).compile().as_text())


def test_nor_under_a_gradient_of_the_batch(on_cpu):
    a = np.random.default_rng(0).normal(size=(6, 4, 4))
    safe, plain = (jax.jit(jax.grad(lambda a, f=f: sum(f(ridges)(a)).sum())) for f in (jaxbc.batch, jax.vmap))
    np.testing.assert_allclose(safe(a), plain(a), rtol=1e-9)
    assert not batched_lapack_calls(safe.lower(a).compile().as_text())


@pytest.mark.parametrize("axis_type", [jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit])
def test_factorisations_work_on_a_mesh(axis_type):
    mesh = jax.make_mesh((jax.device_count(),), ("draws",), (axis_type,))
    a = np.random.default_rng(0).normal(size=(8, 4, 4))
    spread = jax.device_put(a, jax.NamedSharding(mesh, jax.P("draws")))
    batched = jaxbc.batch(ridges)
    split = jax.shard_map(batched, mesh=mesh, in_specs=jax.P("draws"), out_specs=jax.P("draws"))
    found = [batched(spread), jax.jit(batched)(spread), jax.jit(split)(spread)]
    with jax.set_mesh(mesh):
        found.append(batched(spread))
    with devices.AS_GPU(True):
        found.append(batched(a))
    for each in found:
        np.testing.assert_allclose(each, jax.vmap(ridges)(a), rtol=1e-9)


@pytest.mark.slow
def test_solves_that_hang_under_vmap_end(on_cpu, optimised):
    a = np.random.default_rng(0).normal(size=(4000, 27, 27))
    batched = jaxbc.batch(ridges)
    for _ in range(20):
        found = batched(a)
    np.testing.assert_allclose(found[0][-1], ridges(a[-1])[0], rtol=1e-9)
