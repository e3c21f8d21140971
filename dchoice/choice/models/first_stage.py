"""What a control function or a copula adds to the errors, and how strong its instruments are.

Two things move the estimates that people's own scores do not show. The first stage is estimated,
from as many draws as there are markets. And a market's people share the part of its demand shock
that price does not reveal. Both shift utilities, and a shift in utilities moves the coefficients by
its projection on their columns. That projection is taken under a plain logit, for which the result
is the two-step covariance of Murphy and Topel (1985), clustered by market and by person.
"""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float, Int
from scipy import special

from dchoice import runtime
from dchoice.choice.analysis.population import mirrored
from dchoice.choice.coded import CodedModel
from dchoice.choice.composition import Composition
from dchoice.choice.likelihood.linear_logit import linear_columns
from dchoice.choice.models.plain import Plain, choices_of, inverted
from dchoice.choice.part import Theta
from dchoice.choice.utility.nonlinear import Nonlinear
from dchoice.data.choices.grid import Grid
from dchoice.data.coding import controls
from dchoice.data.coding.design import Design
from dchoice.data.coding.indexed import Indexed
from dchoice.data.copula import through_ranks
from dchoice.data.endogeneity import WEAK_F, Copula, weak
from dchoice.data.weights import are_counts
from dchoice.estimation.inference.covariance import sum_by
from dchoice.estimation.inference.outcome import Estimate

Matrix = Float[np.ndarray, "size size"]
Influence = Float[np.ndarray, "occasions size"]
Owners = Int[np.ndarray, " people"] | None
# The tastes at which a shift is matched.
_POINTS = 256
# The range of a model's scale against a plain logit's.
_SCALES = 0.5, 2.5


