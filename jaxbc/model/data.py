"""The kinds of data that jaxbc ships."""

from typing import TypeAlias

from jaxbc.model.passages import Passages
from jaxbc.model.sightings import Sightings
from jaxbc.model.visits import Visits

Data: TypeAlias = Passages | Sightings | Visits
