"""How utility becomes an answer: the `rule` of a `dc.Model`."""

from dchoice.choice.rules.mdcev import MDCEV
from dchoice.choice.rules.specs import Logit, Probit
from dchoice.choice.rules.units import Units
from dchoice.choice.rules.volumetric import Volumetric

__all__ = ["MDCEV", "Logit", "Probit", "Units", "Volumetric"]
