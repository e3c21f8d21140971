"""The sampler's draws as the parameters of the equivalent mixed logit."""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from dchoice.choice.coded import CodedModel
from dchoice.choice.composition import Composition
from dchoice.estimation.parameters import Cholesky

Draws = dict[str, np.ndarray]


class Places(NamedTuple):
    """Where the random tastes' parameters stand in one class's theta, and the common ones.

    A taste that is centred comes last, and has no mean here. The sampler draws one all the same,
    which is then taken off the parameter that it trades with: the `origin`, a rule's first.
    """

    means: Int[np.ndarray, " random"]
    shifts: Int[np.ndarray, " shifts"]
    spreads: Int[np.ndarray, " spreads"]
    common: Int[np.ndarray, " common"]
    # The random tastes' columns; and if one is centred, which of `common` is the origin.
    columns: Int[np.ndarray, " random"]
    origin: Bool[np.ndarray, " common"]

    @classmethod
    def of(cls, model: Composition) -> Self:
        """Those of a composition."""
        tastes = model.tastes
        size = max(part.first + part.size for part in model.parts)
        random = np.flatnonzero(np.isin(tastes.means.owners, tastes.random)[tastes.means.kept])
        spreads, columns = tastes.own(np.arange(size)), np.array(tastes.random, int)
        common = np.setdiff1d(np.arange(size), [*random, *spreads])
        count = int((columns < tastes.means.free).sum())
        origin = common == (model.terms[-1].first if count < len(columns) else -1)
        return cls(random[:count], random[count:], spreads, common, columns, origin)

    @property
    def size(self) -> int:
        """That of theta."""
        return sum(map(len, self[:4]))

    @property
    def cells(self) -> Int[np.ndarray, "2 spreads"]:
        """The row and column of each spread; independent tastes have only the diagonal's."""
        return (
            np.array(Cholesky(len(self.columns)).cells[: len(self.spreads)], int).reshape(-1, 2).T
        )

    def joined(self, *parts: np.ndarray | float) -> Float[np.ndarray, "*draws size"]:
        """Theta from its parts, in the order of the fields."""
        theta = np.zeros((*np.broadcast_shapes(*(np.shape(k)[:-1] for k in parts)), self.size))
        for places, values in zip(self[:4], parts, strict=True):
            theta[..., places] = values if np.ndim(values) == 0 else values[..., : len(places)]  # type: ignore[index]
        return theta

    def anchored(self, common: np.ndarray, level: np.ndarray) -> Float[np.ndarray, "*draws common"]:
        """The common parameters at a centred mean of zero, from those at a mean of `level`."""
        return common - self.origin * level[..., None]


def summaries(coded: CodedModel, draws: Draws) -> Float[np.ndarray, "chains draws labels"]:
    """The whole mixture's natural values, which are free of any labelling."""
    shares, means, factors = draws["shares"][..., None], _at_zero(coded, draws), draws["factors"]
    mean = (shares * means).sum(axis=-2)
    gaps = (means - mean[..., None, :])[..., None]
    covariance = (shares[..., None] * (factors @ factors.mT + gaps @ gaps.mT)).sum(axis=-3)
    sd = np.sqrt(np.diagonal(covariance, axis1=-2, axis2=-1))
    rows, others = (places := Places.of(coded.composition)).cells
    ratios = covariance[..., rows, others] / (sd[..., rows] * sd[..., others])
    spreads = np.where(rows == others, sd[..., rows], ratios)
    values = places.joined(
        mean, draws["shifts"], spreads, places.anchored(draws["common"], mean[..., -1])
    )
    for block, span in coded.own.spans():
        if block.size and not isinstance(block, Cholesky) and getattr(block, "kind", "") != "real":
            values[..., span] = np.apply_along_axis(block.natural, -1, values[..., span])
    return values


def thetas_of(coded: CodedModel, draws: Draws) -> Float[np.ndarray, "kept size"]:
    """Up to a thousand draws."""
    names, draws = (
        ("shares", "means", "factors", "shifts", "common"),
        draws | {"means": _at_zero(coded, draws)},
    )
    shares, means, factors, shifts, common = (np.concatenate(draws[name]) for name in names)
    rows, others = (places := Places.of(coded.composition)).cells
    lower = np.linalg.cholesky(factors @ factors.mT)[..., rows, others]
    common = places.anchored(common[:, None], means[..., -1])
    components = places.joined(means, shifts[:, None], lower, common)
    thetas = components[:, 0]
    if (classes := coded.composition.classes) is not None:
        thetas = np.zeros((len(components), len(coded.parameters.labels)))
        thetas[:, classes.places] = components
        thetas[:, 1 - shares.shape[1] :] = np.log(shares[:, 1:] / shares[:, :1])
    return thetas[:: -(-len(thetas) // 1000)]


def _at_zero(coded: CodedModel, draws: Draws) -> Float[np.ndarray, "*draws components random"]:
    """The components' means for traits of zero. The sampler's are at the mean traits."""
    return draws["means"] - (draws["shifts"] @ mean_moves(coded))[..., None, :]


def mean_moves(coded: CodedModel) -> Float[np.ndarray, "shifts random"]:
    """What a unit of each shift adds to each random taste, at the mean traits."""
    places, means = Places.of(coded.composition), coded.columns.means
    targets, sources = np.array(means.shifts, int).reshape(-1, 2)[places.shifts - means.free].T
    return np.array(coded.coding.trait_means)[sources, None] * (targets[:, None] == places.columns)
