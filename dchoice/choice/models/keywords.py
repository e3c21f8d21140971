"""The keywords that every choice model takes, and the parts that they stand for."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx

from dchoice import limits
from dchoice.choice.coded import CodedModel, compose
from dchoice.choice.combinations import refuse_unsound
from dchoice.choice.hierarchical.prior import Prior
from dchoice.choice.models.sampling import SampledModel
from dchoice.choice.rules import specs
from dchoice.choice.rules.answers import Answer
from dchoice.choice.rules.base import RulePart
from dchoice.choice.rules.contract import Rule
from dchoice.choice.rules.extreme_value import Gumbel
from dchoice.choice.rules.nests import Crossed, CrossNests, Nests, checked_tree
from dchoice.choice.rules.ordered import Ordered, OrderedRule, check_for_levels
from dchoice.choice.rules.own import OwnRule, check_rule
from dchoice.choice.rules.probit import NormalErrors
from dchoice.choice.tastes.continuous import Tastes
from dchoice.choice.tastes.covariances import Covariance, Factors, Independent
from dchoice.choice.tastes.distributions import Transform, as_distributions, check_distribution
from dchoice.choice.tastes.integration import METHODS, NO_DRAWS, Integration
from dchoice.choice.tastes.means import CoefficientNames
from dchoice.choice.terms.base import WITHIN, Term
from dchoice.choice.terms.bound import Mechanism, Setting
from dchoice.choice.terms.inventory import Inventory
from dchoice.choice.terms.latent.hybrid import Hybrid
from dchoice.choice.terms.latent.specs import Latent, as_latents
from dchoice.choice.terms.learning import Learning
from dchoice.choice.terms.loyalty.specs import Habit, Loyalties, as_loyalties
from dchoice.choice.terms.own import OwnTerm, as_terms
from dchoice.choice.terms.scaling import Scale
from dchoice.choice.terms.screens import Screening
from dchoice.choice.terms.shocks import Autocorrelation
from dchoice.choice.terms.within import Within
from dchoice.choice.utility.linear import Linear
from dchoice.choice.utility.nonlinear import Nonlinear
from dchoice.choice.utility.text import Utility, reading
from dchoice.data.choices.grid import CONSTANT
from dchoice.data.choices.quantities import QUANTITIES
from dchoice.data.coding.design import EVERY, Coding
from dchoice.data.coding.formulas import LEAVES, Formulas, utility_parts
from dchoice.data.endogeneity import ControlFunction, Copula
from dchoice.data.formula.terms import Terms
from dchoice.errors import DchoiceError, check_count, check_option, check_part
from dchoice.kernels.draws import SEQUENCES
from dchoice.spec import given, own_copy

NestsByName = Mapping[str, Any] | CrossNests
Distributions = Mapping[str, str | Callable]
_COVARIANCES = "dc.Independent(), dc.Factors(1) or dc.Full()"
_OF_INTEGRALS = "draws", "integration", "sequence"
# Each point of a person's tastes has a whole integral within, so a few dimensions take quadrature.
_NODES_AROUND_WITHIN = {1: 20, 2: 10}
# For each keyword that is one part: its type, and an example.
_PARTS: dict[str, tuple[Any, str]] = {
    "person_effects": (Covariance, _COVARIANCES),
    "shocks": (Covariance, _COVARIANCES),
    "random": (Mapping, "{'price': 'normal'}"),
    "within": (Mapping, "{'price': 'normal'}"),
    "shifts": (Mapping, "{'price': 'income + size'}"),
    "wtp": (str, "'price'"),
    "scale": (str, "'C(survey)'"),
    "offset": (str, "'-log(chance)'"),
    "learning": (Learning, "dc.Learning()"),
    "screening": (Screening, "dc.Screening(['brand'], price='price')"),
    "inventory": (Inventory, "dc.Inventory('units')"),
    "endogenous": (
        ControlFunction | Copula,
        "dc.ControlFunction('price ~ cost') or dc.Copula('price')",
    ),
}


def as_nests(value: Any) -> NestsByName | None:
    """A checked copy of `nests`, if there are any."""
    return value if value is None or isinstance(value, CrossNests) else checked_tree(value)


def _as_shifts(value: Any) -> Any:
    return {EVERY: value} if isinstance(value, str) else own_copy(value)


def _keyword(default: Any, converter: Callable | None = None) -> Any:
    return eqx.field(default=default, kw_only=True, converter=converter)


class Keywords(SampledModel):
    """A model that `Model`'s keywords describe.

    A preset declares again those that it takes by position, which keep the order that they have
    here, and any that have another default.
    """

    formula: str | Utility
    base: Any = None
    person_effects: Covariance | None = _keyword(None)
    shocks: Covariance | None = _keyword(None)
    ar1: bool | str = _keyword(False)
    nests: NestsByName | None = _keyword(None, as_nests)
    components: int = _keyword(1)
    random: Distributions | None = _keyword(None, as_distributions)
    covariance: Covariance = _keyword(Independent())
    loyalty: Loyalties = _keyword(None, as_loyalties)
    draws: int | None = _keyword(None)
    integration: str = _keyword("adaptive")
    sequence: str = _keyword("sobol")
    shifts: Mapping[str, str] | None = _keyword(None, _as_shifts)
    wtp: str | None = _keyword(None)
    scale: str | None = _keyword(None)
    offset: str | None = _keyword(None)
    learning: Learning | None = _keyword(None)
    inventory: Inventory | None = _keyword(None)
    clock: str | None = _keyword(None)
    terms: tuple[Term, ...] = _keyword((), as_terms)
    rule: specs.RuleSpec | Rule = _keyword(specs.Logit())
    prior: Prior = _keyword(Prior())
    endogenous: ControlFunction | Copula | None = _keyword(None)
    latent: tuple[Latent, ...] = _keyword((), as_latents)
    within: Mapping[str, str] | None = _keyword(None, own_copy)
    within_draws: int | None = _keyword(None)
    screening: Screening | None = _keyword(None)

    _takes_any_rule: ClassVar[bool] = False

    def __check_init__(self) -> None:
        if not isinstance(self.formula, Utility):
            utility_parts(self.formula)
        for name, (kind, example) in _PARTS.items():
            check_part(name, getattr(self, name), kind, example)
        check_part("covariance", self.covariance or "None", Covariance, _COVARIANCES)
        check_part("prior", self.prior or "None", Prior, "dc.Prior(sd=2)")
        check_rule(self.rule)
        usual = self.__dataclass_fields__["rule"].default
        stands_in = usual == specs.Logit() and self._written_rule is not None
        if not self._takes_any_rule and not stands_in and self.rule != usual:
            raise DchoiceError(f"dc.{type(self).__name__} has a rule of its own. Use dc.Model.")
        for name in (k for k in (self.random or {}).values() if not callable(k)):
            check_distribution(name)
        for text in (self.shifts or {}).values():
            check_part("shifts", text, str, _PARTS["shifts"][1])
            Terms(text)
        if self.endogenous and not self.endogenous._names:
            raise DchoiceError("`endogenous` names no term. Write it as in 'price ~ cost'.")
        if isinstance(self.rule, Ordered):
            check_for_levels(self.formula, self.random or {}, self.components)
        if self._hybrid:
            self._hybrid.check(self.random or {}, self.shifts or {})
        self._check_integration()
        _ = self._formulas.parts  # Faulty ones are refused now.
        refuse_unsound(self._kinds)

    def _check_integration(self) -> None:
        check_count("components", self.components, most=limits.CLASSES)
        check_count("draws", 2 if self.draws is None else self.draws, least=2, most=limits.DRAWS)
        check_option("`sequence`", self.sequence, SEQUENCES)
        if self.ar1 not in (True, False, *["by_alternative"] * self._is_probit):
            raise DchoiceError(
                f"`ar1` must be True or False, or in a probit 'by_alternative', not {self.ar1!r}."
            )
        if self.clock is not None:
            check_option("`clock`", self.clock, ("occasions", "calendar"))
            if not self.ar1:
                raise DchoiceError("`clock` is for AR(1) shocks. Add ar1=True, or drop it.")
        methods = ("adaptive", "ghk") if self._is_probit else METHODS
        check_option("`integration`", self.integration, methods)
        if (noisy := self._kinds.get("normals")) and not self._is_probit:
            check_option(f"`integration` for {noisy}:", self.integration, METHODS[:2])

    @property
    def _idle(self) -> dict[str, str]:
        kinds = self._kinds.keys()
        reasons = (
            {} if kinds & {"random tastes", "sampler"} else {"covariance": "no taste is `random`"}
        )
        if "within" not in kinds:
            reasons["within_draws"] = "no taste varies `within` people"
        elif "normals" in kinds:
            reasons["within_draws"] = (
                f"with {self._kinds['normals']}, `draws` serve for all normals"
            )
        if not kinds & {"random tastes", "normals", "normal errors"}:
            reason = "has nothing to integrate over"
            reason = "has only the integral of `within_draws`" if self.within else reason
            return reasons | dict.fromkeys(_OF_INTEGRALS, f"this model {reason}")
        return reasons | ({"sequence": NO_DRAWS} if self.integration == "quadrature" else {})

    @property
    def _is_probit(self) -> bool:
        return isinstance(self.rule, specs.Probit)

    @property
    def _written_rule(self) -> Mechanism | None:
        """That of a `dc.Rule`, the user's own or built in."""
        if isinstance(self.rule, Rule):
            return OwnRule(self.rule, len(self.terms))
        if isinstance(self.rule, Ordered):
            moved = [name for latent in self.latent for name in latent.interacts]
            named = *(self.random or ()), *(self.shifts or ()), *moved
            return OrderedRule(self.rule.link, self.scale, CONSTANT in named)
        return self.rule if isinstance(self.rule, Mechanism) else None

    @property
    def _hybrid(self) -> Hybrid | None:
        own = self.formula.start if isinstance(self.formula, Utility) else ()
        return Hybrid(self.latent, tuple(own)) if self.latent else None

    @property
    def _mechanisms(self) -> list[Mechanism]:
        return [mechanism for group in self._groups for mechanism in group]

    @property
    def _groups(self) -> list[list[Mechanism]]:
        """Those whose parameters precede the tastes' in theta, precede the rule's, and follow."""
        shocks = Autocorrelation(self.clock) if self.ar1 and not self._is_probit else None
        # An ordered rule scales the thresholds too, so it takes the scale over.
        scaled = None if isinstance(self.rule, Ordered) else self.scale
        scale = Scale(scaled, self.offset) if scaled or self.offset else None
        users = (OwnTerm(term, place) for place, term in enumerate(self.terms))
        groups = (
            (self.inventory, *Habit.each(self.loyalty)),
            (shocks, self._plans),
            (
                self._learning,
                *users,
                self._hybrid,
                scale,
                self._within,
                self.screening,
                self._written_rule,
            ),
        )
        return [[mechanism for mechanism in group if mechanism is not None] for group in groups]

    @property
    def _within(self) -> Within | None:
        return Within(self.within, self.within_draws) if self.within else None

    @property
    def _plans(self) -> Mechanism | None:
        return None

    @property
    def _learning(self) -> Learning | None:
        return self.learning

    @property
    def _kinds(self) -> dict[str, str]:
        names = (self.random or {}).values()
        with_ends = [repr(k) for k in names if str(k).endswith(("uniform", "triangular"))]
        present = {
            "normal errors": self._is_probit and "a probit's errors",
            "extreme values": not self._is_probit and "a logit",
            "error structure": (self.shocks and "`shocks`")
            or (self.person_effects and "`person_effects`"),
            "nests": self.nests and "`nests`",
            "random tastes": self.random and "random tastes",
            "other tastes": any(name != "normal" for name in names) and "other distributions",
            "tastes with ends": with_ends and with_ends[0],
            "factors": isinstance(self.covariance, Factors) and "dc.Factors",
            "by alternative": (self.inventory and "inventory")
            or (self._learning and "learning")
            or (self.ar1 and "`ar1`"),
            "shifts": self.shifts and "`shifts`",
            "money": self.wtp and "`wtp`",
            "controls": self.endogenous and "`endogenous`",
            "nonlinear": self._text_parameters and "a nonlinear utility",
            "calendar": self.clock == "calendar" and "`clock`",
            "unstated clock": self.ar1 and self.clock is None and "`ar1`",
        }
        kinds = {kind: name for k in self._mechanisms for kind, name in k._kinds.items()}
        return kinds | {kind: str(name) for kind, name in present.items() if name}

    @property
    def _text_parameters(self) -> list[str]:
        """Those of a utility that is not linear in them."""
        text = self.formula
        return list(text.start) if isinstance(text, Utility) and reading(text).leaves else []

    @property
    def _formulas(self) -> Formulas:
        roles: dict[str, list[str]] = {}
        for role, texts in (pair for k in self._mechanisms for pair in k._roles.items()):
            roles.setdefault(role, []).extend(texts)
        others = {role: " + ".join(texts) for role, texts in roles.items()}
        indicators = self._hybrid.indicators if self._hybrid else ()
        rest = self.endogenous, (self._written_rule or Mechanism())._constants, indicators
        shifts = {**(self.shifts or {}), **{k.name: k.causes for k in self.latent if k.causes}}
        if not isinstance(self.formula, Utility):
            return Formulas(self.formula, shifts, others, (), *rest)
        text = reading(self.formula)
        others[LEAVES] = text.leaves
        return Formulas(text.formula, shifts, others, text.labels, *rest)

    def _compose(self, coding: Coding) -> CodedModel:
        names = self._names(coding)
        interactions = self._hybrid.interactions(names) if self._hybrid else ()
        random, money = self._distributions(names, coding), self._money(names)
        within = self._within.distributions(names, random) if self._within else ()
        tastes = Tastes.of(names, random, self.covariance, 0.4 if self._is_probit else 0.5, within)
        moving = [k for k, name in enumerate(tastes.shapes) if name]
        moving += [places.target for places in interactions]
        varying = range(len(names.labels)) if money in moving else moving
        setting = Setting(self._formulas, coding, names, tastes.random, frozenset(varying))
        early, middle, late = (
            [part for k in group for part in k._bind(setting)] for group in self._groups
        )
        if not names.labels and not any((k.pin or k.is_rule) and k.size for k in late):
            raise DchoiceError("The formula has no terms and no constants, so nothing to estimate.")
        rule, terms = self._rule(coding, names, tastes), [*early, *middle, *late]
        if isinstance(self.formula, Utility) and self._text_parameters:
            utility: Linear = Nonlinear.of_text(self.formula, coding, moving)
        else:
            lacks = "utility" * isinstance(getattr(self.formula, "text", None), Mapping)
            rates = tuple(k for part in terms for k in part.about.rates)
            utility = Linear.of(names, money, lacks, rates)
        utility = dataclasses.replace(utility, interactions=interactions)
        core = [rule, tastes, *middle] if self._is_probit else [tastes, *middle, rule]
        answers = [] if coding.response in ("choice", QUANTITIES) else [Answer.of(coding)]
        method = self._method(tastes, any(k.normals for k in terms if k.term._stage != WITHIN))
        title = self._title
        if rule_name := self._kinds.get("written rule"):
            varies = len(tastes.random) > len(self.latent) or bool(within)
            title = f"{rule_name}{' with random tastes' * varies}"
        additions = {name: getattr(self, name) for name in ("learning", "inventory", "screening")}
        for name in (k for k, v in (additions | {"latent variables": self.latent}).items() if v):
            title += f" {'and' if ' with ' in title else 'with'} {name}"
        parts = *early, *core, *late, utility, *answers
        coded = compose(self, setting.formulas, coding, names, parts, title, method)
        return coded.with_components(self.components)

    def _names(self, coding: Coding) -> CoefficientNames:
        """Latent variables' effects take the others' names, and precede a rule's coefficients."""
        hybrid, rule = self._hybrid, self._written_rule or Mechanism()
        added = self._text_parameters + [
            k for of in self._mechanisms for k in of._coefficients(coding)
        ]
        if hybrid:
            others = CoefficientNames.of(dataclasses.replace(coding, shifts={}), added)
            place = len(added) - len(rule._coefficients(coding))
            added[place:place] = hybrid.labels(others)
        return CoefficientNames.of(coding, added, rule._centred(coding))

    @property
    def _title(self) -> str:
        if self._is_probit:
            return "Probit"
        kind = f"{'mixed ' * self._is_mixed}{'nested ' * bool(self.nests)}logit".capitalize()
        return kind + " with AR(1) shocks" * bool(self.ar1)

    @property
    def _is_mixed(self) -> bool:
        return bool(self.random or self.within or self.ar1)

    def _distributions(self, names: CoefficientNames, coding: Coding) -> dict[str, str]:
        """`random`, with each function as a `Transform`."""
        distributions: dict[str, str] = dict.fromkeys((k.name for k in self.latent), "normal")
        for label, name in (self.random or {}).items():
            if callable(name):
                name = Transform.of(label, name)
                coding.remember(f"taste {label}", name.pin.name, name.numbers)
            distributions[label] = name
        return distributions

    def _money(self, names: CoefficientNames) -> int | None:
        columns = [] if self.wtp is None else names.matching(self.wtp, "wtp")
        if len(columns) > 1:
            raise DchoiceError(f"`wtp` must name one coefficient, and {self.wtp!r} has several.")
        return columns[0] if columns else None

    def _rule(self, coding: Coding, names: CoefficientNames, tastes: Tastes) -> RulePart:
        if isinstance(self.nests, CrossNests):
            return Crossed.of(coding, self.nests)
        if not self._is_probit:
            return Gumbel() if self.nests is None else Nests.of(coding, self.nests)
        random_families = {names.families[k] for k in tastes.random}
        if self.person_effects is not None and "asc" in random_families:
            raise DchoiceError(
                "Random constants and `person_effects` are the same thing, so together they are "
                "not identified. Take 'asc' out of `random`."
            )
        shocks = self.shocks or Independent()
        return NormalErrors.of(coding, self.person_effects, shocks, self.ar1, self.clock)

    def _method(self, tastes: Tastes, has_normals: bool) -> Integration | None:
        if self._is_probit:
            simulator = "tilted GHK" if self.integration == "adaptive" else "GHK"
            return Integration(simulator, int(self.draws or 200), self.sequence, 0)
        if not tastes.random and not has_normals:
            return None
        latent, is_default = tastes.normal.latent, not given(self).keys() & _OF_INTEGRALS
        if self.within and is_default and not has_normals and latent in _NODES_AROUND_WITHIN:
            return Integration.of("quadrature", _NODES_AROUND_WITHIN[latent], self.sequence, latent)
        method = self.integration
        # Ordered answers and indicators leave a smooth posterior, which a few nodes integrate.
        is_smooth = self._kinds.keys() & {"ordered", "indicators"} and not has_normals
        is_usual = (method, self.draws, self.sequence) == ("adaptive", None, "sobol")
        if is_smooth and is_usual and latent <= 2 and set(tastes.distributions) <= {"", "normal"}:
            method = "quadrature"
        return Integration.of(method, self.draws, self.sequence, latent)
