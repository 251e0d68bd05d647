"""Devices and processes for a sweep. They must be set up before JAX first computes."""

import os
import zlib
from argparse import Namespace
from contextlib import suppress

import jax

from jaxbc.model.errors import InputError, whole_number

PORTS = range(61440, 65536)
"""Above those that Linux hands out by itself. A job's name picks one, so that two jobs on a host seldom meet."""
MOST_CORES = 32
"""Each device holds a chunk of its own, of up to a quarter of a gigabyte."""


def _open_mpi(args: Namespace) -> tuple[str, int, int, list[int]]:
    """The coordinator, the processes, this one's number and its device. JAX detects only Open MPI up to 4."""
    size, rank, here, place = (
        int(os.environ[f"OMPI_COMM_WORLD_{x}"]) for x in ("SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK")
    )
    if args.coordinator is None and here < size:
        raise InputError("Open MPI 5 does not say where process 0 runs; give --coordinator HOST:PORT with its host")
    port = PORTS[zlib.crc32(os.environ.get("PMIX_NAMESPACE", "").encode()) % len(PORTS)]
    return args.coordinator or f"127.0.0.1:{port}", size, rank, [place]


def _use_every_core() -> None:
    """One CPU device works through its batch on about one core. A number that the user has set stays."""
    if jax.config.values["jax_num_cpu_devices"] < 0 and "device_count" not in os.environ.get("XLA_FLAGS", ""):
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        with suppress(RuntimeError):  # a program that has computed already keeps its devices
            jax.config.update("jax_num_cpu_devices", min(cores, MOST_CORES))


def join(args: Namespace) -> None:
    """Split the CPU, and meet the other processes if there are any."""
    if args.cpu_devices is not None:
        jax.config.update("jax_num_cpu_devices", whole_number("--cpu-devices", args.cpu_devices, most=1024))
    address, size, rank, devices = args.coordinator, args.processes, args.process_id, None
    if not args.distributed and address is size is rank is None:
        _use_every_core()
        return
    # That service catches SIGTERM for programs that poll it. A sweep is always ready to stop.
    jax.config.update("jax_enable_preemption_service", False)
    is_undetected = "OMPI_MCA_orte_hnp_uri" not in os.environ or address is not None
    if "OMPI_COMM_WORLD_SIZE" in os.environ and is_undetected and size is rank is None:
        address, size, rank, devices = _open_mpi(args)
    if address is size is rank is None:
        try:
            jax.distributed.initialize()
        except ValueError as error:
            raise InputError(f"--distributed found no Slurm or MPI job ({error}); use --coordinator") from None
        return
    if None in (address, size, rank) or not 0 <= rank < size or not address.rpartition(":")[2].isdecimal():
        raise InputError("give --coordinator HOST:PORT, --processes N and a --process-id from 0 to N - 1 together")
    bind = address if address.startswith(("127.", "localhost:", "[::1]")) else None
    jax.distributed.initialize(address, size, rank, devices, "deactivate", coordinator_bind_address=bind)
