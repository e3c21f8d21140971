"""What was released keeps working: names, arguments, flags, labels, seeds and stored files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dchoice as dc
from dchoice.data.patterns import candidates
from tests.released import record

FOLDER = Path(__file__).parent / "cdebaf9"
SURFACE, FLAGS, EXPECTED = (
    json.loads((FOLDER / f"{name}.json").read_text()) for name in ("surface", "flags", "expected")
)
PANEL, MARKETS = record.data(FOLDER)
# Predictions that integrate by simulation may take other draws.
SIMULATED = {"mixed", "components", "shocks", "probit", "learning", "hierarchical"}
# Without `sep` a layout is recognised, and the released default is tried first.
FIRST_SEP = repr(candidates(None, None)[0].between)


def test_every_name_takes_its_arguments_in_their_order_and_new_ones_are_optional():
    now = record.surface({name: dc.load(FOLDER / f"{name}.fit") for name in record.RESULTS})
    assert set(SURFACE) <= set(now)
    now["dc.ChoicePanel.from_wide"][4][2] = FIRST_SEP
    for name, before in SURFACE.items():
        if before is not None:
            placed = [each for each in before if each[1] == "POSITIONAL_OR_KEYWORD"]
            assert now[name][: len(placed)] == placed, name
            assert all(each in now[name] for each in before), name
            assert all(each[2] or "VAR" in each[1] for each in now[name] if each not in before), (
                name
            )


def test_every_flag_keeps_its_values_and_its_default():
    now = record.flags()
    now["fit --sep"][1] = FIRST_SEP
    for flag, (count, default, choices) in FLAGS.items():
        assert now[flag][:2] == [count, default] and set(choices) <= set(now[flag][2]), flag


@pytest.mark.parametrize("name", EXPECTED)
def test_a_saved_fit_of_every_family_opens_whole_and_its_seeds_give_the_same_data(name):
    loaded, expected = dc.load(FOLDER / f"{name}.fit"), EXPECTED[name]
    data = PANEL if name in record.CHOICE_MODELS else MARKETS if name != "custom" else None
    assert list(loaded.params.index) == expected["labels"]
    assert loaded.summary().partition("\n---")[0] == expected["head"]
    if isinstance(loaded, dc.Fit) and data is not None:
        assert loaded.model == (record.CHOICE_MODELS | record.MARKET_MODELS)[name]
        assert loaded.model.labels(data) == expected["labels"]
    with dc.errors.collected_warnings():
        found = record.numbers(loaded, data)
    for quantity, values in found.items():
        slack = 0.01 if quantity == "predict" and name in SIMULATED else 1e-9
        np.testing.assert_allclose(values, expected[quantity], 1e-6, slack, err_msg=quantity)


def test_stores_of_sweeps_bootstraps_and_folds_resume(tmp_path):
    folder = shutil.copytree(FOLDER, tmp_path / "copy")
    before = {name: dc.load(folder / name).replications for name in ("sweep", "bootstrap", "folds")}
    for name, result in record.studies(PANEL, folder, 3).items():
        assert len(result.replications) == (4 if name == "folds" else 3)
        assert len(list((folder / name).glob("chunk-*"))) == (2 if name == "folds" else 3)
        pd.testing.assert_frame_equal(result.replications.iloc[: len(before[name])], before[name])
