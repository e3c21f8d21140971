"""Linear utility on columns that are not written out, for a likelihood with many constants."""

import dataclasses
from typing import Self, final

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from dchoice.choice.part import Coefficients, Utilities
from dchoice.choice.utility.linear import Linear
from dchoice.data.coding.indexed import EVERY_ALTERNATIVE, Indexed


@final
class IndexedLinear(Linear):
    """Its x is the `values` of an `Indexed`, whose `sources` and `owners` it has."""

    sources: tuple[int, ...] = eqx.field(static=True)
    owners: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def like(cls, utility: Linear, columns: Indexed) -> Self:
        """The same utility on these columns."""
        fields = {field.name: getattr(utility, field.name) for field in dataclasses.fields(utility)}
        sources, owners = (
            tuple(k[: utility.columns].tolist()) for k in (columns.sources, columns.owners)
        )
        return cls(**fields, sources=sources, owners=owners)

    def __call__(
        self, x: Float[Array, "occasions alternatives sources"], weights: Coefficients
    ) -> Utilities:
        sources, owners = np.array(self.sources), np.array(self.owners)
        shared = np.flatnonzero(owners == EVERY_ALTERNATIVE)
        utility = x[..., sources[shared]] @ weights[shared]
        for source in np.unique(sources[owners != EVERY_ALTERNATIVE]):
            # A source's columns are consecutive, and their owners rise.
            columns = np.flatnonzero(sources == source)
            runs = np.split(columns, 1 + np.flatnonzero(np.diff(owners[columns]) > 1))
            for first, last in ((run[0], run[-1]) for run in runs):
                margins = (owners[first], x.shape[1] - 1 - owners[last]), (0, 0)
                utility += x[..., source, None] * jnp.pad(weights[first : last + 1], margins)
        return utility
