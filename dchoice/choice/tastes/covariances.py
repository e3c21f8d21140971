"""Covariance structures for a vector of random tastes or effects."""

import abc
import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, final

import numpy as np
from jaxtyping import Array, Float

from dchoice.errors import DchoiceError, check_count, listing
from dchoice.estimation.parameters import Block, Cholesky, Each, Loadings
from dchoice.spec import Spec


class Entries(NamedTuple):
    """A covariance's parameters. `rows` says whose units each carries; `start` is in them."""

    labels: list[str]
    blocks: list[Block]
    rows: list[int]
    start: list[float]


class Covariance(Spec):
    """A covariance matrix F F', given by its factor F."""

    @abc.abstractmethod
    def _layout(self, names: Sequence[str]) -> Entries:
        """The parameters, for a vector whose entries have these names."""

    @abc.abstractmethod
    def _factor(self, theta: Float[Array, " size"], rows: int) -> Float[Array, "rows latent"]:
        """The factor, from this covariance's own part of theta."""

    def _latent(self, rows: int) -> int:
        """The number of standard normal variables behind the vector."""
        return rows

    def _times(
        self, factor: Float[Array, "rows latent"], z: Float[Array, "latent draws"]
    ) -> Float[Array, "rows draws"]:
        """factor @ z."""
        return factor @ z


@final
class Independent(Covariance):
    """No correlation. The parameters are `sd[name]`; for a probit's, see `Probit`."""

    def _layout(self, names: Sequence[str]) -> Entries:
        size = len(names)
        labels = [f"sd[{name}]" for name in names]
        return Entries(labels, [Each("scale", size)], list(range(size)), [1.0] * size)

    def _factor(self, theta: Float[Array, " size"], rows: int) -> Float[Array, "rows rows"]:
        return theta * np.eye(rows, dtype=bool)

    def _times(
        self, factor: Float[Array, "rows rows"], z: Float[Array, "rows draws"]
    ) -> Float[Array, "rows draws"]:
        # The derivative of so thin a matrix product is slow on the CPU.
        return factor.sum(axis=1, keepdims=True) * z


@final
class Full(Covariance):
    """Any covariance. The parameters are `sd[name]` and `corr[first,second]`."""

    def _layout(self, names: Sequence[str]) -> Entries:
        return self._cholesky(names, "", anchored=False)

    def _cholesky(self, names: Sequence[str], prefix: str, anchored: bool) -> Entries:
        block = Cholesky(len(names), anchored)
        labels = [
            f"{prefix}sd[{names[row]}]" if row == k else f"{prefix}corr[{names[k]},{names[row]}]"
            for row, k in block.cells
        ]
        start = [float(row == column) for row, column in block.cells]
        return Entries(labels, [block], [row for row, _ in block.cells], start)

    def _factor(self, theta: Float[Array, " size"], rows: int) -> Float[Array, "rows rows"]:
        return Cholesky(rows).matrix(theta)


@final
class Factors(Covariance):
    """A few common factors plus a part unique to each entry: L L' + diag(unique_sd^2).

    The parameters are `loading[name,factor]` and `unique_sd[name]`. Factor k does not load on the
    first k - 1 entries, which fixes the rotation, and each factor's largest loading is positive.

    Args:
        k: The number of factors.
        unique: False leaves out the unique part, so that the integral has only k dimensions.
    """

    k: int
    unique: bool = True

    def __check_init__(self) -> None:
        check_count("k", self.k)

    def _layout(self, names: Sequence[str]) -> Entries:
        size = len(names)
        common = self._loadings(names, "loading", unique_parameters=size * self.unique)
        if not self.unique:
            return common
        return Entries(
            common.labels + [f"unique_sd[{name}]" for name in names],
            [*common.blocks, Each("scale", size)],
            common.rows + list(range(size)),
            common.start + [0.8] * size,
        )

    def _loadings(self, names: Sequence[str], label: str, unique_parameters: int) -> Entries:
        """The common part, refused if the whole has more parameters than a full covariance."""
        size, block = len(names), Loadings(len(names), self.k)
        most = size * (size + 1) // 2
        if self.k > size or block.size + unique_parameters > most:
            raise DchoiceError(
                f"{self!r} is not identified for {listing(names)}: with the unique part it has "
                f"more parameters than their covariance has distinct entries ({most}). Use fewer "
                "factors, dc.Independent() or dc.Full()."
            )
        # Loadings of zero are a saddle, and equal ones would hide the factors' differences.
        start = [0.6 if row == k else 0.2 * (-1) ** (row * k) for row, k in block.cells]
        labels = [f"{label}[{names[row]},{k + 1}]" for row, k in block.cells]
        return Entries(labels, [block], [row for row, _ in block.cells], start)

    def _factor(self, theta: Float[Array, " size"], rows: int) -> Float[Array, "rows latent"]:
        block = Loadings(rows, self.k)
        common = block.matrix(theta[: block.size])
        if not self.unique:
            return common
        unique = theta[block.size :] * np.eye(rows, dtype=bool)
        return theta.__array_namespace__().concat([common, unique], axis=1)

    def _latent(self, rows: int) -> int:
        return self.k + rows * self.unique


@dataclasses.dataclass(frozen=True)
class Normal:
    """A vector of so many `rows` with mean zero and this covariance.

    `apart` counts further entries, each with a standard normal variable of its own.
    """

    covariance: Covariance
    rows: int
    apart: int = 0

    @property
    def latent(self) -> int:
        """The number of standard normal variables behind it."""
        return self.apart + (self.covariance._latent(self.rows) if self.rows else 0)

    def layout(self, names: Sequence[str]) -> Entries:
        """Its parameters, when its entries have these names."""
        return (self.covariance if self.rows else Independent())._layout(names)

    def factor(self, theta: Float[Array, " size"]) -> Float[Array, "rows latent"]:
        """F, from its own part of theta."""
        return (self.covariance if self.rows else Independent())._factor(theta, self.rows)

    def times(
        self, factor: Float[Array, "rows latent"], z: Float[Array, "*occasions latent draws"]
    ) -> Float[Array, "*occasions rows draws"]:
        """factor @ z."""
        return factor @ z if self.apart else self.covariance._times(factor, z)
