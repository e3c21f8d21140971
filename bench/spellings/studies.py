"""A small model on an awkward panel, and the ways to spell the two."""

import dataclasses
import functools
from collections.abc import Collection
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

import dchoice as dc

FAMILIES = "logit", "logit", "logit", "nested", "loyal", "mixed", "probit", "posterior"
# These logits read the counts as another response.
_RESPONSES = {"shares": "shares", "ties": "ranks"}
# These rules read them as quantities.
_OF_UNITS = {"mdcev": dc.rules.MDCEV("price", "budget"), "volumetric": dc.rules.Volumetric()}
_OF_UNITS |= {"units": dc.rules.Units("feat", law="poisson")}
_RESPONSES |= dict.fromkeys(_OF_UNITS, "quantities")
FAMILIES += tuple(_RESPONSES)
FAMILIES += "ordered", "hybrid"
FAMILIES += "within", "considering", "regret", "sampled", "screening"
POSTERIORS = "posterior", "screening"
MIXED = "mixed", "ordered", "hybrid", "within"
# These draw for each person and alternative, so only what keeps the draws is comparable.
_SIMULATED, _SAME_DRAWS = ("probit", *POSTERIORS), ("wide", "saved")
# These draw shocks for each person and good, but take any form of utility.
_SPENDING = "mdcev", "volumetric"
UTILITIES = "shifts", "text", "nonlinear", "term", "brand column"
OTHERS = "zeros", "wide", "base", "units", "order", "copies", "written out", "saved"
# What "units" multiplies prices and sizes by.
UNIT = 8


class Effect(NamedTuple):
    """An attribute's term, perhaps times a trait, and perhaps for one brand only."""

    name: str
    value: float
    attribute: str
    trait: str = ""
    owner: str = ""


class Feature(dc.Term):
    """The effects of `feat` as a user's term."""

    coefficients = {"feat": 0.0, "urban_feat": 0.0}  # noqa: RUF012
    reads = ("feat", "urban")

    def __call__(self, utility: Any, beta: Any, state: Any, x: Any) -> Any:
        return utility + (beta["feat"] + beta["urban_feat"] * x["urban"]) * x["feat"]


