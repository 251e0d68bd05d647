"""The columns of a log as Python holds them: arrays, lists or pandas series of numbers, datetimes or text."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxbc.basics.structure import Structure
from jaxbc.basics.types import ArrayInput, Place
from jaxbc.basics.vertices import By
from jaxbc.errors import InputError
from jaxbc.timelines.cells import FrameSheet, in_pandas
from jaxbc.timelines.description import Options
from jaxbc.timelines.excursions import STOP, vertices_in
from jaxbc.timelines.reading import read_log
from jaxbc.timelines.records import Tallies


def from_columns(
    structure: Structure, given: Mapping[str, ArrayInput | None], by: By, place: Place, **options: Any
) -> Tallies:
    """The tallies of a log whose columns are ``given`` by role."""
    columns = {role: in_pandas(column) for role, column in given.items() if column is not None}
    if "leave" in columns and "duration" in columns:
        raise InputError("give leave or duration, not both")
    shapes = {role: np.shape(column) for role, column in columns.items()}
    if len(set(shapes.values())) > 1 or len(shapes.get("enter", ())) != 1 or not shapes["enter"][0]:
        raise InputError(f"the columns must be flat, of one length and not empty, but their shapes are {shapes}")
    columns["vertex"] = vertices_in(structure, columns.get("vertex"), by, place)
    series = {
        role: pd.Series(np.asarray(x) if hasattr(x, "devices") else x).reset_index(drop=True)
        for role, x in columns.items()
    }
    sheet = FrameSheet(pd.DataFrame(series, copy=False).infer_objects(), "the log", place, list(series))
    roles = {role: role if role in columns else "none" for role in given}
    index = {str(x): x for x in range(STOP, structure.size)}
    return read_log([sheet], structure, Options.checked(columns=roles, **options), "the log", index)[0]
