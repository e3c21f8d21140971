"""Progress bars for terminals and notebooks."""

import warnings
from typing import Any

with warnings.catch_warnings():
    # A notebook without ipywidgets gets a text bar, which needs no warning.
    warnings.filterwarnings("ignore", "IProgress not found")
    from tqdm.auto import tqdm


def progress_bar(title: str, total: int, shown: bool, **options: Any) -> Any:
    return tqdm(total=total, desc=title, disable=not shown, **options)
