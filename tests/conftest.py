import gc
import os

import jax
import jaxlib
import pytest
from hypothesis import HealthCheck, settings

from jaxbc.numerics import devices

# XLA ends the process on a flag that it does not know, so these go by version. They ask for the quicker code generator,
# and for one thread of it, since each core has a worker.
QUICK = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
if jaxlib.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + QUICK
jax.config.update("jax_enable_x64", True)
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or each worker would take 75% of a GPU's memory
if "JAX_NUM_CPU_DEVICES" not in os.environ:
    jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_disable_most_optimizations", True)  # the problems are small, so compiling is the cost
jax.config.update("jax_traceback_in_locations_limit", 0)
gc.set_threshold(200_000)  # tracing makes many objects, and hardly any garbage
os.environ["JAXBC_NO_CACHE"] = "1"  # commands run inside the tests' process, and must not touch the user's cache

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def optimised():
    """Compile as users do."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def on_cpu(monkeypatch):
    """For what only the CPU's path does, with two threads, whichever devices there are."""
    monkeypatch.setattr(devices, "cpu_threads", lambda: 2)
    with jax.default_device(devices.cpu()):
        yield
