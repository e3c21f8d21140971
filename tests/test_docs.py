import doctest
import inspect
import json
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import dchoice as dc
from tests.support import shared

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"```python\n(.*?)```", re.DOTALL)
OWN = ROOT / "notebooks" / "10_your_own_model.ipynb"
# The notebook for GPUs only calls `dchoice check`.
# The manual's pages take the paths of notebooks 11 and 12 in CI.
NOTEBOOKS = [
    pytest.param(k, marks=[pytest.mark.recovery] * k.stem.startswith(("11", "12")))
    for k in sorted(ROOT.glob("notebooks/*.ipynb"))
    if "gpu" not in k.name
]
SLOW = {
    "decisions",
    "ordered",
    "hybrid",
    "rules",
    "probit",
    "hierarchical",
    "analysis",
    "inference",
    "tutorial",
    "outcomes",
    "aggregate",
}
# That page's long chains run only with the recoveries, and its notebook has a smaller case.
MARKS = dict.fromkeys(SLOW, pytest.mark.slow) | {"extending": pytest.mark.recovery}
# These take far longer to compile than to run.
LIGHT = {"outcomes", "aggregate", "inference", "2_keane_ladder", "3_initial_conditions", "4_tuna"}
LIGHT |= {"5_promotion", "9_merger", "10_your_own_model", "11_scanner_data", "12_pricing"}
LIGHT |= {"ordered", "hybrid"}
PAGES = [
    pytest.param(page, marks=MARKS.get(page.stem, ()), id=page.name)
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if EXAMPLE.search(page.read_text("utf-8"))
]
# The notebooks' long runs, and the smaller cases that stand for them here. `make notebooks` runs
# them whole.
FEW = {"dc.datasets.catsup()": "dc.datasets.catsup().select(range(1, 31))"}
SMALLER = {
    "2_keane_ladder": FEW
    | {"draws=128": "draws=16", '"loyalty only": None, "lasting tastes": dc.Independent(), ': ""},
    "3_initial_conditions": {"8000": "400", '"thinning": 10': '"warmup": 50, "draws": 50'},
    "4_tuna": {"draws=1000": "draws=16"},
    "5_promotion": {"between(40, 150)": "between(40, 50)", '"draws": 64': '"draws": 8'}
    | {"**memory).fit(panel,": "**memory).fit(panel, max_iterations=2,"}
    | {
        "(full, progress": "(full, max_iterations=2, progress",
        "None, **plan": "None, paths=300, **plan",
    }
    | {"paths=3000": "paths=300", '"draws": 30': '"draws": 3'},
    "6_sweep": {"replications=100": "replications=3", "[5, 20]": "[5]"},
    "8_conjoint": {"draws=512": "draws=32"},
    "10_your_own_model": FEW
    | {"draws=64": "draws=16", "draws=32": "draws=8", "chains=2": "chains=2, warmup=20, draws=20"}
    | {"num_warmup=200, num_samples=200": "num_warmup=20, num_samples=20"},
    "12_pricing": {"chains=2": "chains=2, warmup=20, draws=4", "states=20": "states=2"}
    | {"horizon=12": "horizon=2, households=512", "horizon=20": "horizon=4, households=128"}
    | {"bounds=(1, 6)": "bounds=(1, 6), households=512, draws=2"},
    "11_scanner_data": {'"thinning": 20': '"warmup": 20, "draws": 20', "states=30": "states=3"}
    | {
        "min_purchases=3": "min_purchases=8",
        "draws=64": "draws=8",
        "mixed, panel": "mixed, panel, 2",
    },
}
SHOWN = re.compile(r"```text\n(.*?)```", re.DOTALL)
LISTED = re.findall(
    r"`([\w.]+)`",
    "".join(re.findall(r"^[- ] `.*", (ROOT / "docs" / "api.md").read_text("utf-8"), re.M)),
)
SLOW_EXAMPLES = (
    "Probit",
    "Hierarchical",
    "Posterior",
    "Stockpiling",
    "Learning",
    "Latent",
    "mechanism",
    "Market",
    "Aggregate",
)


