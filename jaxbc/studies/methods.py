"""The methods that a sweep can run, by name. This module imports nothing heavy, as the command line reads it."""

import re
from typing import Any, NamedTuple

DEFAULT = ("direct", "least_squares", "reconstruct")
NAMES = "direct, direct_prior, direct_refine_K, least_squares, reconstruct, reconstruct_fit_weights"


class InFile(NamedTuple):
    """A function that the command line names."""

    file: str
    name: str

    def __str__(self) -> str:
        return f"{self.file}:{self.name}"


def resolve(name: str) -> tuple[str, dict[str, Any]] | None:
    """The public function and its options, or None for an unknown name."""
    if steps := re.fullmatch(r"direct_refine_([1-9][0-9]{0,2})", name):
        return "direct", {"prior": True, "refine": int(steps[1])}
    variants: dict[str, tuple[str, dict[str, Any]]] = {
        "direct_prior": ("direct", {"prior": True}),
        "reconstruct_fit_weights": ("reconstruct", {"weight_spread": "fit"}),
    }
    return (name, {}) if name in DEFAULT else variants.get(name)
