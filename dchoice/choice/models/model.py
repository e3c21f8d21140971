"""`Model`: the one class that takes every keyword and any rule."""

from typing import ClassVar

from dchoice.choice.models.fitting import LikelihoodModel
from dchoice.choice.models.keywords import Keywords


class Model(Keywords, LikelihoodModel):
    """Any model of choices: `fit` maximises its likelihood, and `sample` draws its posterior.

    `dc.Logit` and the other presets take these keywords too. Parts that cannot meet are refused
    with the reason.

    Args:
        formula: "generic | person-specific | alternative-specific", as in R's mlogit.
            Constants are included; "0 + ..." drops them. Or a `dc.Utility`.
        base: The alternative without a constant: by default the outside option, or else the first.
        terms: Mechanisms of your own, each a `dc.Term`. They meet utility in their order, after
            the built-in ones and before any `scale`.
        rule: How utility becomes an answer: one of `dc.rules`, or a `dc.Rule` of your own.
        random: The distribution of each random coefficient: "normal", "lognormal", "-lognormal",
            "censored" (at zero, from below), "-censored", "triangular", "uniform",
            "zero-triangular" (from zero to twice its mean), "bounded(low, high)", or a smooth JAX
            function of a normal index. A key is a label, or a family such as "asc"; "loyalty",
            "inventory", "log_use_rate" and a term's coefficients may be.
        covariance: Of those indexes: `dc.Independent()`, `dc.Factors(k)` or `dc.Full()`.
        components: Above 1, the indexes are a mixture of so many normals.
        within: The distribution of each coefficient that varies between one person's occasions, by
            `within_sd[name]`: "normal", "lognormal" or "-lognormal", and as in `random` if there.
        within_draws: The points of each occasion's integral: by default 32 for one such
            coefficient, and 256 for more.
        shifts: For a coefficient, a formula of person traits that move its mean. A lone formula
            moves them all.
        wtp: The price term. The other coefficients are then willingness to pay, in its units.
        scale: A formula of traits of the occasion, such as "C(survey)". Utility is multiplied by
            its exponential, with a coefficient `scale[term]` for each term and no constant.
            Under an ordered rule that divides the gaps to the thresholds instead.
        offset: An expression that is then added to utility, such as "-log(chance)" for
            alternatives that were sampled with those chances.
        loyalty: `dc.Smoothed()` or `dc.LastChoice()`, or a list of them, each with another `by`.
        learning: `dc.Learning()`.
        inventory: `dc.Inventory("units")`. It, learning and loyalty combine freely.
        latent: A `dc.Latent`, or a list of them, for a hybrid choice model.
        screening: For `sample`, `dc.Screening(["brand"], price="price")`: people rule products out.
        endogenous: `dc.ControlFunction("price ~ cost")`, or without an instrument
            `dc.Copula("price")`. The errors then include the first stage.
        nests: As for `NestedLogit`.
        person_effects, shocks: As for `Probit`.
        ar1: Whether the shocks are an AR(1). In a logit, each brand's utility gains a normal one,
            with `shock_sd` and `rho`.
        clock: What one step of the AR(1) is: "occasions", or "calendar" time in the column of
            occasions. By default it is occasions, with a warning if their gaps are uneven.
        draws: Draws a person, by default 256, or 200 in a probit. Quadrature has so many nodes
            a dimension.
        integration: "adaptive" draws around each person's posterior mode; "frequency" draws from
            the population; "quadrature" is Gauss-Hermite around the mode. A probit has "adaptive"
            and "ghk". Left as it is, an ordered or hybrid model of one or two normal variables
            takes quadrature.
        sequence: "sobol", "halton" or "random".
        prior: For `sample`, a `dc.Prior`; by default bayesm's.

    Examples:
        >>> model = dc.Model("price", rule=dc.rules.Probit(), loyalty=dc.LastChoice())
        >>> model.labels(dc.datasets.catsup())[-2:]
        ['price', 'loyalty']
    """

    _takes_any_rule: ClassVar[bool] = True
