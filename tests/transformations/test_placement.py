"""Where work runs, and where its results go."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from jax.sharding import AxisType, NamedSharding

import jaxbc
from jaxbc import paper
from jaxbc.forward import clock, walks
from jaxbc.inverse.calls import checked
from jaxbc.inverse.posterior import average
from jaxbc.numerics import chunks, devices, guest, parallel
from jaxbc.studies.sweeps import sweep
from tests.cases import noisy, noisy_batch, randomised, two_devices

NET, MU = randomised(jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1]))
DATA = noisy(NET, MU, steps=7)
NETS, MUS = randomised(NET, draws=(6,))
KEY = jax.random.key(0)


def _methods_of(estimate):
    return estimate.share, estimate.interval(), estimate.share_interval()


CALLS = {
    "first_passage": lambda key, net, mu, data: jaxbc.first_passage(net, mu, 7),
    "sample": lambda key, net, mu, data: jaxbc.sample(key, net, mu, 7, 100),
    "simulate": lambda key, net, mu, data: jaxbc.simulate(key, net, mu, 7, 100),
    "trajectories": lambda key, net, mu, data: jaxbc.simulate_trajectories(key, net, mu, 5),
    "visits": lambda key, net, mu, data: jaxbc.simulate_visits(key, net, mu, 5),
    "direct": lambda key, net, mu, data: jaxbc.direct(net, MU[:2], data),
    "least_squares": lambda key, net, mu, data: jaxbc.least_squares(net, MU[:2], data),
    "reconstruct": lambda key, net, mu, data: _methods_of(jaxbc.reconstruct(net, MU[:2], data)),
    "cramer_rao": lambda key, net, mu, data: jaxbc.cramer_rao(net, mu, 7, 100),
    "log_likelihood": lambda key, net, mu, data: jaxbc.log_likelihood(net, mu, data),
    "paper": lambda key, net, mu, data: (paper.harmonic_basis(net), paper.transition_probabilities(data.frequencies)),
    "network": lambda key, net, mu, data: (net.degree, net.to_dense(), jaxbc.l2rne(mu, MU)),
}


def mesh_of(kind):
    return jax.make_mesh((2,), ("draws",), (kind,))


def assert_same(found, expected):
    jax.tree.map(lambda x, y: np.testing.assert_allclose(x, y, rtol=1e-6, atol=1e-12), found, expected)


@two_devices
@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("place", ["device", "mesh"])
def test_results_stay_where_the_arguments_are_placed(name, place):
    mesh = mesh_of(AxisType.Explicit)
    home = jax.devices()[1] if place == "device" else NamedSharding(mesh, jax.P())
    arguments = jax.device_put((KEY, NET, MU, DATA), home)
    with jax.set_mesh(mesh) if place == "mesh" else nullcontext():
        found = CALLS[name](*arguments)
    assert all(x.committed and x.devices() == arguments[2].devices() for x in jax.tree.leaves(found))
    unplaced = CALLS[name](KEY, NET, MU, DATA)
    assert not any(x.committed for x in jax.tree.leaves(unplaced))
    assert_same(found, unplaced)


@two_devices
@pytest.mark.parametrize("is_set", [False, True])
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_what_is_worked_out_from_a_split_batch_stays_split(kind, is_set):
    def derived(nets, mu, data):
        return nets.degree, data.frequencies, jaxbc.l2rne(mu, 2 * mu, nets.hidden), jaxbc.absolute_error(mu, 2 * mu)

    mesh, batch = mesh_of(kind), (NETS, MUS, noisy_batch(NETS, MUS, steps=7))
    with jax.set_mesh(mesh) if is_set else nullcontext():
        found = derived(*jax.device_put(batch, NamedSharding(mesh, jax.P("draws"))))
    assert [x.sharding.spec[0] for x in found] == ["draws"] * 4
    assert_same(found, derived(*batch))


@two_devices
@pytest.mark.parametrize("as_gpu", [False, True])
def test_a_batch_runs_on_the_device_of_its_arguments(as_gpu):
    seen = []

    def solve(net, mu):
        seen.append(devices.local())
        return jaxbc.first_passage(net, mu, 7)

    with devices.AS_GPU(as_gpu):
        found = jaxbc.batch(solve)(NETS, jax.device_put(MUS, jax.devices()[1]))
        unplaced = jaxbc.batch(solve)(NETS, MUS)
    assert found.committed and found.devices() == {jax.devices()[1]} and not unplaced.committed
    assert (seen[0], seen[-1]) == (jax.devices()[1:2], jax.devices())
    assert_same(found, unplaced)


def test_a_batch_on_one_gpu_sends_nothing_through_the_host(monkeypatch):
    numbers, kinds = chunks.numbers, set()
    for module in (chunks, parallel):
        monkeypatch.setattr(module, "numbers", lambda x: kinds.add(isinstance(numbers(x), jax.Array)) or numbers(x))
    monkeypatch.setattr(devices, "chunk_bytes", lambda: 2**10)
    keys, x = jax.device_put((jax.random.split(KEY, 101), jnp.arange(303.0).reshape(3, 101)), jax.devices()[0])

    def noise(key, x):
        return x + jax.random.normal(key), key

    with devices.AS_GPU(True):
        found, same_keys = jaxbc.batch(noise, in_axes=(0, -1))(keys, x)
    assert kinds == {True} and (same_keys == keys).all()
    assert_same(found, jax.vmap(noise, (0, -1))(keys, x)[0])


@two_devices
@pytest.mark.parametrize("as_gpu", [False, True])
@pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])
def test_batches_and_sweeps_work_under_a_mesh(kind, as_gpu, capsys):
    mesh, problems = mesh_of(kind), (NETS, MUS[:, :2], noisy_batch(NETS, MUS, steps=7))
    settings = {"steps": 7, "methods": ["direct"], "sensors": 2, "progress": False}
    expected, table = jax.vmap(jaxbc.direct)(*problems).mu, jaxbc.sweep(NET, 5, **settings).table
    with jax.set_mesh(mesh), devices.AS_GPU(as_gpu):
        solve = jaxbc.batch(jaxbc.direct, progress=True)
        unplaced, split = solve(*problems).mu, solve(*jax.device_put(problems, jax.P("draws"))).mu
        assert_same(split + unplaced, 2 * expected)
        shared = jax.device_put(NET, jax.P())
        closed = jaxbc.batch(lambda mu: jaxbc.first_passage(shared, mu, 7))(np.tile(MU, (3, 1)))
        result = jaxbc.sweep(NET, 5, **settings)
        assert len(result.problem(0)[1]) == 4
    assert split.sharding.spec[0] == "draws" and "6/6" in capsys.readouterr().err
    assert_same(np.asarray(closed)[2], jaxbc.first_passage(NET, MU, 7))
    pd.testing.assert_series_equal(result.table["error"], table["error"], rtol=1e-6)


@two_devices
def test_a_function_of_a_batch_may_use_the_mesh_of_its_caller():
    total = jax.shard_map(lambda x: jax.lax.psum(x, "draws"), in_specs=jax.P("draws"), out_specs=jax.P())
    values = np.arange(10.0).reshape(5, 2)
    with jax.set_mesh(mesh_of(AxisType.Auto)):
        np.testing.assert_array_equal(jaxbc.batch(total)(values), values.sum(1, keepdims=True))


def test_networks_in_a_mapping_are_found_whatever_its_keys():
    placed = jax.device_put(NET, jax.devices()[-1])
    assert guest.home_of(({"ring": NET, ("tree", 7): placed},)).device_set == {jax.devices()[-1]}


class Reached(Exception):
    """The work would begin, with or without the CPU's path."""


