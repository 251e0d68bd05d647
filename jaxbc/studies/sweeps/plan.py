"""The checked settings of a sweep, and which network and sensors each draw has."""

import hashlib
import warnings
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxbc.basics import limits
from jaxbc.basics.structure import Structure
from jaxbc.errors import InputError, InputWarning, some
from jaxbc.forward.layout import MOST_PADDED, Layout, padded_hidden
from jaxbc.inverse.calls import information
from jaxbc.model import Network
from jaxbc.model.validation import require_network
from jaxbc.numerics.arrays import Numbers
from jaxbc.studies.sweeps import solvers
from jaxbc.studies.sweeps.blame import blaming
from jaxbc.studies.sweeps.entries import Entry, function_name, plain_options

_ONE_EDGE = Layout.own(Structure((0, 1), np.array([[0, 1]]), np.array([0])))


class Cell(NamedTuple):
    """The settings of a problem that a draw is run with in turn, beside its sensors."""

    walks: float
    steps: int
    weight_error: float

    @property
    def is_exact(self) -> bool:
        """Whether the data have no noise."""
        return self.walks == np.inf

    @property
    def kind(self) -> tuple[int, bool]:
        """Cells of one kind share their programs."""
        return self.steps, self.is_exact


@dataclass(frozen=True, eq=False)
class Plan:
    """What to draw, and what to run on it."""

    networks: tuple[Network, ...]
    names: tuple[Hashable, ...] | None
    """None for a network that was given by itself."""
    sensors: tuple[int, ...] | None
    """None if each network keeps its own."""
    draws: int
    seed: int
    weights: Float[np.ndarray, "#draws edges"] | None
    """In place of the network's own."""
    weight_range: tuple[float, float]
    mu: Float[np.ndarray, "#draws n"] | None
    ratio_range: tuple[float, float]
    draw: Callable[..., object] | None
    """A user's function, in place of the four fields above."""
    walks: tuple[float, ...]
    steps: tuple[int, ...]
    methods: tuple[Entry, ...]
    weight_error: float | tuple[float, ...]
    """Only a tuple gives the results an axis for it."""
    bound: bool
    by_vertex: bool
    dtype: np.dtype

    @property
    def turns(self) -> tuple[int | None, ...]:
        """The numbers of sensors that every draw is run with. None stands for the network's own."""
        return self.sensors or (None,)

    @property
    def weight_errors(self) -> tuple[float, ...]:
        """Those that every draw is run with."""
        return self.weight_error if isinstance(self.weight_error, tuple) else (self.weight_error,)

    @property
    def axes(self) -> tuple[int, ...]:
        """Those that the ``cells`` have in the results."""
        errors = [len(self.weight_error)] if isinstance(self.weight_error, tuple) else []
        return len(self.walks), len(self.steps), *errors

    @cached_property
    def most_vertices(self) -> int:
        """Of any network."""
        return max(net.structure.size for net in self.networks)

    @cached_property
    def cells(self) -> list[Cell]:
        """In the order of the results."""
        return list(map(Cell._make, product(self.walks, self.steps, self.weight_errors)))

    @cached_property
    def kinds(self) -> dict[tuple[int, bool], Cell]:
        """A cell of each kind."""
        return {cell.kind: cell for cell in self.cells}

    @cached_property
    def built_in(self) -> tuple[Entry, ...]:
        """The methods that are solved by slot."""
        return tuple(entry for entry in self.methods if entry.built_in)

    def random_sensors(self, draws: Int[np.ndarray, "draws"], count: int) -> Int[np.ndarray, "draws b"]:
        """For draws of one network, the first ``count`` vertices in an order of each one's own, so that a larger set
        holds a smaller one.

        NumPy keeps the stream of a bit generator in every version, which it does not promise for ``permutation``.
        """
        size = self.networks[draws[0] % len(self.networks)].structure.size
        bits = np.random.Philox(key=[self.seed, 0])
        start: Any = bits.state
        ranks = np.empty((len(draws), size), np.uint64)
        for row, draw in enumerate(draws):
            start["state"]["key"][1] = draw
            bits.state = start  # a new generator would take five times as long
            ranks[row] = bits.random_raw(size)
        return np.sort(np.argsort(ranks, kind="stable")[:, :count])

    def observed(self, draw: int, count: int) -> Int[np.ndarray, "b"]:
        """Those of one draw."""
        return self.random_sensors(np.array([draw]), count)[0]

    def structure(self, draw: int, count: int | None) -> Structure:
        """The draws take the networks in turn."""
        structure = self.networks[draw % len(self.networks)].structure
        return structure if count is None else structure.seen_from(self.observed(draw, count))

    @cached_property
    def examples(self) -> list[Structure]:
        """One for each network and number of sensors."""
        return [self.structure(k, count) for k in range(len(self.networks)) for count in self.turns]

    @cached_property
    def _hidden_slots(self) -> dict[tuple[int, int], int]:
        sizes = sorted((len(x.observed), len(x.hidden)) for x in self.examples if x.size <= MOST_PADDED)
        return {(b, padded_hidden(hidden)): hidden for b, hidden in sizes}

    def is_padded(self, structure: Structure) -> bool:
        """Whether its programs suit other networks too."""
        is_large = any(solvers.is_large(method, structure, max(self.steps)) for method in self.built_in)
        return not is_large and structure.size <= MOST_PADDED

    def layout(self, structure: Structure) -> Layout:
        """Networks that would share a program in plain calls share one here, if they have as many sensors.

        They are padded only up to the largest of them, as a batch runs for longer than a plain call does.
        """
        if not self.is_padded(structure):
            return Layout.own(structure)
        b = len(structure.observed)
        hidden = self._hidden_slots[b, padded_hidden(len(structure.hidden))]
        return Layout.shared(structure, b, hidden, any(map(solvers.fits_weights, self.built_in)))

    def require_feasible(self) -> None:
        """Refuse a network that some of the work cannot be done on, and warn of what the results will leave out."""
        names = self.names or (0,)
        for method in self.built_in:  # on the least of problems, for its options alone
            with blaming(method.subject):
                solvers.solver(method, _ONE_EDGE, 1, False, self.dtype)
        for number, name in enumerate(names):
            try:
                self._require_network(number)
            except InputError as error:
                raise InputError(f"network {name!r}: {error}") if self.names else error from None
        if self.draws < len(names):
            message = f"{self.draws:,} draws leave out network {some(map(repr, names[self.draws :]))}"
            warnings.warn(message, InputWarning, stacklevel=4)
        structures = zip(names, (net.structure for net in self.networks), strict=True)
        split = [repr(name) for name, x in structures if x.components.any() and not x.allow_unreachable]
        if self.sensors and split:
            warnings.warn(
                f"network {some(split)} is not connected, so random sensors may miss a part of it; "
                "errors count only the hidden vertices that walks reach",
                InputWarning,
                stacklevel=4,
            )

    def _require_network(self, number: int) -> None:
        net = self.networks[number]
        require_network(net, observed=False)
        if self.sensors is None and not len(net.observed):
            raise InputError("the network has no observed vertex; give it some, or pass sensors= for random ones")
        if self.sensors is None and not len(net.structure.unknown):
            raise InputError("the network has no hidden vertex that a walk can reach")
        n = net.structure.size
        if self.sensors and max(self.sensors) >= n:
            raise InputError(
                f"{max(self.sensors):,} sensors leave none of the {n:,} vertices hidden; use at most {n - 1:,}"
            )
        for count in self.turns:
            structure = self.structure(number, count)
            for steps in self.steps:
                limits.require_cells(steps, len(structure.observed))
                for method in self.built_in:
                    solvers.require_memory(method, structure, steps)
                if self.bound:
                    information.require_memory(structure, steps)

    def settings(self) -> dict[str, Any]:
        """All that decides the results, as JSON, but for the code of users' functions. Arrays appear as digests."""
        described = [
            {
                "vertices": net.structure.size,
                "edges": _digest(net.edges, "<i8"),
                "observed": None if self.sensors else net.observed.tolist(),
                "weights": _digest(net.weights if self.weights is None else self.weights, "<f8"),
                **({"labels": list(map(_as_json, net.labels))} if self.by_vertex else {}),
            }
            for net in self.networks
        ]
        functions = {
            method.name: {"function": function_name(method.function), "options": plain_options(method.function)}
            for method in self.methods
            if not method.is_shorthand
        }
        optional = {
            "weight_error": list(self.weight_error) if isinstance(self.weight_error, tuple) else self.weight_error,
            "bound": self.bound,
            "by_vertex": self.by_vertex,
            "functions": functions,
            "draw": self.draw is not None and {"function": function_name(self.draw)},
        }
        return {
            "networks": [{"name": _as_json(name), **x} for name, x in zip(self.names or (0,), described, strict=True)],
            "sensors": self.sensors and list(self.sensors),
            "mu": _digest(self.mu, "<f8"),
            "weight_range": list(self.weight_range),
            "ratio_range": list(self.ratio_range),
            "draws": self.draws,
            "seed": self.seed,
            "walks": [None if count == np.inf else count for count in self.walks],
            "steps": list(self.steps),
            "methods": [method.name for method in self.methods],
            "precision": self.dtype.name,
            **{name: value for name, value in optional.items() if value},  # a folder that lacks them must resume
        }


