"""Sizes above which work is refused before anything is allocated. ``docs/files.md`` states them."""

from jaxbc.errors import InputError

FILE_BYTES = 2 * 2**30
VERTICES = 1_000_000
STEPS = 100_000
CELLS = 200_000_000
"""Entries of one (steps, b, b) table."""
XML_DEPTH = 100
WORKING_BYTES = 8 * 2**30
"""Memory that one call of a dense method may need."""


def require_cells(steps: int, observed: int) -> None:
    """Refuse a (steps, b, b) table that would not fit in memory."""
    cells = steps * observed**2
    if cells > CELLS:
        raise InputError(
            f"{steps:,} steps between {observed:,} observed vertices make a table of {cells:,} entries "
            f"({cells * 8 / 2**30:,.1f} GB), and the limit is {CELLS:,}. Use fewer steps or observed vertices."
        )


def require_memory(method: str, numbers: float, alternative: str) -> None:
    """Refuse a method whose working set of ``numbers`` float64 values is above the limit."""
    if numbers * 8 > WORKING_BYTES:
        raise InputError(
            f"this problem is too large for {method}: it needs about {numbers * 8 / 2**30:,.0f} GB, "
            f"and the limit is {WORKING_BYTES // 2**30} GB. {alternative}"
        )
