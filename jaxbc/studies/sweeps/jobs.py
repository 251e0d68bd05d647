"""The compiled work of a sweep: when its programs are made, and how they are timed."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import wait
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxbc.numerics import chunks
from jaxbc.numerics.chunks import Batch, cut
from jaxbc.numerics.parallel import Batched, Program
from jaxbc.studies.sweeps.plan import Cell
from jaxbc.studies.sweeps.solvers import Case


class Timing(NamedTuple):
    """How a brief run is timed again."""

    new_seconds: float = 0.3
    """A new program's first two runs take up to some hundredths of a second longer, so it is timed for at least so
    long."""
    least_seconds: float = 0.02
    """So is any other, since a few milliseconds of other work would spoil a shorter time."""
    most_repeats: int = 3
    """Of those runs. More would hardly find a faster one."""


TIMING = Timing()


def batch_of(*arguments: object) -> Batch:
    """Of arguments with a row for each draw."""
    return Batch.of(0, arguments, {})


class Job(NamedTuple):
    """Some draws of a group, and the program that they go through."""

    batched: Batched
    name: Hashable
    """What tells its program from the others of the group."""
    rows: Int[np.ndarray, "draws"]
    arguments: Callable[[Case], Batch]
    """From the cases of the whole group."""


class Task(NamedTuple):
    """A job whose program is ready."""

    job: Job
    usual_size: int
    """A whole chunk would have about so many draws of it."""
    compile_seconds: float
    """0 if the program was at hand."""
    may_repeat: bool
    """Whether a brief run is timed again: at first for each setting, and always if the chunks are small."""

    def results(self, cases: Case) -> Any:
        """On the host."""
        return self.job.batched.timed(self.job.arguments(cases), self.usual_size)[0]

    def timed(self, cases: Case) -> tuple[Any, float]:
        """Also the seconds. To time a run again, its problems are repeated to fill the calls."""
        batched = self.job.batched
        problems = self.job.arguments(cases)
        results, fastest = batched.timed(problems, self.usual_size)
        if not self.may_repeat:
            return results, fastest
        size = problems.size
        repeats = max(chunks.threads() * batched.program(problems, self.usual_size).width // size, 1)
        spent = fastest
        for _ in range(TIMING.most_repeats):
            if spent >= (TIMING.new_seconds if self.compile_seconds else TIMING.least_seconds):
                break
            arrays = cut(problems.arrays, np.arange(repeats * size) % size)
            _, seconds = batched.timed(problems._replace(arrays=arrays, size=repeats * size), self.usual_size)
            spent += seconds
            fastest = min(fastest, seconds / repeats)
        return results, fastest


class Programs:
    """Those that one sweep has met."""

    def __init__(self, announce: Callable[[bool], None], has_small_chunks: bool) -> None:
        """``announce`` is told whether programs are being compiled, at least every second while they are."""
        self._has_small_chunks = has_small_chunks
        self._announce = announce
        self._usual_sizes: dict[Hashable, dict[Hashable, int]] = defaultdict(dict)
        """Each job keeps its first, so that no later chunk needs another width."""
        self._timed: dict[Hashable, set[Hashable]] = defaultdict(set)

    def _begun(self, job: Job, blank: Case, usual_size: int) -> tuple[Program, bool]:
        """A thread compiles it. Also whether it is new."""
        is_new = False

        def announce() -> None:
            nonlocal is_new
            is_new = True
            self._announce(True)

        return job.batched.program(job.arguments(blank), usual_size, announce), is_new

    def tasks(
        self, group: Hashable, cell: Cell, jobs: Sequence[Job], blank: Case, scale: float
    ) -> dict[Hashable, Task]:
        """By the names of the jobs. Their new programs are compiled at once, in this order, on ``blank`` cases.

        A whole chunk has ``scale`` times the draws of this one.
        """
        sizes = self._usual_sizes[group, cell.kind]
        new = [job for job in jobs if job.name not in sizes]
        sizes |= {job.name: round(scale * len(job.rows)) for job in new}
        begun = {job.name: self._begun(job, blank, sizes[job.name]) for job in new}
        while wait([program.compiling for program, _ in begun.values()], 1).not_done:
            self._announce(True)
        if begun:
            self._announce(False)
        seconds = {name: is_new * program.compiling.result()[1] for name, (program, is_new) in begun.items()}
        timed = self._timed[group, cell]
        tasks = {job.name: Task(job, sizes[job.name], seconds.get(job.name, 0), job.name not in timed) for job in jobs}
        timed.update(() if self._has_small_chunks else tasks)
        return tasks
