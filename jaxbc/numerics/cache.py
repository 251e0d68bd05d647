"""Keeping compiled programs between runs, through JAX's persistent cache.

The cache holds machine code, which JAX loads and runs. So only a folder that nobody else can write to is used, and
each processor has its own. Whatever goes wrong with it costs a compilation and nothing more.
"""

import hashlib
import os
import platform
import re
import stat
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

import jax
import platformdirs

MOST_BYTES = 2**29
"""Beyond this, JAX deletes the least recently used programs. A fit takes about 1 MB."""
_OWN_FOLDER = re.compile(r"programs-[0-9a-f]{16}")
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
    name = hashlib.sha256(_processor().encode()).hexdigest()
    try:
        root = Path(os.environ.get("JAXBC_CACHE_DIR") or platformdirs.user_cache_dir("jaxbc", appauthor=False))
        root.mkdir(0o700, parents=True, exist_ok=True)
        folder = root.resolve() / f"programs-{name[:16]}"
        folder.mkdir(0o700, exist_ok=True)
        return folder if not folder.is_symlink() and _is_private(folder) else None
    except (OSError, RuntimeError):
        return None


def _mend(folder: Path, show: Callable[..., None], message: Warning | str, *args: object, **kwargs: object) -> None:
    """Show any warning but those about the cache, and delete the entry that such a one is about.

    JAX names a program that it could not read, and never replaces it. And it writes nothing more while an entry lacks
    the file with its time of use, as after a process was killed between the two.
    """
    if "persistent compilation cache" not in str(message):
        return show(message, *args, **kwargs)
    unreadable = _UNREADABLE.findall(str(message))
    with suppress(OSError):
        for file in folder.glob("*-cache"):
            time_of_use = file.with_name(file.name.removesuffix("cache") + "atime")
            if file.name.rsplit("-", 2)[0] in unreadable or not time_of_use.exists():
                file.unlink(missing_ok=True)
                time_of_use.unlink(missing_ok=True)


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
    jax.config.update("jax_compilation_cache_max_size", MOST_BYTES)
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")  # a GPU's tuning results are never evicted
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    warnings.filterwarnings("always", ".*persistent compilation cache")
    warnings.showwarning = partial(_mend, folder, warnings.showwarning)
    return _in_use()
