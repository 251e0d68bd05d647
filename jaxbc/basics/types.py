"""Names for what users may pass."""

import datetime
from collections.abc import Callable, Mapping, Sequence
from typing import Protocol, TypeAlias

import numpy as np


class SupportsArray(Protocol):
    """An array of NumPy or JAX, or a series or a frame of pandas, Polars or Arrow."""

    def __array__(self) -> np.ndarray: ...


ArrayInput: TypeAlias = SupportsArray | Sequence[object]
Length: TypeAlias = float | str | datetime.timedelta | np.timedelta64
"""Of time: a number in the log's unit, or a duration such as "12h"."""
Zone: TypeAlias = str | datetime.tzinfo
ColumnChoices: TypeAlias = Mapping[str, str | int | None]
"""For some roles, the name or the number of the column."""
Place: TypeAlias = Callable[[int], str]
"""Names a row in a message."""
