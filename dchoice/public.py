"""The names that `import dchoice as dc` gives."""

import gc as _gc

# Importing JAX and pandas makes very many objects and no garbage. Pausing the collector meanwhile
# shortens the wait.
_collecting = _gc.isenabled()
_gc.disable()
try:
    from dchoice import estimation, kernels, plots, rules
    from dchoice._version import __version__
    from dchoice.choice.designs.score import score_design
    from dchoice.choice.designs.search import design
    from dchoice.choice.hierarchical.posterior import Posterior
    from dchoice.choice.hierarchical.prior import Prior
    from dchoice.choice.models.forward import ForwardLookingLogit
    from dchoice.choice.models.hierarchical import HierarchicalLogit
    from dchoice.choice.models.latent_class import LatentClass
    from dchoice.choice.models.model import Model
    from dchoice.choice.models.presets import (
        BayesianLearningLogit,
        Logit,
        MixedLogit,
        NestedLogit,
        Probit,
    )
    from dchoice.choice.models.stockpiling import StockpilingLogit
    from dchoice.choice.rules.contract import Rule
    from dchoice.choice.rules.nests import CrossNests
    from dchoice.choice.tastes.covariances import Factors, Full, Independent
    from dchoice.choice.terms.base import Term, parameter
    from dchoice.choice.terms.inventory import Inventory
    from dchoice.choice.terms.latent.specs import Latent
    from dchoice.choice.terms.learning import Learning
    from dchoice.choice.terms.loyalty.specs import LastChoice, Smoothed
    from dchoice.choice.terms.screens import Screening
    from dchoice.choice.utility.text import Utility
    from dchoice.custom.model import Custom
    from dchoice.data import datasets
    from dchoice.data.choices.panel import ChoicePanel
    from dchoice.data.endogeneity import ControlFunction, Copula, FittedPrices, Instruments
    from dchoice.data.markets.panel import MarketPanel
    from dchoice.errors import DchoiceError, DchoiceWarning
    from dchoice.loading import load
    from dchoice.markets.model import AggregateLogit
    from dchoice.markets.moments.micro import MicroMoments
    from dchoice.markets.supply.ownership import Bertrand
    from dchoice.results.comparison import compare
    from dchoice.results.fit import Fit
    from dchoice.results.ratio_test import likelihood_ratio_test
    from dchoice.studies.loyalty_bounds import loyalty_bounds
    from dchoice.studies.mechanisms import mechanism_tests
    from dchoice.studies.replications import Sweep
    from dchoice.studies.resampling import bootstrap, cross_validate
    from dchoice.studies.reshuffling import reshuffling_test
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
    "Copula",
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
    "Latent",
    "LatentClass",
    "Learning",
    "Logit",
    "MarketPanel",
    "MicroMoments",
    "MixedLogit",
    "Model",
    "NestedLogit",
    "Posterior",
    "Prior",
    "Probit",
    "Rule",
    "Screening",
    "Smoothed",
    "StockpilingLogit",
    "Sweep",
    "Term",
    "Utility",
    "__version__",
    "bootstrap",
    "compare",
    "cross_validate",
    "datasets",
    "design",
    "estimation",
    "kernels",
    "likelihood_ratio_test",
    "load",
    "loyalty_bounds",
    "mechanism_tests",
    "parameter",
    "plots",
    "reshuffling_test",
    "rules",
    "score_design",
    "state_dependence_tests",
    "sweep",
]
