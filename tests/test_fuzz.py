"""Any input to the package's own parsers gives a result or a DchoiceError."""

import pytest

import dchoice as dc
from tests import fuzz


@pytest.mark.parametrize("reader", fuzz.READERS, ids=lambda reader: reader.__name__)
def test_nothing_else_escapes(reader, tmp_path):
    count = 100 if reader is fuzz.store else 300
    read, faults = fuzz.tried(reader, range(count), tmp_path)
    assert not faults
    assert 0.1 * count < read < count


@pytest.mark.parametrize(
    "text", ["poly(price, 2)", "poly(income, 2)", "C(1)", "price - I() * income"]
)
def test_a_micro_moment_is_one_number(text):
    with pytest.raises(dc.DchoiceError):
        moments = dc.MicroMoments({text: 1.0}, 100)
        fuzz.Survey.of(moments, fuzz.MarketDesign(fuzz.markets()), True, {})


@pytest.mark.parametrize("text", ["I(b, price)", "b ** " + "9" * 400], ids=["two", "huge"])
def test_a_utility_that_could_not_be_computed_is_refused(text):
    with pytest.raises(dc.DchoiceError):
        dc.Utility(text, {"b": 1})
