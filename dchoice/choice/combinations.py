"""The properties of parts that cannot meet in one model, and why.

Each part declares its properties, each with the name that it has in a refusal.

| property | a part has it if |
| --- | --- |
| loyalty, memory | a purchase moves its state |
| normals | it draws variables on each occasion |
| within | it moves tastes from one occasion to the next |
| values, plans | it turns utility into the value of a choice; and that looks ahead |
| first stage, common plans | plans rest on pooled probabilities; or are solved once for all |
| first-state law | its first state is drawn from an equilibrium |
| written rule, quantities | it is a `dc.Rule`; and its answers are units |
| regret, sampled by choice | it is that rule |
| unnested rule | it is one that has no meaning for the values of nests |
| ordered, by alternative | its alternatives are levels with one utility; or it gives each its own |
| indicators | it explains further answers of the person |
"""

from collections.abc import Mapping

from dchoice.errors import DchoiceError

_NO_LAW = (
    "With {1}, the first state has no closed-form law, which takes extreme-value shocks that are "
    "new on each occasion. Use initial='zero', 'observed' or 'conditioned'."
)
_FOLLOWED = "loyalty", "memory"
_REASONS: dict[tuple[str, ...], tuple[tuple[str, ...], str]] = {
    ("first-state law",): (
        ("normal errors", "normals", "within", "values", "written rule"),
        _NO_LAW,
    ),
    ("several loyalties",): (
        ("first-state law",),
        "initial={1!r} sums out one first state, and {0} have one each. Use "
        "initial='conditioned', or keep one loyalty.",
    ),
    ("normal errors", "values"): (
        ("answers",),
        "Ranks, best-worst answers, counts and shares need a logit that does not look ahead.",
    ),
    ("counts", "shares", "maxdiff"): (
        _FOLLOWED,
        "Answers that are {0} name no one purchase for {1} to follow. Drop {1}, or fit single "
        "choices.",
    ),
    ("within",): (
        ("counts", "shares"),
        "Answers that are {1} do not say which choices had the same tastes. For `within`, write "
        "each choice as an occasion of its own.",
    ),
    ("maxdiff",): (
        ("nests",),
        "MaxDiff pairs have no nests. Use response='best-worst', which has.",
    ),
    ("written rule",): (
        ("answers", "values", "plans", "common plans", "first stage", "controls"),
        "{0} takes the place of the logit, which {1} rests on. Drop one of the two.",
    ),
    ("unnested rule",): (("nests",), "{0} has no nests. Drop them."),
    ("ordered",): (
        ("loyalty", "by alternative"),
        "Under {0}, all levels have one utility, and {1} would give each its own. For the last "
        "answer, write a dc.Term that adds the same to every level.",
    ),
    ("indicators",): (
        ("normal errors", "controls"),
        "A latent variable is integrated out beside its indicators, which {1} cannot follow. Use a "
        "logit without `endogenous`.",
    ),
    ("within", "screening", "sampled by choice"): (
        ("indicators",),
        "Latent variables move a person's coefficients once for all, which {0} cannot follow. Drop "
        "one of the two.",
    ),
    ("regret",): (
        ("nonlinear", "scaling"),
        "Regret compares the formula's columns one by one, and so cannot follow {1}. Write the "
        "utility as a formula; for a scale by group, interact the attributes with the group.",
    ),
    ("sampled by choice",): (
        ("random tastes", "within", "classes", "normals", "sampler", "updated", *_FOLLOWED),
        "SampledByChoice corrects one logit's probabilities on occasions that were sampled one by "
        "one, which does not hold with {1}. Drop the rule, and give the panel a `weight` for each "
        "person that is one over their chance of being sampled.",
    ),
    ("quantities",): (
        ("given quantity",),
        "Under {0}, the units that are bought fill the stock, and not the column {1!r}. Write "
        "dc.Inventory().",
    ),
    ("nonlinear",): (
        ("money",),
        "`wtp` rescales a linear utility. Write the money space in the text, as in "
        "'b * (price - w * feat)'.",
    ),
    ("first stage", "common plans", "first-state law"): (
        ("nonlinear",),
        "With {0}, the model needs a utility that is linear in its parameters. Use a formula.",
    ),
    ("normal errors",): (
        ("nests", "normals", "within", "other tastes", "values"),
        "A probit integrates by GHK, which takes normal errors and 'normal' slopes, and cannot "
        "follow {1}. Use a logit; for nests, a probit has `shocks=dc.Factors(1)`.",
    ),
    ("extreme values",): (
        ("error structure",),
        "{1} describes a probit's errors. Use dc.Probit; a logit has random={{'asc': 'normal'}}.",
    ),
    ("plans",): (
        (*_FOLLOWED, "normals", "within", "nests", "scaling"),
        "Plans do not follow {1}: they foresee a plain logit in which only their own state moves. "
        "Drop it, or use dc.ForwardLookingLogit with horizon=1.",
    ),
    ("first stage",): (
        ("random tastes", "classes", "own term", "money", "sampler"),
        "A first stage pools everyone's choices under a plain formula, so it cannot meet {1}. Use "
        "estimator='full'.",
    ),
    ("common plans",): (
        ("random tastes", "shifts", "own term", "sampler"),
        "Stockpiling plans are solved once for all households from the formula, so they cannot "
        "follow {1}. For households that differ, pass the model to dc.LatentClass.",
    ),
    ("sampler",): (
        ("normal errors", "normals", "classes", "factors"),
        "The sampler draws each household's tastes from normals with a full or an independent "
        "covariance, and has no step for {1}. Fit by likelihood.",
    ),
    ("screening",): (
        ("answers", "ordered", "regret", "normal errors", "values", "controls", "first-state law"),
        "Screens rule products out of a logit's one choice, or out of quantities, so they cannot "
        "meet {1}. Drop one of the two.",
    ),
    ("likelihood",): (
        ("screening",),
        "With {1}, a likelihood would sum over every set of screens, so the sampler draws them "
        "instead. Use `model.sample`, or dc.HierarchicalLogit.",
    ),
    ("tastes with ends",): (
        ("sampler",),
        "A {0} taste's range moves with its spread, which the sampler cannot follow. Use "
        "'bounded(low, high)', or fit by likelihood.",
    ),
    ("classes within",): (
        ("classes",),
        "Classes cannot hold other classes. Use one mixture with more.",
    ),
}


def refuse_unsound(kinds: Mapping[str, str]) -> None:
    """Refuse a model whose parts have these properties, if any two cannot meet."""
    for firsts, (seconds, reason) in _REASONS.items():
        for pair in ((a, b) for a in firsts for b in seconds if a in kinds and b in kinds):
            raise DchoiceError(reason.format(*(kinds[kind] for kind in pair)))
