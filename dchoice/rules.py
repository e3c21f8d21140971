"""How utility becomes an answer: the `rule` of a `dc.Model`."""

from dchoice.choice.rules.choice_based import SampledByChoice
from dchoice.choice.rules.consideration import Consideration
from dchoice.choice.rules.mdcev import MDCEV
from dchoice.choice.rules.ordered import Ordered
from dchoice.choice.rules.regret import Regret
from dchoice.choice.rules.specs import Logit, Probit
from dchoice.choice.rules.units import Units
from dchoice.choice.rules.volumetric import Volumetric

__all__ = [
    "MDCEV",
    "Consideration",
    "Logit",
    "Ordered",
    "Probit",
    "Regret",
    "SampledByChoice",
    "Units",
    "Volumetric",
]
