"""The names that `import dchoice as dc` gives."""

import gc as _gc

# Importing JAX and pandas makes very many objects and no garbage. Pausing the collector meanwhile
# shortens the wait.
_collecting = _gc.isenabled()
_gc.disable()
try:
    from dchoice import estimation, kernels
    from dchoice._version import __version__
    from dchoice.analysis.ownership import Bertrand
    from dchoice.data import datasets
    from dchoice.data.choice_panel import ChoicePanel
    from dchoice.data.market_panel import MarketPanel
    from dchoice.errors import DchoiceError, DchoiceWarning
    from dchoice.models.aggregate.endogeneity import ControlFunction, FittedPrices, Instruments
    from dchoice.models.aggregate.micro import MicroMoments
    from dchoice.models.aggregate.model import AggregateLogit
    from dchoice.models.choice.latent_class import LatentClass
    from dchoice.models.custom import Custom
    from dchoice.models.dynamic.forward import ForwardLookingLogit
    from dchoice.models.dynamic.learning import BayesianLearningLogit
    from dchoice.models.dynamic.stockpiling import StockpilingLogit
    from dchoice.models.hierarchical.model import HierarchicalLogit
    from dchoice.models.hierarchical.prior import Prior
    from dchoice.models.logit.mixed import Logit, MixedLogit
    from dchoice.models.logit.nested import NestedLogit
    from dchoice.models.probit.model import Probit
    from dchoice.parts.memory.beliefs import Learning
    from dchoice.parts.memory.inventory import Inventory
    from dchoice.parts.memory.loyalty import LastChoice, Smoothed
    from dchoice.parts.rules.nests import CrossNests
    from dchoice.parts.tastes.covariances import Factors, Full, Independent
    from dchoice.parts.utility.text import Utility
    from dchoice.results import plots
    from dchoice.results.comparison import compare
    from dchoice.results.fit import Fit
    from dchoice.results.posterior import Posterior
    from dchoice.results.ratio_test import likelihood_ratio_test
    from dchoice.results.replications import Sweep
    from dchoice.results.result import load
    from dchoice.studies.loyalty_bounds import loyalty_bounds
    from dchoice.studies.mechanisms import mechanism_tests
    from dchoice.studies.resampling import bootstrap, cross_validate
    from dchoice.studies.state_dependence import state_dependence_tests
    from dchoice.studies.sweep import sweep
finally:
    if _collecting:
        if not _gc.get_freeze_count():
            # This files them as long-lived without a pass over them.
            _gc.freeze()
            _gc.unfreeze()
        _gc.enable()

__all__ = [
    "AggregateLogit",
    "BayesianLearningLogit",
    "Bertrand",
    "ChoicePanel",
    "ControlFunction",
    "CrossNests",
    "Custom",
    "DchoiceError",
    "DchoiceWarning",
    "Factors",
    "Fit",
    "FittedPrices",
    "ForwardLookingLogit",
    "Full",
    "HierarchicalLogit",
    "Independent",
    "Instruments",
    "Inventory",
    "LastChoice",
    "LatentClass",
    "Learning",
    "Logit",
    "MarketPanel",
    "MicroMoments",
    "MixedLogit",
    "NestedLogit",
    "Posterior",
    "Prior",
    "Probit",
    "Smoothed",
    "StockpilingLogit",
    "Sweep",
    "Utility",
    "__version__",
    "bootstrap",
    "compare",
    "cross_validate",
    "datasets",
    "estimation",
    "kernels",
    "likelihood_ratio_test",
    "load",
    "loyalty_bounds",
    "mechanism_tests",
    "plots",
    "state_dependence_tests",
    "sweep",
]
