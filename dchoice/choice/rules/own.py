"""A user's own rule, as a mechanism of a model."""

import dataclasses
from typing import Any

from dchoice.choice.rules.contract import Rule
from dchoice.choice.rules.specs import RuleSpec
from dchoice.choice.terms.own import OwnTerm, check_declared
from dchoice.errors import DchoiceError, check_option, check_part

_REQUIRED = {"choice": ("log_probabilities",), "quantities": ("log_likelihood", "draw")}


def check_rule(rule: Any) -> None:
    """Refuse a model's `rule` if it is none, or lacks a method that its response needs."""
    if isinstance(rule, type) and issubclass(rule, Rule | RuleSpec):
        raise DchoiceError(f"`rule` takes an instance. Write {rule.__name__}().")
    check_part("rule", "None" if rule is None else rule, RuleSpec | Rule, "dc.rules.Logit()")
    if not isinstance(rule, Rule):
        return
    name = type(rule).__name__
    check_declared(rule)
    check_option(f"{name}.response", rule.response, _REQUIRED)
    for method in (method for method in _REQUIRED[rule.response] if not rule._defines(method)):
        raise DchoiceError(f"{name} has the response {rule.response!r}, so it needs `{method}`.")
    if rule._defines("__call__"):
        raise DchoiceError(f"{name} is a rule, and `__call__` is a term's. Make that a dc.Term.")
    if rule._defines("expenditure") and not rule._defines("expected_best"):
        raise DchoiceError(f"{name} has an `expenditure`, so it needs `expected_best` too.")


@dataclasses.dataclass(frozen=True, eq=False)
class OwnRule(OwnTerm):
    """It comes after the model's `terms`."""

    term: Rule

    @property
    def _kinds(self) -> dict[str, str]:
        kinds = "written rule", "unnested rule", *["quantities"] * (self.term.response != "choice")
        return super()._kinds | dict.fromkeys(kinds, self.name)

    @property
    def _constants(self) -> str:
        return "relative" if self.term.relative else "all"
