"""The combinations of parts that have no sound likelihood, and why."""

from collections.abc import Collection

from dchoice.errors import DchoiceError

_NO_LAW = (
    "This model's first state has no closed-form law, which takes a logit with independent shocks. "
    "Use initial='zero', 'observed' or 'conditioned', or correct it in dc.Logit, dc.MixedLogit or "
    "dc.HierarchicalLogit without `nests`, `ar1` or other memory."
)
_PLAIN_LAW = (
    "The first state's law is worked out for one choice by a linear utility, with no scale or "
    "offset. Use initial='zero', 'observed' or 'conditioned'."
)
_NO_STAGES = "Ranks, best-worst answers and counts need a logit that does not look ahead."
_NO_CURVES = "This model needs a utility that is linear in its parameters. Use a formula."
_OWN_VALUES = ("normal errors", "experience", "stockpiling")
_UNSOUND = {
    **{("first-state law", kind): _PLAIN_LAW for kind in ("answers", "nonlinear", "scaling")},
    **{(kind, "answers"): _NO_STAGES for kind in _OWN_VALUES},
    **{(kind, "nonlinear"): _NO_CURVES for kind in _OWN_VALUES},
    **{
        (response, memory): (
            f"Answers that are {response} name no one purchase for {memory} to follow. Drop the "
            f"{memory}, or fit single choices."
        )
        for response in ("counts", "maxdiff")
        for memory in ("loyalty", "learning", "inventory")
    },
    ("maxdiff", "nests"): "MaxDiff pairs have no nests. Use response='best-worst', which has.",
    ("nonlinear", "money"): (
        "`wtp` rescales a linear utility. Write the money space in the text, as in "
        "'b * (price - w * feat)'."
    ),
    ("first-state law", "normal errors"): _NO_LAW,
    ("first-state law", "nests"): _NO_LAW,
    ("first-state law", "taste shocks"): _NO_LAW,
    **{("first-state law", kind): _NO_LAW for kind in ("experience", "learning", "inventory")},
    ("first stage", "random tastes"): (
        "Random tastes cannot meet a first stage, which pools them. Use estimator='full'."
    ),
    ("loyalty", "plans"): "Plans do not follow `loyalty`. Use it with horizon=1, or drop it.",
    ("first stage", "classes"): (
        "Classes cannot hold a first stage, which pools them. Use estimator='full'."
    ),
    ("classes within", "classes"): "Classes cannot hold other classes. Use one mixture with more.",
}


def refuse_unsound(kinds: Collection[str]) -> None:
    """Refuse a model that has these kinds of part, if any two cannot meet."""
    for pair, reason in _UNSOUND.items():
        if all(kind in kinds for kind in pair):
            raise DchoiceError(reason)
