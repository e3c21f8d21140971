"""A model's latent variables as one mechanism: their coefficients, equations, labels and starts."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from dchoice.choice.part import Description
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.choice.terms.bound import Bound, Mechanism, Setting
from dchoice.choice.terms.latent.measurement import Measurement
from dchoice.choice.terms.latent.specs import NORMAL, Latent
from dchoice.choice.utility.linear import Interaction
from dchoice.data.choices.grid import Grid
from dchoice.data.coding.design import EVERY, Design
from dchoice.data.coding.indicators import Indicator
from dchoice.errors import DchoiceError, listing
from dchoice.kernels import ordered

# At the start, a latent variable moves its first indicator by this share of that one's sd.
_SHARE = 0.5
_JOINT = "The log-likelihood is that of the choices and the indicators together."

# A multiple of the parameter of some label, or with "" of one.
Entry = tuple[float, str]


class _Response(NamedTuple):
    """What the answers to an indicator show of its response, at a spread of one if it is ordered.

    Attributes:
        quantiles: Where its levels part, about a mean of zero.
    """

    mean: float
    sd: float
    quantiles: Float[np.ndarray, " levels-1"]


@dataclasses.dataclass(frozen=True)
class Hybrid(Mechanism):
    """`own` are the parameters of a `dc.Utility`, any of which may be a latent variable."""

    latents: tuple[Latent, ...]
    own: tuple[str, ...]

    @property
    def owners(self) -> dict[str, Latent]:
        """For each indicator, the first latent variable that names it, whose settings it has."""
        owners: dict[str, Latent] = {}
        for latent in self.latents:
            owners |= {name: latent for name in latent._by_column if name not in owners}
        return owners

    @property
    def indicators(self) -> list[Indicator]:
        """The columns that it reads."""
        pairs = self.owners.items()
        return [Indicator(k, of._by_column[k] != NORMAL, of.levels, of.missing) for k, of in pairs]

    @property
    def _kinds(self) -> dict[str, str]:
        return dict.fromkeys(("indicators", "random tastes"), "a latent variable")

    def check(self, random: Mapping[str, Any], shifts: Mapping[str, str]) -> None:
        """Refuse a model's arguments that would describe a latent variable a second time."""
        for name in (latent.name for latent in self.latents):
            if name in random or name in shifts:
                raise DchoiceError(
                    f"The latent variable {name!r} is normal, and its `causes` shift it. Leave it "
                    "out of `random` and `shifts`."
                )
            if any(name in latent.interacts for latent in self.latents):
                raise DchoiceError(
                    f"The latent variable {name!r} cannot be in `interacts`. To correlate several, "
                    "pass covariance=dc.Full()."
                )
        if EVERY in shifts:
            raise DchoiceError(
                "A lone formula in `shifts` would move the latent variables too. Name the "
                "coefficients, as in {'price': 'income'}."
            )

    def _learn(self, design: Design, grid: Grid) -> dict[str, Any]:
        assert design.indicators is not None
        answers, moments = pd.DataFrame(design.indicators, columns=list(self.owners)), {}
        correlations = answers[grid.given_weights > 0].corr().fillna(0.25)
        for name, column in answers.items():
            known = column.notna().to_numpy()
            values, weights = column.to_numpy()[known], grid.given_weights[known]
            shares = weights / (weights.sum() or 1)
            count = len(design.coding.learned["levels"].get(name, ()))
            moments[name] = {
                "mean": (mean := float(shares @ values)),
                "sd": float(shares @ (values - mean) ** 2) ** 0.5 or 1.0,
                "shares": np.bincount(values.astype(int), shares, count).tolist() if count else [],
                "answers": int((weights > 0).sum()),
                "correlations": [correlations[name][_first(k)] for k in self.latents],
            }
        return {"moments": moments}

    def labels(self, names: CoefficientNames) -> list[str]:
        """The coefficients that it adds to these: the latent variables, and then their effects."""
        added = [latent.name for latent in self.latents if latent.name not in self.own]
        if clashes := [name for name in added if name in names.labels]:
            raise DchoiceError(
                f"{listing(clashes)} is a latent variable and also a term of the model. Rename it; "
                "it enters utility through `interacts`."
            )
        return added + [f"{target}:{name}" for target, name in self._pairs(names)]

    def interactions(self, names: CoefficientNames) -> tuple[Interaction, ...]:
        """Where the effects stand among all the coefficients."""
        triples = ((target, f"{target}:{name}", name) for target, name in self._pairs(names))
        return tuple(Interaction(*map(names.labels.index, triple)) for triple in triples)

    def _pairs(self, names: CoefficientNames) -> list[tuple[str, str]]:
        """Each coefficient that a latent variable moves, and that variable."""
        pairs = (
            (names.labels[column], latent.name)
            for latent in self.latents
            for name in latent.interacts
            for column in names.matching(name, "interacts")
        )
        return list(dict.fromkeys(pairs))

    def _bind(self, setting: Setting) -> list[Bound]:
        learned, places = setting.coding.learned, setting.names.labels.index
        table = _Equations(self, learned["moments"], learned["levels"])
        effects = [interaction.effect for interaction in self.interactions(setting.names)]
        names = [latent.name for latent in self.latents]
        guesses = {places(name): table.means[name] for name in names} | dict.fromkeys(effects, 0.0)
        term = table.measurement(len(set(names) - set(self.own)) + len(effects))
        answers = sum(moments["answers"] for moments in learned["moments"].values())
        anchors = (f"{k.name} has the loading {k.anchor:g} on {_first(k)}." for k in self.latents)
        about = Description(
            list(table.starts),
            facts={"Indicators": f"{len(self.owners)}, with {answers:,} answers"},
            notes=[_JOINT, " ".join(anchors)],
            features={
                f"{k.name} measured by {name}": [] for k in self.latents for name in k._by_column
            },
            scale=[table.units.get(label, 1.0) for label in table.starts],
            guesses=guesses,
            sizes={places(name): table.sizes[name] for name in names},
            rates=tuple(map(places, names)),
            remedy=(
                ("loading", "intercept", "error_sd"),
                "A latent variable needs indicators that go together, usually three or more, of "
                "which the first is a good one. With fewer, hold an `error_sd` with `fixed=`.",
            ),
        )
        work = -(-len(self.owners) // len(setting.coding.alternatives))
        part = setting.bind(term, about, names, has_state=False, follows_choices=False, work=work)
        about = dataclasses.replace(part.about, prior=(part.about.start, 10.0))
        return [dataclasses.replace(part, about=about)]


def _first(latent: Latent) -> str:
    return next(iter(latent._by_column))


class _Equations:
    """The parameters of the measurement equations, with starts that match the sample's moments.

    Attributes:
        means, sizes: Each latent variable's first mean, and its unit.
        units: By label, that of a parameter, if it is not one.
    """

    def __init__(
        self, hybrid: Hybrid, moments: Mapping[str, Any], levels: Mapping[str, Any]
    ) -> None:
        self._hybrid, self._moments, self._levels = hybrid, moments, levels
        self._slopes: dict[str, float] = {}
        self._spreads: dict[str, float] = {}
        # The sets of thresholds that rise from zero, and the free ones.
        self._positive: dict[str, dict[str, float]] = {}
        self._free: dict[str, dict[str, float]] = {}
        self.units: dict[str, float] = {}
        firsts = {k.name: (self._response(_first(k)), k.anchor) for k in hybrid.latents}
        self.means = {name: first.mean / anchor for name, (first, anchor) in firsts.items()}
        self.sizes = {name: first.sd / abs(anchor) for name, (first, anchor) in firsts.items()}
        self._rows = [self._equation(name, owner) for name, owner in hybrid.owners.items()]
        self._slopes = dict(sorted(self._slopes.items(), key=lambda k: k[0].startswith("inter")))

    @property
    def starts(self) -> dict[str, float]:
        """By label, in the order of theta."""
        groups = self._slopes, self._spreads, *self._positive.values(), *self._free.values()
        return {label: start for group in groups for label, start in group.items()}

    def measurement(self, added: int) -> Measurement:
        """The term."""
        hybrid, places = self._hybrid, {label: k for k, label in enumerate(["", *self.starts])}
        equations = np.zeros((len(self._rows), max(map(len, self._rows)), len(places)))
        for equation, row in zip(equations, self._rows, strict=True):
            for entry, (factor, label) in zip(
                equation, row + row[-1:] * len(equation), strict=False
            ):
                entry[places[label]] = factor

        def array(group: Mapping[str, float]) -> np.ndarray:
            return np.array([*group.values()], float)

        return Measurement(
            tuple(latent.name for latent in hybrid.latents),
            tuple(owner._by_column[name] for name, owner in hybrid.owners.items()),
            tuple(len(row) - 2 - len(hybrid.latents) for row in self._rows),
            tuple(owner.thresholds == "symmetric" for owner in hybrid.owners.values()),
            added,
            equations,
            array(self._slopes),
            array(self._spreads),
            tuple(map(array, self._positive.values())),
            tuple(map(array, self._free.values())),
        )

    def _response(self, name: str) -> _Response:
        owner, moments = self._hybrid.owners[name], self._moments[name]
        if (kind := owner._by_column[name]) == NORMAL:
            return _Response(moments["mean"], moments["sd"], np.zeros(0))
        widening = (1 - _SHARE**2) ** -0.5
        quantiles = widening * ordered.matching(kind, np.array(moments["shares"]))
        origin = quantiles.mean() if owner.thresholds == "symmetric" else quantiles[0]
        return _Response(-origin, widening * ordered.LINKS[kind], quantiles)

    def _equation(self, name: str, owner: Latent) -> list[Entry]:
        """An indicator's intercept, spread, loadings and thresholds."""
        response, is_anchor = self._response(name), name == _first(owner)
        loadings, explained = self._loadings(name, response.sd)
        zero, is_ordered = (0.0, ""), len(response.quantiles) > 0
        if is_ordered and owner.thresholds == "own":
            return [zero, (1.0, ""), *loadings, *self._own(name, explained, is_anchor)]
        intercept, spread = (1.0, f"intercept[{name}]"), (1.0, f"error_sd[{name}]")
        if not is_anchor:
            self._slopes[intercept[1]] = response.mean - explained
            self.units[intercept[1]] = response.sd
        sharers = [k for k, of in self._hybrid.owners.items() if of is owner and k in self._levels]
        if is_ordered and name == sharers[0]:
            spread = 1.0, ""
        else:
            self._spreads[spread[1]] = 1.0 if is_ordered else response.sd * (1 - _SHARE**2) ** 0.5
        thresholds = self._symmetric(owner, sharers) if is_ordered else []
        return [zero if is_anchor else intercept, spread, *loadings, *thresholds]

    def _loadings(self, name: str, sd: float) -> tuple[list[Entry], float]:
        """An indicator's, and what they add to its mean at the start."""
        entries, explained = [], 0.0
        correlations, latents = self._moments[name]["correlations"], self._hybrid.latents
        for latent, correlation in zip(latents, correlations, strict=True):
            if name not in latent._by_column or name == _first(latent):
                entries.append((start := latent.anchor * (name in latent._by_column), ""))
            else:
                entries.append((1.0, label := f"loading[{name},{latent.name}]"))
                self.units[label] = sd / self.sizes[latent.name]
                share = np.clip(np.sign(latent.anchor) * correlation / _SHARE**2, -1.5, 1.5)
                start = self._slopes[label] = self.units[label] * share
            explained += start * self.means[latent.name]
        return entries, explained

    def _own(self, name: str, mean: float, is_anchor: bool) -> list[Entry]:
        """Its own thresholds. The first indicator's first is zero."""
        labels = [f"threshold[{name},{k}]" for k in ordered.boundaries(self._levels[name])]
        starts = dict(zip(labels, mean + self._response(name).quantiles, strict=True))
        if is_anchor:
            del starts[labels[0]]
        if starts:
            (self._positive if is_anchor else self._free)[name] = starts
        return [(1.0, label) if label in starts else (0.0, "") for label in labels]

    def _symmetric(self, owner: Latent, sharers: Sequence[str]) -> list[Entry]:
        """Those that some indicators share. The parameters are the ones above zero."""
        levels = self._levels[sharers[0]]
        for name in (k for k in sharers if self._levels[k] != levels or len(levels) < 3):
            raise DchoiceError(
                f"Symmetric thresholds need one scale of three levels or more, and {name!r} has "
                f"{listing(self._levels[name], 12)}. List the scale in `levels`, or use "
                "thresholds='own'."
            )
        quantiles = np.mean([self._response(name).quantiles for name in sharers], axis=0)
        half = len(quantiles) // 2
        labels = [f"threshold[{owner.name},{k}]" for k in ordered.boundaries(levels)[-half:]]
        starts = (quantiles - quantiles[::-1])[-half:] / 2
        self._positive[labels[0]] = dict(zip(labels, starts, strict=True))
        above, middle = [(1.0, label) for label in labels], [(0.0, "")] * (len(quantiles) % 2)
        return [(-1.0, label) for label in labels[::-1]] + middle + above
