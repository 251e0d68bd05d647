"""Devices and processes for a sweep. They must be set up before JAX first computes."""

import os
import zlib
from argparse import Namespace

import jax

from jaxbc.errors import InputError, whole_number

PORTS = range(61440, 65536)
"""Above those that Linux hands out by itself. A job's name picks one, so that two jobs on a host seldom meet."""


def _open_mpi(args: Namespace) -> tuple[str, int, int, list[int]]:
    """The coordinator, the processes, this one's number and its device. JAX detects only Open MPI up to 4."""
    size, rank, here, place = (
        int(os.environ[f"OMPI_COMM_WORLD_{x}"]) for x in ("SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK")
    )
    if args.coordinator is None and here < size:
        raise InputError("Open MPI 5 does not say where process 0 runs; give --coordinator HOST:PORT with its host")
    port = PORTS[zlib.crc32(os.environ.get("PMIX_NAMESPACE", "").encode()) % len(PORTS)]
    return args.coordinator or f"127.0.0.1:{port}", size, rank, [place]


def _slurm_device() -> list[int] | None:
    """A task that Slurm shows all the GPUs of its host takes the one with its own number, as JAX's detection would."""
    place = os.environ.get("SLURM_LOCALID")
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if place is None or visible is not None and "," not in visible:
        return None
    return (
        [int(place)]
        if int(os.environ.get("SLURM_STEP_TASKS_PER_NODE", "2").partition("(")[0].partition(",")[0]) > 1
        else None
    )


def join(args: Namespace) -> None:
    """Set the number of CPU threads, and meet the other processes if there are any."""
    if args.cpu_devices is not None:
        jax.config.update("jax_num_cpu_devices", whole_number("--cpu-devices", args.cpu_devices, most=1024))
    address = args.coordinator
    size = args.processes
    rank = args.process_id
    devices = None
    if not args.distributed and address is size is rank is None:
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
    devices = _slurm_device() if devices is None else devices
    bind = address if address.startswith(("127.", "localhost:", "[::1]")) else None
    jax.distributed.initialize(address, size, rank, devices, "deactivate", coordinator_bind_address=bind)