class TwoStep:
    """The first stage of a model on its estimation sample."""

    def __init__(self, coded: CodedModel, design: Design, grid: Grid) -> None:
        spec = coded.formulas.endogenous
        assert spec is not None
        self._coded, self._design, self._spec = coded, design, spec
        self._found = found = controls.regression(design, grid, coded.formulas)
        self._markets = controls.markets_of(grid, spec)
        self._span = coded.formulas.controls(coded.coding)[: len(spec._names)]
        self._residuals = design.columns.only(self._span).dense
        self._triangle = found.triangle()
        root = controls.inverse_of(self._triangle[:, : len(found.names)])
        self._inverse = root @ root.T

    def report(self) -> dict[str, Any]:
        """By term, the fields of a `FirstStage` as plain data; and how many `markets` there are."""
        found, slopes = self._found, self._coded.coding.learned[controls.KEY]["slopes"]
        size, terms = len(found.names), {}
        regressors, explained = np.hsplit(self._triangle, [size])
        # Bases of the regressors that are in utility, and of what the instruments add to them.
        inside = regressors[:, : found.included]
        beyond = np.eye(len(regressors)) - inside @ controls.inverse_of(inside)
        added = beyond @ regressors
        rank = controls.rank_of(regressors) - controls.rank_of(inside)
        added /= np.linalg.norm(regressors, axis=0) + ~regressors.any(axis=0)
        excluded = np.linalg.svd(added)[0][:, :rank].T
        effects, on_slopes = excluded @ explained, excluded @ regressors
        total, influences = found.weights.sum(), self._influences()
        for k, name in enumerate(self._spec._names):
            covariance = self._two_way(influences[k], None)
            centred = explained[1:, k]  # The first regressor is the constant.
            left = np.sum((explained[:, k] - regressors @ slopes[:, k]) ** 2)
            # With several terms, what the others leave of this one (Sanderson and Windmeijer 2016).
            mix = np.insert(-np.linalg.lstsq(np.delete(effects, k, 1), effects[:, k])[0], k, 1)
            spread = self._two_way(np.tensordot(mix, influences, 1) @ on_slopes.T, None)
            own = effects[:, k] @ inverted(on_slopes @ covariance @ on_slopes.T) @ effects[:, k]
            given = (effects @ mix) @ inverted(spread) @ (effects @ mix)
            gained = effects[:, k] @ effects[:, k]
            terms[name] = {
                "names": found.names,
                "estimates": slopes[:, k].tolist(),
                "errors": np.sqrt(np.maximum(np.diag(covariance), 0)).tolist(),
                "r_squared": float(1 - left / (centred @ centred)),
                "sd": float(np.sqrt(left / total)),
                "partial_r_squared": float(gained / (gained + left)),
                "f": float(
                    gained / max(rank, 1) / left * (self._offers - controls.rank_of(regressors))
                ),
                "robust_f": float(own / max(rank, 1)),
                "strength": float(given / max(rank - len(mix) + 1, 1)),
            }
        return {"terms": terms, "markets": self._count}

    def doubts(self, report: dict[str, Any]) -> list[str]:
        """Warnings of weak instruments, and of too few markets."""
        terms, messages = report["terms"], []
        for name, stage in terms.items() if not isinstance(self._spec, Copula) else ():
            messages += [weak(name, stage["strength"], len(terms))] * (stage["strength"] < WEAK_F)
        if report["markets"] < controls.FEW_MARKETS:
            messages.append(
                f"The first stage has only {report['markets']} markets, too few for its errors. If "
                "demand shocks are new more often, name the columns that say when as `market`."
            )
        return messages

    def covariance(
        self, model: Composition, theta: Theta, free: Float[np.ndarray, "size _"], owners: Owners
    ) -> Matrix:
        """What to add to the covariance of theta, which moves along the `free` directions only.

        `owners` are the clusters of people that this covariance has already, if any.
        """
        coded, design = self._coded, self._design
        with runtime.on_host(), runtime.precision("float64"):
            traits = design.traits[np.linspace(0, len(design.traits) - 1, _POINTS).astype(int)]
            z = mirrored(max(1, model.tastes.normal.latent), _POINTS)[: model.tastes.normal.latent]
            tastes = runtime.compiled(_tastes, True)(model, np.asarray(theta, float), traits, z.T)
            weights, slopes, shares = map(np.asarray, tastes)
        slopes, mean = slopes @ free, shares @ weights
        curved = model.utility.slopes(design.x, mean) if type(model.utility) is Nonlinear else None
        columns = linear_columns(coded, design, curved).only(slice(len(mean)))
        counted = design.weights[design.person] * model.counted(design)
        plain = Plain.of(columns, design, counted)
        inverse = inverted(np.einsum("p,pck,pcl->kl", shares, slopes, plain.information @ slopes))
        scores, of_controls = self._logit_influences(columns, plain, counted)
        by_control = np.einsum("p,pe,pck->eck", shares, weights[:, self._span], slopes)
        first = np.einsum("etc,eck->tk", of_controls, by_control, optimize=True) @ inverse
        shared = scores @ np.tensordot(shares, slopes, 1) @ inverse * self._scale(plain, mean)
        within = self._clustered(shared, self._markets) - self._by_people(shared, owners, True)
        added = self._two_way(first, owners) + _positive_part(within, inverse)
        return free @ added @ free.T

    @property
    def _count(self) -> int:
        return len(np.unique(self._markets[self._found.weights.any(axis=1)]))

    @property
    def _offers(self) -> float:
        weights = self._found.weights
        return (weights if are_counts(self._design.weights) else weights != 0).sum()

    def _influences(self) -> Float[np.ndarray, "terms occasions regressors"]:
        """How far each occasion moves the first stage's slopes."""
        parts = (
            (weights * self._residuals[:, place].T)[..., None] * z
            for place, z, weights in self._found.by_alternative()
        )
        return sum(parts) @ self._inverse  # type: ignore[operator]

    def _logit_influences(
        self, columns: Indexed, plain: Plain, counted: Float[np.ndarray, " occasions"]
    ) -> tuple[Influence, Float[np.ndarray, "terms occasions columns"]]:
        """Each occasion's score in the plain logit, and what its part in the first stage adds.

        That is for a control whose coefficient is one.
        """
        design, found, places = self._design, self._found, range(len(self._design.alternatives))
        utility = np.column_stack([columns.of_alternative(j) @ plain.beta for j in places])
        shares = special.softmax(np.where(design.available, utility, -np.inf), axis=1)
        means = sum(shares[:, [j]] * columns.of_alternative(j) for j in places)
        taken, expected = (
            choices_of(design) * counted[:, None],
            shares * (counted * design.repeats)[:, None],
        )
        scores = sum((taken - expected)[:, [j]] * columns.of_alternative(j) for j in places)

        def lost(place: int) -> Influence:
            """The score's fall for a unit more of each occasion's utility of this alternative."""
            return expected[:, [place]] * (columns.of_alternative(place) - means)

        crossed = sum(z.T @ lost(place) for place, z, _ in found.by_alternative())
        added = self._influences() @ crossed
        for place, z, weights in found.by_alternative() if isinstance(self._spec, Copula) else ():
            # The first stage takes up some of any change in the scores.
            net = lost(place) - weights[:, None] * z @ (self._inverse @ crossed)
            for k in range(len(added)):
                added[k] -= through_ranks(found.explained[:, place, k], weights, net)
        return scores, added  # type: ignore[return-value]

    def _scale(self, plain: Plain, weights: Float[np.ndarray, " columns"]) -> float:
        """The model's utils for one of the plain logit's, by the formula's variables."""
        uses = self._coded.formulas.variables_by_column(self._coded.coding)
        some = [k for k, variables in enumerate(uses) if variables or k in self._span]
        precise = inverted(plain.covariance[np.ix_(some, some)]) @ plain.beta[some]
        return float(np.clip(precise @ weights[some] / (precise @ plain.beta[some] or 1), *_SCALES))

    def _two_way(self, influence: Influence, owners: Owners) -> Matrix:
        """The covariance of a sum whose terms go together within a market or a person."""
        by_market = self._clustered(influence, self._markets)
        both = self._by_people(influence, owners, True)
        return by_market + _positive_part(
            self._by_people(influence, owners, False) - both, by_market
        )

    def _clustered(self, influence: Influence, groups: Int[np.ndarray, " occasions"]) -> Matrix:
        totals = sum_by(groups, influence, groups.max() + 1)
        return totals.T @ totals * self._count / max(self._count - 1, 1)

    def _by_people(self, influence: Influence, owners: Owners, in_markets: bool) -> Matrix:
        """By person, or by person and market. A whole weight counts so many people."""
        design = self._design
        groups = design.person if owners is None else owners[design.person]
        if owners is None and are_counts(design.weights):
            influence = influence / np.sqrt(np.maximum(design.weights, 1))[design.person, None]
        groups = groups.astype(np.int64) * len(groups) + self._markets * in_markets
        return self._clustered(influence, pd.factorize(groups)[0])


