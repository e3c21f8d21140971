"""The combinations of parts that have no sound likelihood, and why."""

from collections.abc import Collection

from dchoice.errors import DchoiceError

_NO_LAW = (
    "This model's first state has no closed-form law, which takes a logit with independent shocks. "
    "Use initial='zero' or 'observed', or correct it in dc.Logit, or in dc.MixedLogit or "
    "dc.HierarchicalLogit without `nests` or `ar1`."
)
_UNSOUND = {
    ("first-state law", "normal errors"): _NO_LAW,
    ("first-state law", "nests"): _NO_LAW,
    ("first-state law", "taste shocks"): _NO_LAW,
    ("first-state law", "experience"): _NO_LAW,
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
