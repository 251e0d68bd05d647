"""First-passage histograms between the observed vertices."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Shaped

from jaxbc.basics.rounding import amount, counted, percent, significant
from jaxbc.basics.structure import ArrayInput
from jaxbc.errors import InputError
from jaxbc.model.arrays import real_array, slack
from jaxbc.model.display import Display, displayed, shown_rows, unless_plain
from jaxbc.numerics.arrays import Numbers, concrete, on_host
from jaxbc.numerics.guest import follows_inputs

EXCESS = 1e-6
"""How far above 1 a pair's probabilities may sum, so that values printed with few digits pass."""


@displayed
@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Passages:
    """First-passage histograms between the observed vertices, as a pytree.

    Attributes:
        counts: `counts[t - 1, i, j]` walks from observed vertex i first stood on j at step t; (steps, b, b). Exact data
            hold probabilities.
        walks: How many walks there were for each pair, (b, b). It is 0 for a pair that was not measured, and 1 for
            exact data.
        is_exact: Whether the data are free of noise.
        independent: Whether each pair has walks of its own. Histograms that were made from a log share theirs.

    Examples:
        >>> data.counts.shape, data.steps
        ((9, 1, 1), 9)
    """

    counts: Float[Array, "steps b b"]
    walks: Float[Array, "b b"]
    is_exact: bool = field(default=False, metadata={"static": True})
    independent: bool = field(default=True, metadata={"static": True})

    @property
    def steps(self) -> int:
        """The horizon."""
        return self.counts.shape[-3]

    @property
    @follows_inputs
    def frequencies(self) -> Float[Array, "steps b b"]:
        """Counts over walks; zero for a pair that was not measured."""
        counts, walks = on_host((self.counts, self.walks))
        return real_array("frequencies", counts / (walks + (walks == 0).astype(walks.dtype))[..., None, :, :])

    @classmethod
    def from_counts(
        cls, counts: Shaped[ArrayInput, "steps b b"], walks: Shaped[ArrayInput, "#b #b"] | float
    ) -> "Passages":
        """Wrap measured histograms.

        Args:
            counts: The arrivals at each step, (steps, b, b).
            walks: The walks of each pair, with those that never arrived: a number, or (b, b). 0 means not measured.

        Returns:
            The data.

        Raises:
            InputError: If concrete counts are negative, not finite, or more than the walks.

        Examples:
            >>> jaxbc.Passages.from_counts([[[50]], [[25]]], 100).frequencies.ravel().tolist()
            [0.5, 0.25]
        """
        return _build(cls, counts, walks, False)

    @classmethod
    def exact(cls, r: Shaped[ArrayInput, "steps b b"]) -> "Passages":
        """Wrap exact probabilities.

        Args:
            r: The chances of first passage, (steps, b, b), as `first_passage` gives them.

        Returns:
            The data.

        Raises:
            InputError: If concrete values are no probabilities.

        Examples:
            >>> jaxbc.Passages.exact(jaxbc.first_passage(net, mu, steps=5)).is_exact
            True
        """
        return _build(cls, r, 1, True)

    def _display(self) -> Display:
        b = self.counts.shape[-1]
        title = f"Passages: {counted(b, 'observed vertex', 'observed vertices')}, {counted(self.steps, 'step')}"
        if (other := unless_plain(self, title, self.counts, 3)) is not None:
            return other
        walks = np.asarray(self.walks, float)
        source, target = np.divmod(shown_rows(b * b), b)
        counts = np.asarray(self.counts)[:, source, target].astype(float)
        arrived = counts.sum(0)
        cells = {
            "pair": [f"{i} -> {j}" for i, j in zip(source, target, strict=True)],
            **({} if self.is_exact else {"walks": list(map(amount, walks[source, target]))}),
            "arrived": list(map(percent, arrived / walks[source, target])),
            "mean step": list(map(significant, np.arange(1, self.steps + 1) @ counts / arrived)),
        }
        what = "exact probabilities" if self.is_exact else counted(walks.sum(), "walk")
        sentences = f"It holds {what} for {np.count_nonzero(walks):,} of {counted(b * b, 'ordered pair')}. "
        sentences += "A pair names two positions among the observed vertices."
        return Display(title, sentences, cells, b * b)

    def is_valid(self) -> Bool[Array, ""]:
        """The traceable form of ``require_valid``."""
        return jnp.all(
            jnp.isfinite(self.walks) & jnp.all(self.counts >= 0, 0) & ~self._overfull(self.counts, self.walks)
        )

    def _overfull(self, counts: Float[Numbers, "steps b b"], walks: Float[Numbers, "b b"]) -> Bool[Numbers, "b b"]:
        return counts.sum(0) > walks * (1 + max(slack(), EXCESS * self.is_exact))

    def require_valid(self) -> None:
        """Refuse concrete values that no experiment could give."""
        counts = np.asarray(self.counts)
        walks = np.asarray(self.walks)
        name = "probabilities" if self.is_exact else "counts"
        for what, values in ((name, counts), ("walks", walks)):
            bad = np.argwhere(~(np.isfinite(values) & (values >= 0)))
            if bad.size:
                place = tuple(bad[0].tolist())
                raise InputError(f"{what} must be finite and not negative, but entry {place} is {values[place]:g}")
        over = np.argwhere(self._overfull(counts, walks))
        if over.size:
            i, j = over[0]
            limit = "1" if self.is_exact else f"its {walks[i, j]:.0f} walks"
            raise InputError(f"the {name} of pair ({i}, {j}) sum to {counts[:, i, j].sum():.10g}, above {limit}")


def _build(cls: type[Passages], counts: ArrayInput, walks: ArrayInput | float, is_exact: bool) -> Passages:
    table = real_array("counts", counts)
    totals = real_array("walks", walks)
    if table.ndim != 3 or table.shape[1] != table.shape[2] or not table.size:
        raise InputError(f"passages must have shape (steps, b, b), not {table.shape}; build a batch under jax.vmap")
    if totals.shape not in ((), table.shape[1:]):
        raise InputError(f"walks must be a number or have shape {table.shape[1:]}, not {totals.shape}")
    data = cls(table, real_array("walks", on_host(totals) + np.zeros(table.shape[1:], totals.dtype)), is_exact)
    if concrete(data):
        data.require_valid()
    return data