def _tastes(
    model: Composition, theta: Array, traits: Float[Array, "points traits"], z: Array
) -> tuple[Array, Array, Array]:
    """At each point of each class: the weights, their slopes in theta, and the point's share."""

    def weights(theta: Array) -> Float[Array, "all columns"]:
        def of_class(own: Array) -> Array:
            tastes = jax.vmap(lambda *point: model.tastes(own, point[0], point[1][:, None])[:, 0])
            return model.utility.weights(tastes(traits, z).T).T

        return jnp.concatenate(model.by_class(of_class, theta))

    shares = jnp.exp(model.log_shares(theta, traits)).T.ravel() / len(traits)
    return weights(theta), jax.jacfwd(weights)(theta), shares


def _positive_part(matrix: Matrix, like: Matrix) -> Matrix:
    """A symmetric matrix without its negative part, measured against a covariance `like` it."""
    sizes = np.sqrt(np.maximum(np.diag(like), 0)) + (np.diag(like) <= 0)
    variances, axes = np.linalg.eigh(like / np.outer(sizes, sizes))
    is_kept = variances > 1e-11 * variances.max(initial=0)
    axes, sds = axes[:, is_kept], np.sqrt(variances[is_kept])
    into, back = axes / sds / sizes[:, None], axes * sds * sizes[:, None]
    values, vectors = np.linalg.eigh(into.T @ matrix @ into)
    return (back @ vectors * np.maximum(values, 0)) @ (back @ vectors).T


def widened(estimate: Estimate, model: Composition, stage: TwoStep, clusters: Owners) -> Estimate:
    """The estimate with the first stage in its covariances of every kind."""
    if not estimate.covariances:
        return estimate
    sizes = np.outer(estimate.scale, estimate.scale)
    usable = (k for k in estimate.covariances.values() if np.isfinite(k).all())
    variances, axes = np.linalg.eigh(next(usable, 0 * sizes) / sizes)
    free = axes[:, variances > 1e-12 * variances.max()] * estimate.scale[:, None]
    if not free.size:
        return estimate
    by_person = stage.covariance(model, estimate.theta, free, None)
    added = (
        {}
        if clusters is None
        else {"cluster": stage.covariance(model, estimate.theta, free, clusters)}
    )
    kinds = {k: v + added.get(k, by_person) for k, v in estimate.covariances.items()}
    return dataclasses.replace(estimate, covariances=kinds)
