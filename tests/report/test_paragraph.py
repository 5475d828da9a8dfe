"""The paragraph on methods says what was done, and nothing that was not."""

import re
from pathlib import Path

import pytest

import torchep
from tests.report.examples import empty, example

STORED = Path(__file__).parents[1] / "stored"
FIELD = {"chosen_field": "linear", "fit": "closed_form", "folds": 5, "correction_order": 2}
SERIES = {"dynamics": "general", "memory_frames": 8, "folds": 5}
NEEP = {"chosen_field": "mlp", "fit": "lightning", "training": {"objective": "neep"}}


@pytest.mark.parametrize(
    ("settings", "said", "unsaid"),
    [
        (FIELD, ["linear, and was solved for", "5 folds", "zero lag"], ["gradient", "Kim"]),
        (FIELD | {"correction_order": 0}, ["No correction"], ["Berglund"]),
        (FIELD | NEEP, ["neural network", "NEEP", "Kim"], ["closed form"]),
        (FIELD | {"fit": "none"}, ["field was given"], ["closed form"]),
        (FIELD | {"window": 0.5}, ["window of 0.5, a second field"], ["closed form"]),
        (FIELD | {"components": 1, "period": [6.0, None]}, ["1 principal", "periodic (6)"], []),
        (FIELD | {"straightened": True}, ["make the noise uniform"], []),
        (FIELD | {"chosen_field": "pairs network"}, ["particles plus a neural"], ["closed form"]),
        (FIELD | {"dynamics": "driven", "cycle": 2.0, "repeats": 9}, ["9 cycles of 2"], []),
        (FIELD | {"headline": "witness"}, ["raw frames [7] is given in its place"], []),
        (SERIES | {"model": "linear"}, ["Gaussian autoregression", "8 frames"], ["TUR", "Bishop"]),
        (SERIES | {"model": "network"}, ["mixture density network", "Bishop"], ["Gaussian auto"]),
        ({"dynamics": "discrete", "order": 2, "hidden_states": 3}, ["3 states behind"], ["order"]),
    ],
)
def test_each_setting_has_its_sentence_and_each_citation_its_reference(settings, said, unsaid):
    text = example(settings=settings, kernel_temporal=empty().kernel_temporal).methods()
    assert [words for words in said if words not in text] == []
    assert [words for words in unsaid if words in text] == []
    paragraph, references = text.split("\n\n")
    cited = re.findall(r"\d+", " ".join(re.findall(r"\[[\d, ]+\]", paragraph)))
    assert list(dict.fromkeys(cited)) == re.findall(r"^\[(\d+)\] ", references, re.MULTILINE)
    assert "⟦" not in text


@pytest.mark.parametrize(
    ("report", "said", "unsaid"),
    [
        (example, "The rate was 2.03 ± 0.12", "at least"),
        (lambda: example(verdict="lower_bound"), "at least 1.79", "2.03"),
        (lambda: example(verdict="doubtful"), "may be off either way", "The rate was 2"),
        (lambda: example(p_value=0.3), "Irreversibility was not detected", "at least"),
        (empty, "no rate", "The rate was"),
    ],
)
def test_the_result_is_given_as_the_verdict_allows(report, said, unsaid):
    text = report().methods()
    assert said in text
    assert unsaid not in text


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("report_v1", "stationary overdamped diffusion"),
        ("report_v1_driven", "200 repeats of a protocol"),
        ("report_v1_discrete.json", "Markov chain of order 1"),
    ],
)
def test_reports_of_earlier_releases_have_a_paragraph(name, said):
    report = torchep.Report.load(STORED / name)
    assert (report.shares, report.power) == (None, None)
    assert said in report.methods()
    assert "torchep 0.1.0" in report.methods()
