"""How utility becomes an answer: the `rule` of a `dc.Model`."""

from dchoice.choice.rules.specs import Logit, Probit

__all__ = ["Logit", "Probit"]
