import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding, PartitionSpec

import jaxbc
from tests.cases import DEVICES, noisy_batch, randomised

NETS, MU = randomised(jaxbc.Network.from_edges([(0, 1), (1, 2), (2, 3), (3, 0)], observed=[0, 1]), draws=(4,))
SPLIT = PartitionSpec("draws")
FUNCTIONS = {
    "first_passage": lambda net, mu, data: jaxbc.first_passage(net, mu, 7),
    "direct": lambda net, mu, data: jaxbc.direct(net, mu[:2], data).mu,
    "least_squares": lambda net, mu, data: jaxbc.least_squares(net, mu[:2], data).mu,
    "reconstruct": lambda net, mu, data: jaxbc.reconstruct(net, mu[:2], data).mu,
    "simulate": lambda net, mu, data: jaxbc.simulate(jax.random.key(0), net, mu, 7, 100).counts,
    "sample": lambda net, mu, data: jaxbc.sample(jax.random.key(0), net, mu, 7, 100).counts,
}


def spread(function, how):
    """A function of a batch, and that batch split over two devices, if there are so many."""
    mesh, batch = jax.make_mesh((DEVICES,), ("draws",)), (NETS, MU, noisy_batch(NETS, MU, steps=7))
    mapped = jax.vmap(function)
    if how == "shard_map":
        mapped = jax.shard_map(mapped, mesh=mesh, in_specs=SPLIT, out_specs=SPLIT)
    return mapped, jax.device_put(batch, NamedSharding(mesh, SPLIT))


def one_by_one(function, batch):
    return np.array([function(*jax.tree.map(lambda x, k=k: np.asarray(x)[k], batch)) for k in range(4)])


@pytest.mark.parametrize("how", ["shard_map", "vmap"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_batch_on_a_mesh_stays_split_and_gives_the_same(name, how):
    mapped, batch = spread(FUNCTIONS[name], how)
    result = jax.jit(mapped)(*batch)
    assert result.sharding.spec[0] == "draws"
    np.testing.assert_allclose(result, one_by_one(FUNCTIONS[name], batch), rtol=1e-6)


@pytest.mark.parametrize("how", ["shard_map", "vmap"])
@pytest.mark.parametrize("name", ["first_passage", "direct"])
def test_each_device_gets_the_gradient_of_its_own_problems(name, how):
    def total(net, mu, data):
        return (FUNCTIONS[name](net, mu, data) ** 2).sum()

    mapped, batch = spread(jax.grad(total, 1), how)
    direction = np.random.default_rng(0).normal(size=4) * 1e-6
    up, down = (one_by_one(lambda net, mu, data, s=s: total(net, mu + s * direction, data), batch) for s in (1, -1))
    np.testing.assert_allclose(np.asarray(jax.jit(mapped)(*batch)) @ direction, (up - down) / 2, rtol=1e-4)


@pytest.mark.parametrize("is_on_mesh", [False, True])
def test_the_gradient_of_shared_weights_sums_over_the_devices(is_on_mesh):
    def total(weights, mu, data):
        return jax.vmap(FUNCTIONS["direct"], (None, 0, 0))(NETS.with_weights(weights), mu, data).sum()

    _, (_, *batch) = spread(total, "vmap")
    weights = np.asarray(NETS.weights).min(0)
    shared = jax.device_put(weights, NamedSharding(batch[0].sharding.mesh, PartitionSpec())) if is_on_mesh else weights
    gradient = jax.jit(jax.grad(total))
    np.testing.assert_allclose(gradient(shared, *batch), gradient(weights, *jax.device_get(batch)), rtol=1e-8)
