"""Keeping compiled programs between runs, through JAX's persistent cache.

The cache holds machine code, which JAX loads and runs. So only a folder that nobody else can write to is used, and
each processor and version has its own. Whatever goes wrong with it costs a compilation and nothing more.
"""

import atexit
import hashlib
import os
import platform
import re
import stat
import warnings
import zlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial
from importlib import metadata
from itertools import chain
from pathlib import Path
from typing import TypeAlias

import jax
import jaxlib
import platformdirs
from jax.stages import Wrapped

from jaxbc import __version__
from jaxbc.numerics import devices

Traced: TypeAlias = tuple[Wrapped, list[jax.ShapeDtypeStruct]]
"""A jitted function, and the shapes of its arguments."""

MOST_BYTES = 2**29
"""For all processors and versions together. A fit takes about 1 MB."""
_OWN_FOLDER = re.compile(r"programs-[0-9a-f]{16}")
_AUTOTUNING = "xla_gpu_per_fusion_autotune_cache_dir"
"""Where JAX keeps the tile sizes that XLA has measured on a GPU."""
_UNREADABLE = re.compile(r"Error reading persistent compilation cache entry for '(.*?)'")


def _processor() -> str:
    """What machine code depends on. Linux lists the instruction sets."""
    lines = []
    with suppress(OSError):
        lines = Path("/proc/cpuinfo").read_text().partition("\n\n")[0].splitlines()
    traits = [line for line in lines if line.startswith(("model", "flags", "Features", "CPU part", "isa"))]
    return repr((platform.system(), platform.machine(), traits or (platform.processor(), platform.node())))


def _is_private(folder: Path) -> bool:
    """Whether only this user can change the folder, or put another in its place."""
    if not hasattr(os, "getuid"):  # on Windows the user's profile is private
        return True
    own, *above = (path.stat() for path in (folder, *folder.parents))
    replaceable = any(
        x.st_uid not in (0, os.getuid()) or x.st_mode & stat.S_IWOTH and not x.st_mode & stat.S_ISVTX for x in above
    )
    return own.st_uid == os.getuid() and not own.st_mode & (stat.S_IRWXG | stat.S_IRWXO) and not replaceable


def _folder() -> Path | None:
    name = hashlib.sha256(repr((__version__, jax.__version__, jaxlib.__version__, _processor())).encode()).hexdigest()
    try:
        root = Path(os.environ.get("JAXBC_CACHE_DIR") or platformdirs.user_cache_dir("jaxbc", appauthor=False))
        root.mkdir(0o700, parents=True, exist_ok=True)
        folder = root.resolve() / f"programs-{name[:16]}"
        folder.mkdir(0o700, exist_ok=True)
        return folder if not folder.is_symlink() and _is_private(folder) else None
    except (OSError, RuntimeError):
        return None


def _tidy(folder: Path) -> None:
    """Remove the least recently used entries above the limit."""
    entries = []
    with suppress(OSError):
        for own in (x for x in folder.parent.iterdir() if _OWN_FOLDER.fullmatch(x.name) and not x.is_symlink()):
            for file in chain(own.glob("*-cache"), own.glob("*-trace"), own.glob(f"{_AUTOTUNING}/*")):
                with suppress(OSError):
                    info = file.stat()
                    if file.is_file():
                        entries.append((max(info.st_atime, info.st_mtime), info.st_size, file))
        total = 0
        for _, size, file in sorted(entries, reverse=True):
            total += size
            if total > MOST_BYTES:
                file.unlink(missing_ok=True)


def _mend(folder: Path, show: Callable[..., None], message: Warning | str, *args: object, **kwargs: object) -> None:
    """Show any warning but those about the cache. JAX names a program that it could not read, and never replaces it."""
    if "persistent compilation cache" not in str(message):
        show(message, *args, **kwargs)
    with suppress(OSError):
        for name in _UNREADABLE.findall(str(message)):
            for file in folder.glob("*-cache"):
                if file.name.rsplit("-", 2)[0] == name:
                    file.unlink(missing_ok=True)


def _in_use() -> Path | None:
    """The folder, if JAX's cache is jaxbc's own."""
    folder = Path(jax.config.values["jax_compilation_cache_dir"] or "")
    return folder if _OWN_FOLDER.fullmatch(folder.name) and jax.config.values["jax_enable_compilation_cache"] else None


def enable_cache() -> Path | None:
    """Keep compiled programs between runs, in the command line's folder and under its rules.

    It sets JAX's persistent cache for this process, so your own programs are kept too. Call it before they compile.
    It changes nothing if `JAXBC_NO_CACHE` is set, if JAX's cache is set up already, or if the folder is not private.

    Returns:
        The folder, or None if jaxbc's cache is not used.

    Examples:
        >>> folder = jaxbc.enable_cache()
    """
    if os.environ.get("JAXBC_NO_CACHE", "") not in ("", "0") or jax.config.values["jax_compilation_cache_dir"]:
        return _in_use()
    if (folder := _folder()) is None:
        return None
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("always", ".*persistent compilation cache")
    warnings.showwarning = partial(_mend, folder, warnings.showwarning)
    _tidy(folder)  # a notebook that is killed never reaches its exit
    atexit.register(_tidy, folder)
    return _in_use()


@cache
def _source() -> bytes:
    """A digest of the code that a trace comes from, beside JAX. An editable install changes under one version."""
    digest = hashlib.sha256(metadata.version("optax").encode())
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(file.read_bytes())
    return digest.digest()


def traced(trace: Callable[[], Traced], description: str) -> Traced:
    """``trace()``, or else a copy from an earlier run.

    JAX finds a compiled program by its trace, and on a CPU tracing takes a third as long as compiling. So the trace is
    kept too, under a ``description`` of all that it depends on beside the code and JAX's settings.
    """
    folder = _in_use()
    if folder is None or not devices.is_cpu():
        return trace()
    settings = repr((description, sorted(jax.config.values.items()))).encode()
    file = folder / f"{hashlib.sha256(_source() + settings).hexdigest()}-trace"
    try:
        exported = jax.export.deserialize(bytearray(zlib.decompress(file.read_bytes())))
    except (OSError, zlib.error):  # its checksum shows a damaged or half-written file
        jitted, shapes = trace()
        try:
            stored = jax.export.export(jitted)(*shapes).serialize()
            file.write_bytes(zlib.compress(stored))
        except (OSError, ValueError):  # JAX exports no call to a library kernel whose interface may still change
            return jitted, shapes
        exported = jax.export.deserialize(stored)  # so that later runs ask JAX's cache for the very same program
    place = jax.sharding.make_single_device_sharding(devices.current())
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=place) for x in exported.in_avals]
    return jax.jit(exported.call), shapes
