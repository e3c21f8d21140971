import pytest

import dchoice as dc
from dchoice.cli import main, models
from dchoice.cli.commands import build_parser
from tests.markets.test_market_posterior import PLAIN, simulated


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        (
            "--reverting x --walk-covariance full --copula x",
            {"reverting": "x", "walk_covariance": dc.Full(), "endogenous": dc.Copula("x")},
        ),
        (
            "--ar1 --clock year --firms f --shock-covariance 0",
            {"ar1": True, "clock": "year", "supply": dc.Bertrand("f", shock_covariance=0)},
        ),
        ("--shifts constant=abs(home-site)", {"shifts": {"constant": "abs(home-site)"}}),
    ],
)
def test_flags_become_arguments(flags, options):
    arguments = build_parser().parse_args(["fit", "rows.csv", "--formula", "x", *flags.split()])
    assert models.build(arguments, "aggregate") == dc.AggregateLogit("x", **options)


@pytest.mark.recovery
def test_a_posterior_is_sampled_from_a_file(tmp_path):
    simulated().to_long().to_csv(tmp_path / "rows.csv", index=False)
    flags = "--formula price --pooled --method nuts --chains 2 --warmup 150 --quiet --save"
    assert main(["fit", str(tmp_path / "rows.csv"), *flags.split(), str(tmp_path / "fit")]) == 0
    loaded = dc.load(tmp_path / "fit")
    assert loaded.model == PLAIN and loaded.draws.shape == (1000, 5)
