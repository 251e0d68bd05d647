"""What ``mend`` returns."""

from typing import TYPE_CHECKING, NamedTuple

from jaxbc.basics.rounding import amount, counted, rounded, significant
from jaxbc.model.display import Cells, Display, displayed, short
from jaxbc.model.estimate import Estimate
from jaxbc.model.network import Network
from jaxbc.model.status import Status

if TYPE_CHECKING:
    import pandas as pd


def edits_table(edits: "pd.DataFrame") -> Cells:
    """With few digits. A 95% interval is about four standard errors wide."""
    cells = {end: list(map(short, edits[end])) for end in ("source", "target")}
    cells["given"] = list(map(significant, edits["given"]))
    cells |= {x: list(map(rounded, edits[x], (edits["high"] - edits["low"]) / 4)) for x in ("weight", "low", "high")}
    cells["evidence"] = list(map(amount, edits["evidence"].round()))
    return cells | {"rivals": [", ".join(f"{short(x)} – {short(y)}" for x, y in pairs) for pairs in edits["rivals"]]}


@displayed
class Mended(NamedTuple):
    """The edits, the network with them, and its estimate."""

    edits: "pd.DataFrame"
    network: Network
    estimate: Estimate

    @property
    def message(self) -> str:
        """What was found, in words."""
        if len(self.edits):
            doubt = " Where an edit has rivals, one of those may be the true one." * any(self.edits["rivals"])
            return f"The data ask for {counted(len(self.edits), 'edit')} to the network.{doubt}"
        if int(self.estimate.status) <= Status.PARTIAL:
            return "The data contradict no weight of the network."
        return (
            "No few edits explain the data, so nothing was edited. All the weights may be rough, which reconstruct "
            'allows for with weight_spread="fit" (--weight-spread fit); or a vertex may be missing, or a known mu wrong.'
        )

    def _display(self) -> Display:
        cells = edits_table(self.edits) if len(self.edits) else {}
        return Display(f"Mended: {self.network.structure.summary}", self.message, cells, len(self.edits))
