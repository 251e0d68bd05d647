"""A sweep folder: ``settings.json`` and one ``.npz`` file for each finished chunk."""

import json
import pathlib
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from filelock import FileLock, Timeout

from jaxbc.errors import InputError
from jaxbc.files.text.source import TEMPORARY, Path, atomic

FORMAT = 3
"""Its columns have an axis for a list of weight errors. Without one a folder has format 2, whose settings list
``networks``, and whose columns have an axis for the sensors. Format 1 has neither."""
COLUMNS = ("error", "status", "condition", "resolved", "guess_error", "frne", "coverage", "wrong")
Chunk = dict[str, np.ndarray]
_LOCK = ".lock"


def _changes(stored: dict[str, Any], settings: dict[str, Any]) -> list[str]:
    """The names of the settings that differ."""

    def by_name(given: dict[str, Any]) -> dict[str, Any]:
        functions = {f"the code or the values of {name!r}": x for name, x in given.get("functions", {}).items()}
        return given | functions | {"functions": None}

    old = by_name(stored)
    new = by_name(settings)
    return [name for name in old | new if old.get(name) != new.get(name)]


class SweepFolder:
    """Iterating gives the first draw and the arrays of each chunk, in order."""

    def __init__(self, folder: Path) -> None:
        self.folder = pathlib.Path(folder)
        self._settings = self.folder / "settings.json"

    def settings(self) -> dict[str, Any]:
        """What the folder was made with, as ``FORMAT`` has it."""
        try:
            stored = json.loads(self._settings.read_text("utf-8"))
            version = stored["format"]
            settings = dict(stored["settings"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise InputError(f"{self.folder} is not a sweep folder: cannot read settings.json ({error})") from None
        if version not in range(1, FORMAT + 1):
            raise InputError(f"{self.folder} has format {version}, and this jaxbc reads up to {FORMAT}; upgrade it")
        if version == 1:
            network = {name: settings.pop(name, None) for name in ("vertices", "edges", "observed", "weights")}
            settings = {"networks": [{"name": 0, **network}], "sensors": None, **settings}
        return settings

    def _file(self, first: int, stop: int) -> pathlib.Path:
        return self.folder / f"draws-{first:010d}-{stop:010d}.npz"

    def ranges(self) -> list[tuple[int, int]]:
        """The first and the stop of each finished chunk."""
        names = (re.fullmatch(r"draws-(\d{10})-(\d{10})\.npz", file.name) for file in self.folder.iterdir())
        ranges = sorted((int(name[1]), int(name[2])) for name in names if name)
        for earlier, later in zip(ranges, ranges[1:], strict=False):
            if later[0] < earlier[1]:
                raise InputError(f"{self._file(*later)} overlaps {self._file(*earlier).name}; delete one of them")
        return ranges

    def __iter__(self) -> Iterator[tuple[int, Chunk]]:
        for first, stop in self.ranges():
            try:
                with open(self._file(first, stop), "rb") as file, np.load(file) as arrays:
                    chunk = dict(arrays)
            except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
                raise InputError(f"{self._file(first, stop)} is damaged ({error}); delete it and resume") from None
            yield first, chunk

    def add(self, first: int, chunk: Chunk) -> None:
        """Store a finished chunk."""
        with atomic(self._file(first, first + len(chunk["error"]))) as file:
            np.savez(file, allow_pickle=False, **chunk)

    @contextmanager
    def writing(self, settings: dict[str, Any]) -> Iterator[list[tuple[int, int]]]:
        """Hold the folder for one sweep with these settings, and give the ranges of draws that it lacks."""
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            foreign = [x for x in self.folder.iterdir() if x.name != _LOCK and not x.name.endswith(TEMPORARY)]
            if foreign and not self._settings.exists():
                raise InputError(f"{self.folder} holds other files, such as {foreign[0].name}; choose an empty folder")
            lock = FileLock(self.folder / _LOCK).acquire(blocking=False)
        except Timeout:
            # On a file system without locks the file itself is the lock, and a sweep that was killed leaves it.
            advice = f"if none is running, delete {self.folder / _LOCK}"
            raise InputError(f"another sweep is writing to {self.folder}; {advice}") from None
        except OSError as error:
            raise InputError(f"cannot use {self.folder} as a sweep folder: {error.strerror}") from None
        with lock:
            if not self._settings.exists():
                version = FORMAT if isinstance(settings.get("weight_error"), list) else 2
                with atomic(self._settings) as file:
                    file.write(json.dumps({"format": version, "settings": settings}, indent=1).encode())
            stored = self.settings()
            stored.pop("sampler", None)  # every sampler that a folder may name has the same distribution
            if changed := _changes(stored, settings):
                raise InputError(
                    f"{self.folder} holds a sweep with different settings ({', '.join(changed)}); choose another"
                )
            for leftover in self.folder.glob(f".*{TEMPORARY}"):
                leftover.unlink()
            bounds = [0, *(bound for span in self.ranges() for bound in span), settings["draws"]]
            yield [(start, stop) for start, stop in zip(bounds[::2], bounds[1::2], strict=True) if start < stop]
