"""`load`: open a saved result, or a sweep's store."""

from typing import Any

from dchoice.io.files import as_path
from dchoice.results import storage
from dchoice.results.result import reopened
from dchoice.studies.store import Store


def load(path: storage.PathLike, like: Any = None) -> Any:
    """Open what `save` wrote, or a sweep's store. Nothing in it is run as code.

    A file never holds code, so your own terms and functions come from `like`: the model that was
    fitted, built again.

    Examples:
        >>> dc.Logit("price").fit(dc.datasets.catsup()).save("ketchup.fit")
        >>> dc.load("ketchup.fit").model
        Logit(formula='price')
    """
    if as_path(path).is_dir():
        return Store.read(path).result()
    return reopened(path, like)