@dataclasses.dataclass(frozen=True)
class Study:
    """Richer people shop more often, pay more and have the last brand on offer more often."""

    seed: int
    family: str
    effects: tuple[Effect, ...]
    has_outside: bool
    has_counts: bool

    @classmethod
    def drawn(cls, seed: int, family: str | None = None) -> Self:
        rng = np.random.default_rng(seed)
        family, price = family or rng.choice(FAMILIES), rng.choice(["price", "log(price)"])
        effects = [Effect("cost", -1.5, price), Effect("feat", 0.5, "feat")]
        effects += [Effect("urban_feat", 0.8, "feat", "urban"), Effect("big", 0.5, "size")]
        optional = [
            Effect("rich_cost", 0.3, price, "income"),
            Effect("bend", -0.08, "I(size ** 2)"),
            Effect("rich_b", 0.5, "1", "income", "b"),
            Effect("cost_b", -0.4, price, owner="b"),
            Effect("charge", -0.4, "fee", owner="c"),
        ]
        effects += [effect for effect in optional if rng.random() < 0.6]
        has_counts = family in ("logit", "nested", "mixed") and rng.random() < 0.4
        has_counts |= family in _RESPONSES
        if family == "ordered":
            return cls(seed, "ordered", tuple(k for k in effects if not k.owner), False, False)
        has_outside = rng.random() < 0.5 or family == "screening"
        has_outside &= family not in _SPENDING
        return cls(seed, str(family), tuple(effects), has_outside, has_counts)

    def __str__(self) -> str:
        names = " ".join(effect.name for effect in self.effects[4:])
        extras = ", an outside option" * self.has_outside + ", counts" * self.has_counts
        return f"seed {self.seed}: {self.family} ({names}){extras}"

    def respelling(self, turn: int) -> frozenset[str]:
        """Another form of utility, and each other way that applies with a chance of a half."""
        rng = np.random.default_rng([self.seed, turn])
        if self.family in _SIMULATED:
            return frozenset(_SAME_DRAWS[turn % 2 :])
        if self.family in _SPENDING:
            return frozenset([*_SAME_DRAWS[turn % 2 :], str(rng.choice(UTILITIES[:4]))])
        barred = ["base"] * self.has_outside + ["written out"] * (not self.has_counts)
        barred += ["written out"] * (self.family in _RESPONSES)
        # No constant takes up the unit in a logarithm times a trait, beside an outside option.
        is_ordered = self.family == "ordered"
        if (self.has_outside or is_ordered) and any(
            k.trait and "log" in k.attribute for k in self.effects
        ):
            barred.append("units")
        others = [way for way in OTHERS if rng.random() < 0.5 and way not in barred]
        # Regret needs a linear utility.
        forms = [k for k in UTILITIES if (k, self.family) != ("nonlinear", "regret")]
        return frozenset([*others, str(rng.choice(forms[: 4 if is_ordered else None]))])

    @functools.cached_property
    def table(self) -> pd.DataFrame:
        """A row for each alternative on offer, with `n` choices of it."""
        rng, people = np.random.default_rng([self.seed, 99]), 70
        income, urban = rng.normal(1, 1, people), rng.integers(2, size=people)
        lengths = np.clip(rng.poisson(2 + 2 * income.clip(0)), 1, 7)
        weight = rng.choice(4, people, p=[0.05, 0.55, 0.25, 0.15])
        brands = [*"abc", *["none"] * self.has_outside]
        cells = [(i, 10 * t, k) for i in range(people) for t in range(lengths[i]) for k in brands]
        rows = pd.DataFrame(cells, columns=["who", "trip", "brand"])
        who, count = rows.pop("who").to_numpy(), len(rows)
        rows = rows.assign(id=[f"p{i:02}" for i in who], income=income[who], urban=urban[who])
        rows["weight"], rows["make"] = weight[who], rows.brand
        rows["price"] = rng.uniform(1, 3, count) * np.exp(0.1 * rows.income)
        rows["feat"], rows["size"] = rng.integers(2, size=count), rng.integers(1, 5, count)
        rows["fee"] = rng.uniform(1, 3, count)
        names = {"log": np.log, "I": np.positive, **rows}
        utility = rows.brand.map({"a": 0.5, "b": 0.6, "c": 1.2}) + 1
        for _, value, attribute, trait, owner in self.effects:
            column = eval(f"{attribute} * {trait or 1}", names)
            utility += value * column * (rows.brand == owner if owner else 1)
        if self.family in ("mixed", *POSTERIORS):
            utility += rng.normal(0, 1.5, people)[who] * rows.feat
        if self.family == "ordered":
            utility += rng.normal(size=people)[who] + rng.logistic(size=count)
            return rows.assign(rating=pd.qcut(utility, 4, False))[rows.brand == "b"]
        if self.family == "hybrid":
            attitude = 0.5 * income + rng.normal(size=people)
            utility += attitude[who] * rows.feat
            said = (attitude + rng.normal(size=(3, people)))[:, who]
            rows = rows.assign(q1=said[0], q2=np.digitize(said[1], [0, 1]), q3=said[2])
            rows["q3"] = rows.q3.where(who % 5 > 0)
        if self.family == "within":
            utility += rng.normal(0, 1, count // len(brands)).repeat(len(brands)) * rows["size"]
        if self.family == "considering":
            utility -= 20 * (rng.random(count) < 0.5 - 0.4 * rows.feat)
        is_offered = (rows.brand != "c") | (rng.random(count) < 0.6 + 0.15 * rows.income)
        odds = np.exp(utility.fillna(0).where(is_offered, -np.inf)).to_numpy()
        odds = odds.reshape(-1, len(brands))
        totals = rng.integers(1, 4, len(odds)) if self.has_counts else np.ones(len(odds), int)
        rows["n"] = rng.multinomial(totals, odds / odds.sum(axis=1, keepdims=True)).ravel()
        if self.family == "units":
            best = (odds / rng.exponential(size=odds.shape)).argmax(axis=1)
            rows["n"] = (np.eye(len(brands), dtype=int)[best] * totals[:, None]).ravel()
        rows = rows[is_offered].reset_index(drop=True).assign(budget=20.0)
        if self.family == "ties":
            rows["n"] = rows.groupby(["id", "trip"]).n.rank(ascending=False)
        return rows


class Spelling:
    """A study in some `ways`. `names` gives the usual spelling's word for each of this one's."""

    def __init__(self, study: Study, ways: Collection[str] = ()) -> None:
        self.study, self.ways = study, ways
        self.unit = UNIT if "units" in ways else 1
        self.brands = dict(zip("abc", "ybc" if "order" in ways else "abc", strict=True))
        self.names = {label: brand for brand, label in self.brands.items()}
        self.panel = self._panel(self._rows())
        self.model = self._model()

    @property
    def products(self) -> pd.DataFrame:
        """A scenario for the market simulator."""
        columns = {"price": [2.0, 1.5, 2.5], "feat": [1, 0, 0], "size": [2, 3, 4], "fee": 2.0}
        frame = pd.DataFrame({"make": list("abc"), **columns}, [*self.brands.values()])
        return self._in_its_terms(frame)

    def _in_its_terms(self, rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows.assign(price=rows.price * self.unit, size=rows["size"] * self.unit)
        return rows.assign(fee=rows.fee * (rows.make == "c")) if self._has_zeros else rows

    @property
    def _has_zeros(self) -> bool:
        return "zeros" in self.ways or "brand column" in self.ways

    def _rows(self) -> pd.DataFrame:
        rows, ways = self._in_its_terms(self.study.table), self.ways
        if "written out" in ways:
            picks = rows.loc[rows.index.repeat(rows.n), ["id", "trip", "brand"]]
            picks["turn"] = picks.groupby(["id", "trip"]).cumcount()
            rows = rows.merge(picks.rename(columns={"brand": "pick"}))
            rows = rows.assign(n=1 * (rows.brand == rows.pick), trip=rows.trip + rows.turn)
        if "copies" in ways:
            rows = rows.loc[rows.index.repeat(rows.weight)]
            rows = rows.assign(id=rows.id + ["+" * k for k in rows.groupby(level=0).cumcount()])
        if "order" in ways:
            renamed = {person: f"q{person[2:0:-1]}{person[3:]}" for person in rows.id.unique()}
            self.names |= {new: old for old, new in renamed.items()}
            rows = rows.assign(id=rows.id.map(renamed), brand=rows.brand.replace(self.brands))
            rows = rows.sample(frac=1, random_state=0)
        return rows.reset_index(drop=True)

    def _panel(self, rows: pd.DataFrame) -> dc.ChoicePanel:
        options: dict[str, Any] = {"outside": "none"} if self.study.has_outside else {}
        options |= {} if "copies" in self.ways else {"weight": "weight"}
        if has_counts := self.study.has_counts and "written out" not in self.ways:
            options["response"] = _RESPONSES.get(self.study.family, "counts")
        if self.study.family == "ordered":
            if "wide" in self.ways:
                rows = rows.astype({"rating": pd.CategoricalDtype(range(4), ordered=True)})
            options["response"] = "ordered"
            return dc.ChoicePanel.from_wide(rows, "rating", "id", "trip", **options)
        if "wide" not in self.ways:
            return dc.ChoicePanel.from_long(rows, "n", **options)
        keys, stems = ["id", "trip"], ["price", "feat", "size", "fee", "make", "offered", "n"]
        wide = rows.assign(offered=1).pivot(index=keys, columns="brand", values=stems)
        wide = wide.fillna({k: 0 for k in wide if k[0] in ("offered", "n")}).infer_objects()
        chosen = wide["n"].astype(float).idxmax(axis=1)
        wide = wide[[k for k in wide if (has_counts if k[0] == "n" else k[1] != "none")]]
        wide.columns = wide.columns.map(".".join)
        wide = wide.join(
            rows.groupby(keys).first().filter(regex=r"^(income|urban|weight|budget|q\d)$")
        )
        wide = wide if has_counts else wide.assign(n=chosen)
        return dc.ChoicePanel.from_wide(
            wide.reset_index(), "n", "id", "trip", available="offered", **options
        )

    def _model(self) -> Any:
        ways, family, brands = self.ways, self.study.family, self.brands
        options: dict[str, Any] = {}
        if family == "ordered":
            options |= {"rule": dc.rules.Ordered(), "random": {"constant": "normal"}}
        elif not self.study.has_outside and family not in _SPENDING:
            options["base"] = "c" if "base" in ways else brands["a"]
        if "text" in ways or "nonlinear" in ways:
            formula: Any = self._text()
        else:
            formula = self._formula(options)
        if family in _OF_UNITS:
            options["rule"] = _OF_UNITS[family]
        if family == "nested":
            options["nests"] = {"ab": [brands["a"], "b"]}
        if family == "loyal":
            options["loyalty"] = dc.Smoothed(0.5)
        name = "featured" if isinstance(formula, dc.Utility) else "feat"
        if family == "hybrid":
            indicators = {"q1": "normal", "q2": "probit", "q3": "normal"}
            options["latent"] = dc.Latent("attitude", indicators, "income", name)
        if family == "mixed":
            options |= {"random": {name: "normal"}, "integration": "quadrature", "draws": 24}
        size = "big" if isinstance(formula, dc.Utility) else "size"
        if family == "within":
            options["within"], self.names["within_sd[big]"] = {size: "normal"}, "within_sd[size]"
        if family == "considering":
            options["rule"] = dc.rules.Consideration("feat")
        if family == "regret":
            options["rule"] = dc.rules.Regret(size, mu=0.5)
        if family == "sampled":
            rates = {brands["a"]: 1, "b": 3, "c": 2} | (
                {"none": 1} if self.study.has_outside else {}
            )
            options["rule"] = dc.rules.SampledByChoice(rates)
        if family == "screening":
            options["screening"] = dc.Screening("feat", "price")
        if family == "probit":
            return dc.Probit(formula, ar1=False, draws=32, **options)
        return (dc.HierarchicalLogit if family in POSTERIORS else dc.Model)(formula, **options)

    def _formula(self, options: dict[str, Any]) -> str:
        ways, terms, shifts = self.ways, [], {}
        if "brand column" in ways:
            terms += ["0", *["constant"] * self.study.has_outside, "make"]
            self.names |= {"make": "asc"}
        for name, _, attribute, trait, owner in self.study.effects:
            product = " * ".join(k for k in (attribute, trait) if k not in ("", "1"))
            if "term" in ways and attribute == "feat":
                options["terms"] = [Feature()]
                continue
            if "shifts" in ways and trait:
                target = f"asc[{owner}]" if owner else attribute
                shifts[target], self.names[f"{target}:{trait}"] = trait, name
                continue
            if not owner or (attribute == "fee" and self._has_zeros):
                term = product.replace(" * ", ":")
            elif "brand column" in ways:
                term = f"I({product} * (make == '{owner}'))"
            else:
                term = f"only({product}, '{owner}')"
            terms.append(term)
            # A plain column keeps its name, which is also that of an attribute.
            self.names[term] = _PLAIN.get(name, name)
        options["shifts"] = shifts or None
        return " + ".join(terms)

    def _text(self) -> dc.Utility:
        texts, start = {label: [] for label in self.brands.values()}, {}
        for name, _, attribute, trait, owner in self.study.effects:
            self.names[name] = _PLAIN.get(name, name)
            # A parameter may not be named like a column.
            parameter = coefficient = "featured" if name == "feat" else name
            if name == "cost" and "nonlinear" in self.ways:
                parameter, coefficient = "log_cost", "-exp(log_cost)"
            is_scaled = parameter == "log_cost" and attribute == "price"
            start[parameter] = -np.log(self.unit) * is_scaled
            is_common = not owner or (attribute == "fee" and self._has_zeros)
            for label in texts if is_common else [owner]:
                texts[label].append(" * ".join(filter(None, [coefficient, trait, attribute])))
        self.names |= {"featured": "feat", "sd[featured]": "sd[feat]"}
        self.names["featured:attitude"] = "feat:attitude"
        if self.study.family == "ordered":
            return dc.Utility(" + ".join(texts["b"]), start)
        return dc.Utility({label: " + ".join(terms) for label, terms in texts.items()}, start)


_PLAIN = {"cost": "price", "big": "size", "charge": "fee"}