def is_alike(word, other):
    if word.isdigit() or not all(re.fullmatch(r"-?\d+\.\d+,?", each) for each in (word, other)):
        return word == other
    unit = 10.0 ** -len(word.rstrip(",").partition(".")[2])
    return abs(float(word.rstrip(",")) - float(other.rstrip(","))) < 1.5 * unit


def examples():
    """Those in the docstrings of the public names and of their members, once each."""
    found = {}
    for name in LISTED:
        own, value = name.rpartition(".")[2], pkgutil.resolve_name(name.replace("dc.", "dchoice."))
        members = [k for k in dir(value) if inspect.isclass(value) and not k.startswith("_")]
        for key, each in {own: value, **{f"{own}.{k}": getattr(value, k) for k in members}}.items():
            if ">>>" in (text := inspect.getdoc(each) or ""):
                found.setdefault(text, key)
    return [
        pytest.param(text, id=key, marks=[pytest.mark.slow] * any(k in key for k in SLOW_EXAMPLES))
        for text, key in found.items()
    ]


@pytest.mark.parametrize("text", examples())
def test_the_examples_in_help_give_what_they_show(text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTestParser().get_doctest(text, {"dc": dc}, "help", None, 0)
    assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


def test_even_the_slow_examples_in_help_are_python():
    for each in examples():
        for example in doctest.DocTestParser().get_examples(each.values[0]):
            compile(example.source, each.id, "single")


@pytest.mark.parametrize("page", PAGES)
def test_examples_run_without_an_error_or_a_warning(page, tmp_path, monkeypatch, capsys, request):
    if page.stem in LIGHT:
        request.getfixturevalue("unoptimised")
    monkeypatch.chdir(tmp_path)
    names = {}
    for name in re.findall(r'read_csv\("(rust\w+\.csv)"', page.read_text("utf-8")):
        (tmp_path / name).symlink_to(shared(name))
    exec("\n".join(EXAMPLE.findall(page.read_text("utf-8"))), names)
    assert all(getattr(value, "converged", True) for value in names.values())
    # The output that a page shows is what its code prints, to within a last digit.
    printed = iter(capsys.readouterr().out.split())
    for word in " ".join(SHOWN.findall(page.read_text("utf-8"))).split():
        assert any(is_alike(word, each) for each in printed), word
    if page.name == "bellman.md":
        fit = names["fit"]
        found = [*fit.params, *np.sqrt(np.diag(fit.vcov("opg"))), fit.loglik]
        np.testing.assert_allclose(found, [10.075, 2.293, 1.582, 0.639, -163.584], atol=1e-3)


@pytest.mark.filterwarnings("ignore::dchoice.DchoiceWarning")
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
@pytest.mark.slow
def test_notebooks_have_plots_and_run(path, tmp_path, monkeypatch, few_points, request):
    if path.stem in LIGHT:
        request.getfixturevalue("unoptimised")
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if "outputs" in cell]
    kinds = {kind for cell in cells for out in cell["outputs"] for kind in out.get("data", {})}
    assert "image/png" in kinds or path == OWN
    if "tuna" in path.name:
        rows = shared("dominicks_tuna.csv")
        monkeypatch.setattr(dc.datasets, "dominicks_tuna", lambda: dc.MarketPanel.from_long(rows))
    monkeypatch.chdir(tmp_path)
    code = "\n".join("".join(cell["source"]) for cell in cells)
    for whole, smaller in SMALLER.get(path.stem, {}).items():
        assert whole in code
        code = code.replace(whole, smaller)
    exec(code, {})


def test_the_notebook_of_ones_own_model_has_the_short_examples_of_its_page():
    cells = json.loads(OWN.read_text("utf-8"))["cells"]
    examples = EXAMPLE.findall((ROOT / "docs" / "extending.md").read_text("utf-8"))
    assert ["".join(cell["source"]) + "\n" for cell in cells if "outputs" in cell] == examples
    assert max(example.count("\n") for example in examples) < 30


def test_the_reference_lists_every_public_name():
    modules = {
        f"dc.{name}": getattr(dc, name)
        for name in ("plots", "datasets", "kernels", "estimation", "rules")
    }
    public = {
        f"{prefix}.{name}"
        for prefix, module in ({"dc": dc} | modules).items()
        for name in module.__all__
        if callable(getattr(module, name))
    }
    assert public == {name for name in LISTED if name.startswith("dc.")}
