import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest

import dchoice as dc
from tests.support import shared

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
# The notebook for GPUs only calls `dchoice check`, which has its own test.
NOTEBOOKS = [path for path in sorted(ROOT.glob("notebooks/*.ipynb")) if "gpu" not in path.name]
SLOW = {"probit.md", "hierarchical.md", "analysis.md", "inference.md"}
PAGES = [
    pytest.param(page, marks=[pytest.mark.thorough] * (page.name in SLOW), id=page.name)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]


@pytest.mark.parametrize("page", PAGES)
def test_examples_run_without_an_error_or_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for name in re.findall(r'read_csv\("(rust\w+\.csv)"', page.read_text("utf-8")):
        (tmp_path / name).symlink_to(shared(name))
    exec("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), names)
    assert all(getattr(value, "converged", True) for value in names.values())
    if page.name == "bellman.md":
        fit = names["fit"]
        found = [*fit.params, *np.sqrt(np.diag(fit.vcov("opg"))), fit.loglik]
        np.testing.assert_allclose(found, [10.075, 2.293, 1.582, 0.639, -163.584], atol=1e-3)


@pytest.mark.filterwarnings("ignore::dchoice.DchoiceWarning")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.thorough
def test_notebooks_have_plots_and_run_at_a_small_size(path, monkeypatch):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if "outputs" in cell]
    assert any("image/png" in out.get("data", {}) for cell in cells for out in cell["outputs"])
    if "tuna" in path.name:
        rows = shared("dominicks_tuna.csv")
        monkeypatch.setattr(dc.datasets, "dominicks_tuna", lambda: dc.MarketPanel.from_long(rows))
    monkeypatch.setenv("DCHOICE_SMALL", "1")
    exec("\n".join("".join(cell["source"]) for cell in cells), {})


def test_the_api_reference_is_current():
    page = runpy.run_path(str(ROOT / "docs" / "api.py"))["reference"]()
    assert page == (ROOT / "docs" / "api.md").read_text("utf-8"), "Run `make docs`."
