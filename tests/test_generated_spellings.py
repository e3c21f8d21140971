"""A few of the generator's studies; `python -m bench.spellings` draws hundreds."""

import pytest

from bench.spellings import answers
from bench.spellings.faults import compare
from bench.spellings.studies import Study
from dchoice.choice.results.fit import ChoiceFit

# The first seeds whose studies have counts with an outside option, and a fee without either.
CASES = {
    2: {"shifts", "written out", "copies", "order", "saved"},
    10: {"brand column", "wide", "base", "units"},
}


@pytest.mark.slow
@pytest.mark.parametrize("seed", CASES)
def test_every_public_member_answers_alike(seed):
    compared, faults = compare(Study.drawn(seed, "logit"), frozenset(CASES[seed]))
    assert not faults, "\n".join(faults)
    assert {"importance", "willingness_to_pay", "price_response", "demand", "bic"} < set(compared)


def test_a_new_method_is_compared_without_being_listed(monkeypatch):
    monkeypatch.setattr(answers, "_SKIPPED", dir(ChoiceFit))
    monkeypatch.setattr(ChoiceFit, "crowd", lambda _, panel: panel.n_people, raising=False)
    monkeypatch.setattr("bench.spellings.faults.answers", answers.answers.__wrapped__)
    study = Study.drawn(0, "logit")
    assert compare(study, frozenset(["wide"])) == ({"crowd": 1}, [])
    (fault,) = compare(study, frozenset(["copies"]))[1]
    assert fault.startswith("crowd: ")
