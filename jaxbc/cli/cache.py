"""Keeping compiled programs between runs, through JAX's persistent cache.

The cache holds machine code, which JAX loads and runs. So only a folder that nobody else can write to is used, and
each processor and version has its own. Whatever goes wrong with it costs a compilation and nothing more.
"""

import hashlib
import os
import platform
import re
import stat
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import chain
from pathlib import Path

import jax
import jaxlib
import platformdirs

from jaxbc import __version__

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


def _tidy(folder: Path, damaged: set[str], began: float) -> None:
    """Remove the entries of ``damaged`` programs, and then the least recently used ones above the limit."""
    entries = []
    for own in (x for x in folder.parent.iterdir() if _OWN_FOLDER.fullmatch(x.name) and not x.is_symlink()):
        for file in chain(own.glob("*-cache"), own.glob(f"{_AUTOTUNING}/*")):
            with suppress(OSError):
                info = file.stat()
                if not file.is_file():
                    continue
                if own == folder and file.name.rsplit("-", 2)[0] in damaged and info.st_mtime < began:
                    file.unlink()
                else:
                    entries.append((max(info.st_atime, info.st_mtime), info.st_size, file))
    total = 0
    for _, size, file in sorted(entries, reverse=True):
        total += size
        if total > MOST_BYTES:
            file.unlink(missing_ok=True)


@contextmanager
def programs_kept(wanted: bool) -> Iterator[None]:
    """Use the cache within this block, unless it is switched off or the user has set up JAX's own."""
    off = not wanted or os.environ.get("JAXBC_NO_CACHE", "") not in ("", "0")
    folder = None if off or jax.config.values["jax_compilation_cache_dir"] else _folder()
    if folder is None:
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    show = warnings.showwarning
    damaged = set[str]()
    began = time.time()

    def intercept(message: Warning | str, *args: object, **kwargs: object) -> None:
        if "persistent compilation cache" not in str(message):
            show(message, *args, **kwargs)  # type: ignore[arg-type]
        damaged.update(_UNREADABLE.findall(str(message)))

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("always", ".*persistent compilation cache")
            warnings.showwarning = intercept
            yield
    finally:
        with suppress(OSError):
            _tidy(folder, damaged, began)
