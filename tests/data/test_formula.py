import dataclasses
import json

import numpy as np
import pytest

import dchoice as dc
from dchoice.data.coding.design import Coding
from tests.support import design_of, fit, long_table


@pytest.fixture
def rows():
    rows = long_table(ragged=False)
    return rows.assign(
        size=np.random.default_rng(0).choice(["small", "medium", "large"], len(rows)),
        region=rows.id % 3,
        **{"shelf.row": rows.price**2},
    )


@pytest.mark.parametrize(
    ("formula", "labels"),
    [
        ("price", "asc[a] asc[c] price"),
        ("0 + price", "price"),
        ("price - 1", "price"),
        ("price | 0", "price"),
        ("0 | income", "asc[a] asc[c] income[a] income[c]"),
        ("0 + feat | | price", "feat price[a] price[b] price[c]"),
        ("0 + size + log(price):income", "size[T.medium] size[T.small] log(price):income"),
        ("0 + price * feat + sqrt(`shelf.row`)", "price feat sqrt(`shelf.row`) price:feat"),
    ],
)
def test_labels(rows, formula, labels):
    assert dc.Logit(formula, base="b").labels(dc.ChoicePanel.from_long(rows)) == labels.split()


def test_columns_hold_what_the_formula_says(rows):
    formula = "0 + log(price) + I((size == 'large') | (feat > 0)) | C(region) | feat"
    design = design_of(dc.ChoicePanel.from_long(rows), formula)
    columns = dict(zip(design.coding.labels, design.x.reshape(len(rows), -1).T, strict=True))
    np.testing.assert_allclose(columns["log(price)"], np.log(rows.price))
    np.testing.assert_array_equal(design.x[..., 1].ravel(), (rows["size"] == "large") | rows.feat)
    np.testing.assert_array_equal(
        columns["C(region)[T.2][b]"], (rows.region == 2) & (rows.brand == "b")
    )
    np.testing.assert_array_equal(columns["feat[a]"], rows.feat * (rows.brand == "a"))


def test_new_data_is_coded_as_the_sample_was_even_after_json(rows):
    formula = (
        "center(price) + poly(`shelf.row`, 2) + bs(price, df=4) + cr(price, df=3)"
        " + C(size, contr.treatment('small')) | C(region) + scale(income)"
    )
    panel = dc.ChoicePanel.from_long(rows)
    design = design_of(panel, formula)
    coding = Coding(**json.loads(json.dumps(dataclasses.asdict(design.coding))))
    again = design_of(panel.select([1]), formula, coding=coding)
    np.testing.assert_allclose(again.x, design.x[design.person == 1])
    with pytest.raises(dc.DchoiceError, match="'region' holds '7'.*never saw"):
        design_of(dc.ChoicePanel.from_long(rows.assign(region=7)), formula, coding=coding)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("prise", "Unknown column 'prise'. Did you mean 'price'"),
        ("lgo(price)", "Did you mean 'log'"),
        ("log(feat)", "'log.feat.' is not finite for person 0"),
        ("gappy", "'gappy' is missing for person 0, occasion 1, alternative 'b'"),
        ("huge", "'huge' holds 'inf' for person 0"),
        ("texty", "'texty' holds 'call us'.*C.texty."),
        ("price + income", "'income' never differs.*second part"),
        (
            "price + I(2 * price - feat) + feat",
            "'price', 'I.2 . price - feat.', 'feat' are collinear",
        ),
        ("I(brand == 'b')", "'asc.b.'.*collinear"),
        ("feat | price", "'price' stands in the formula's second part"),
        ("price | income | income", "Two parameters would both be called"),
        ("a | b | c | d", "4 parts"),
        ("chosen ~ price", "drop the `~`"),
        ("price +", "Cannot read"),
        ("0", "nothing to estimate"),
        ("C(price)", "720 levels.*identifier"),
    ],
)
def test_bad_specifications_name_the_cause(rows, formula, message):
    odd = rows.index == 4
    rows = rows.assign(
        gappy=rows.price.mask(odd),
        huge=rows.price.mask(odd, np.inf),
        texty=rows.price.astype(str).mask(odd, "call us"),
    )
    with pytest.raises(dc.DchoiceError, match=message):
        fit(dc.Logit(formula), dc.ChoicePanel.from_long(rows))


@pytest.mark.parametrize(
    "term",
    ["open('{path}', 'w')", "I(price.to_csv('{path}'))", "np.save('{path}', price)", "I(9**9**9)"],
)
def test_a_formula_cannot_run_code(rows, tmp_path, term):
    with pytest.raises(dc.DchoiceError):
        dc.Logit(term.format(path=tmp_path / "out")).labels(dc.ChoicePanel.from_long(rows))
    assert not list(tmp_path.iterdir())