def _digest(values: Numbers | None, kind: str) -> str | None:
    return None if values is None else hashlib.sha256(np.asarray(values, kind).tobytes()).hexdigest()


def _as_json(name: Hashable) -> object:
    """A key that JSON cannot hold becomes its text."""
    if isinstance(name, tuple):
        return [_as_json(part) for part in name]
    name = name.item() if isinstance(name, np.generic) else name
    return name if isinstance(name, str | int) or isinstance(name, float) and np.isfinite(name) else str(name)


def ensemble(net: Any) -> tuple[tuple[Network, ...], tuple[Hashable, ...] | None]:
    """The ``networks`` and the ``names`` of a plan."""
    if isinstance(net, Network):
        return (net,), None
    is_networkx = hasattr(net, "adj")
    if is_networkx or isinstance(net, str) or not hasattr(net, "__iter__"):
        raise InputError(f"net must be a jaxbc.Network, or a list or a mapping of them, not {type(net).__name__}")
    named = dict(net if isinstance(net, Mapping) else enumerate(net))
    if not named:
        raise InputError("net must hold at least one network")
    if len({repr(_as_json(name)) for name in named}) < len(named):
        raise InputError("two keys of the networks are spelt alike; use strings, numbers or tuples of them")
    return tuple(named.values()), tuple(named)
