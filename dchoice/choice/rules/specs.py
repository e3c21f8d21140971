"""The rules that a `dc.Model` takes."""

from typing import final

from dchoice.spec import Spec


class RuleSpec(Spec):
    """How utility becomes an answer."""

    @classmethod
    def _name(cls) -> str:
        return f"rules.{cls.__name__}"


@final
class Logit(RuleSpec):
    """Extreme-value shocks. The model's `nests` correlate them."""


@final
class Probit(RuleSpec):
    """Normal errors, as in `dc.Probit`, which `person_effects`, `shocks` and `ar1` shape."""
