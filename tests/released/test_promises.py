"""What was released keeps working: names, arguments, flags, labels, seeds and stored files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.data.choices.patterns import candidates
from tests.released import record

RELEASES = [pytest.param(Path(__file__).parent / name, id=name) for name in ("cdebaf9", "c29ce3d")]
# Predictions that integrate by simulation may take other draws.
SIMULATED = {"mixed", "components", "shocks", "probit", "learning", "hierarchical", "curved"}
SIMULATED |= {"common", "ranks", "mechanisms", "calendar"}
# Without `sep` a layout is recognised, and the released default is tried first.
FIRST_SEP = repr(candidates(None, None)[0].between)


def recorded(folder, name):
    return json.loads((folder / f"{name}.json").read_text())


@pytest.mark.parametrize("folder", RELEASES)
def test_every_name_takes_its_arguments_in_their_order_and_new_ones_are_optional(folder):
    now = record.surface(
        {name: dc.load(folder / f"{name}.fit") for name in record.RESULTS}, with_fields=True
    )
    surface = recorded(folder, "surface")
    assert set(surface) <= set(now)
    if folder.name == "cdebaf9":
        now["dc.ChoicePanel.from_wide"][4][2] = FIRST_SEP
    for name, before in surface.items():
        if before is not None:
            placed = [each for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[name][: len(placed)] == placed, name
            assert all(each in now[name] for each in before), name
            assert all(each[2] or "VAR" in each[1] for each in now[name] if each not in before), (
                name
            )


@pytest.mark.parametrize("folder", RELEASES)
def test_every_flag_keeps_its_values_and_its_default(folder):
    now = record.flags()
    if folder.name == "cdebaf9":
        now["fit --sep"][1] = FIRST_SEP
    for flag, (count, default, choices) in recorded(folder, "flags").items():
        assert now[flag][:2] == [count, default] and set(choices) <= set(now[flag][2]), flag


FITS = [
    pytest.param(folder, name, id=f"{folder.name}-{name}")
    for folder in (release.values[0] for release in RELEASES)
    for name in recorded(folder, "expected")
]


@pytest.mark.parametrize(("folder", "name"), FITS)
def test_a_saved_fit_of_every_family_opens_whole(folder, name):
    loaded, expected = dc.load(folder / f"{name}.fit"), recorded(folder, "expected")[name]
    assert list(loaded.params.index) == expected["labels"]
    np.testing.assert_allclose(loaded.params, expected["params"], 1e-12)
    assert loaded.summary().partition("\n---")[0] == expected["head"]
    assert name == "custom" or loaded.model == record.MODELS[name]
    if isinstance(loaded, dc.Fit) and name != "custom":
        assert loaded.model.labels(record.data(folder, name)) == expected["labels"]


# The releases of a model follow each other, and so share their programs.
@pytest.mark.slow
@pytest.mark.parametrize(("folder", "name"), sorted(FITS, key=lambda case: case.values[1]))
def test_a_saved_fit_gives_the_same_predictions_terms_scores_and_seeded_data(folder, name):
    with dc.errors.collected_warnings():
        found = record.numbers(dc.load(folder / f"{name}.fit"), record.data(folder, name))
    expected = recorded(folder, "expected")[name]
    for quantity in expected.keys() - {"labels", "head"}:
        slack = 0.01 if quantity == "predict" and name in SIMULATED else 1e-9
        np.testing.assert_allclose(
            found[quantity], expected[quantity], 1e-6, slack, err_msg=quantity
        )


@pytest.mark.parametrize("release", RELEASES)
def test_stores_of_sweeps_bootstraps_and_folds_resume(release, tmp_path):
    folder = shutil.copytree(release, tmp_path / "copy")
    before = {name: dc.load(folder / name).replications for name in ("sweep", "bootstrap", "folds")}
    for name, result in record.studies(record.data(release, "logit"), folder, 3).items():
        assert len(result.replications) == (4 if name == "folds" else 3)
        assert len(list((folder / name).glob("chunk-*"))) == (2 if name == "folds" else 3)
        pd.testing.assert_frame_equal(result.replications.iloc[: len(before[name])], before[name])
