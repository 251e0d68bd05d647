"""The pytrees: networks, observations and estimates."""

from jaxbc.model.estimate import Estimate as Estimate
from jaxbc.model.network import Network as Network
from jaxbc.model.passages import Passages as Passages
from jaxbc.model.sightings import Sightings as Sightings
from jaxbc.model.status import Status as Status
from jaxbc.model.validation import Data as Data
from jaxbc.model.visits import Visits as Visits
