import numpy as np
import pytest

import dchoice as dc
from dchoice.studies.reshuffling import _reshuffled
from tests.support import long_table

TASTES = {"asc[b]": 0, "asc[c]": 0, "price": -1, "sd[asc[b]]": 1.5, "sd[asc[c]]": 1.5}


def purchases(loyalty):
    model = dc.MixedLogit("price", random={"asc": "normal"}, loyalty=dc.LastChoice())
    panel = dc.ChoicePanel.from_long(long_table(people=150, occasions=10, ragged=False))
    return model.simulate(TASTES | {"loyalty": loyalty}, panel)


def test_a_shuffle_moves_whole_occasions_within_a_person():
    panel = purchases(0)
    before, after = (k.to_long() for k in (panel, _reshuffled(panel, 1)))
    kept = ["id", "brand", "price", "feat", "chosen"]
    assert (before.price != after.price).mean() > 0.8
    np.testing.assert_array_equal(*(k[kept].sort_values(kept) for k in (before, after)))


def test_tastes_that_pass_for_loyalty_survive_it_and_real_loyalty_does_not():
    spurious, real = (
        dc.reshuffling_test(dc.Logit("price"), purchases(k), progress=False).loc["loyalty"]
        for k in (0, 1)
    )
    assert spurious.estimate > 0.5 and abs(spurious.difference) < 3 * spurious.reshuffled_sd
    assert spurious.p_value > 0.025 == real.p_value and real.difference > 5 * real.reshuffled_sd


def test_other_dynamics_are_refused():
    with pytest.raises(dc.DchoiceError, match="only dynamics are `loyalty`"):
        dc.reshuffling_test(dc.Logit("price", learning=dc.Learning()), purchases(0))