def is_on_cpu(monkeypatch, module, work, call):
    """On a machine that says that it has a GPU."""

    def stop(*_, **__):
        raise Reached(jax.default_device.value is not None and devices.is_cpu())

    with monkeypatch.context() as patch, pytest.raises(Reached) as reached:
        patch.setattr(jax, "default_backend", lambda: "gpu")
        patch.setattr(module, work, stop)
        call()
    return reached.value.args[0]


def test_only_work_that_can_fill_a_gpu_goes_there(monkeypatch):
    large = jaxbc.Network.from_networkx(nx.cycle_graph(280), [0, 1])
    log = jaxbc.Visits.from_events(large, *jaxbc.simulate_visits(KEY, large, large.degree, 500, 200))
    small = [
        (checked, "run", lambda: jaxbc.direct(NET, MU[:2], DATA)),
        (walks, "run", lambda: jaxbc.simulate(KEY, NET, MU, 7, 100)),
        (walks, "run", lambda: jaxbc.simulate_trajectories(KEY, large, large.degree, 10**5)),
        (clock, "run", lambda: jaxbc.simulate_visits(KEY, NET, MU, 10**5, 10)),
        (average, "_by_posterior", lambda: jaxbc.reconstruct(large, None, log)),
    ]
    great = [
        (checked, "run", lambda: jaxbc.direct(large, [2, 2], DATA)),
        (checked, "run", lambda: jax.jit(jaxbc.direct)(NET, MU[:2], DATA)),
        (walks, "run", lambda: jaxbc.simulate(KEY, NET, MU, 7, 10**6)),
        (sweep, "_run", lambda: jaxbc.sweep(NET, 100)),
    ]
    assert [is_on_cpu(monkeypatch, *case) for case in small + great] == [True] * len(small) + [False] * len(great)


@two_devices
def test_small_work_stays_where_the_user_has_placed_it(monkeypatch):
    seen = []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    run = checked.run
    monkeypatch.setattr(checked, "run", lambda *args, **kwargs: seen.append(devices.current()) or run(*args, **kwargs))
    jaxbc.direct(NET, MU[:2], jax.device_put(DATA, jax.devices()[1]))
    with jax.default_device(jax.devices()[1]):
        jaxbc.direct(NET, MU[:2], DATA)
    assert seen == [jax.devices()[1]] * 4  # the formula and its check, twice
