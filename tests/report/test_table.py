import io
import json
import math
import re
import sys

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchep
from tests.report.examples import empty, example
from torchep.report import page
from torchep.report.formatting import interval_ends, number, printable, with_error
from torchep.results import (
    Caution,
    DataSummary,
    EntropyProduction,
    Exact,
    Measured,
    Measurement,
)

EXACT = Exact(2.025, 1.344398, 1.34123, 1.563)


def row(report, name):
    return next(line for line in str(report).splitlines() if line.split()[:1] == [name])


def words(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize(
    ("value", "error", "shown"),
    [
        (2.0312, 0.1234, "2.03 +/- 0.12"),
        (2.0312, 0.0996, "2.03 +/- 0.10"),
        (12345.6, 234.0, "12350 +/- 230"),
        (-0.0001, 0.5, "0.00 +/- 0.50"),
        (-0.031, 0.05, "-0.031 +/- 0.050"),
        (0.0, 0.05, "0.000 +/- 0.050"),
        (2.0312e-9, 1.234e-10, "(2.03 +/- 0.12)e-09"),
        (2.0312e12, 1.234e11, "(2.03 +/- 0.12)e+12"),
        (2.0312, None, "2.031"),
        (2.0312, 0.0, "2.031"),
        (2.0312, math.nan, "2.031"),
    ],
)
def test_values_are_rounded_by_their_errors(value, error, shown):
    assert with_error(value, error) == shown


@given(st.floats(-1e3, 1e3), st.floats(1e-3, 1e3), st.integers(-200, 200))
def test_rounding_moves_a_value_by_a_twentieth_of_its_error_at_most(value, error, power):
    value, error = value * 10.0**power, error * 10.0**power
    a, b, exponent = re.fullmatch(
        r"\(?(\S+) \+/- ([\d.]+)\)?(e.*)?", with_error(value, error)
    ).groups("")
    assert abs(float(a + exponent) - value) <= 0.051 * error
    assert abs(float(b + exponent) - error) <= 0.051 * error


def test_other_numbers():
    assert number(12345.6) == "12350"
    assert number(-2.5e-9, typeset=True) == "−2.5 × 10⁻⁹"
    assert interval_ends((0.0, 0.4567), 0.12) == ["0", "0.46"]
    assert interval_ends((0.0, 0.0), 0.12) == ["0", "0"]
    assert printable("a\x1b[2J\n\u202eb") == r"a\x1b[2J\n\u202eb"
    assert printable("start" + "x" * 50 + "final", 13) == "start...final"


def test_table_puts_each_exact_value_beside_the_figure_it_compares_with():
    report = example(exact=EXACT)
    assert str(report).startswith("Entropy production rate: 2.03 +/- 0.12 k_B per time unit")
    assert "95% interval 1.79 to 2.27; p = 0.0012" in words(report)
    assert row(report, "entropy_production").endswith("2.03 +/- 0.12  2.025")
    assert row(report, "tur_long").endswith("1.31 +/- 0.21  1.341")
    assert row(report, "tur_bound").endswith("1.95 +/- 0.13")
    assert "only tur_long compares" in words(report)
    assert "exact" not in words(example())


@pytest.mark.parametrize("time", [1e-120, 1e-5, 1.0, 1e9, 1e120])
def test_table_is_narrow_and_ascii(time):
    report = example(
        dimensions=32,
        time=time,
        exact=Exact(*(v / time for v in vars(EXACT).values())),
        warnings=[Caution("long", "word " * 100 + "x" * 300)],
    )
    assert str(report).isascii()
    assert max(map(len, str(report).splitlines())) < 100


@pytest.mark.parametrize(
    ("changes", "verdict", "advice"),
    [
        ({}, "estimate", "Quote this number"),
        ({"p_value": 0.3}, "estimate", "not detected: quote the interval"),
        ({"warnings": [Caution("too_little_data", "")]}, "estimate", "quote the interval"),
        ({"settings": {"fit": "none"}}, "lower_bound", "at least 1.79"),
        ({"warnings": [Caution("outliers", "")]}, "lower_bound", "at least 1.79"),
        (
            {"verdict": "lower_bound", "entropy_production": EntropyProduction(0.1, 0.1, (0, 0.4))},
            "lower_bound",
            "no bound above zero, and no upper limit",
        ),
        ({"warnings": [Caution("drift", "")], "p_value": 0.3}, "doubtful", "off either way"),
        ({"entropy_production": EntropyProduction(1e3, 67e3)}, "doubtful", "off either way"),
        ({"entropy_production": EntropyProduction()}, "none", "no rate to quote"),
    ],
)
def test_the_verdict_says_what_to_quote(changes, verdict, advice):
    report = example(**changes)
    table, html = words(report), page.whole(report, {})
    assert report.to_dict()["verdict"] == verdict
    assert f"Verdict: {verdict}." in table
    assert f"Verdict: {verdict.replace('_', ' ')}." in html
    for shown in (table, html):
        assert advice in shown
        assert ("quote this number" in shown.lower()) == (not changes)


def test_a_tiny_p_value_is_not_shown_to_its_last_digit():
    assert "p < 1e-06" in words(example(p_value=0.0))


def test_rows_that_a_method_never_has_are_left_out():
    report = empty(entropy_production=EntropyProduction(2.0, 0.1), p_value=0.001)
    for shown in (str(report), page.whole(report, {})):
        assert not re.search("kernel_temporal|tur_|Lower bounds|Not available", shown)
    assert row(empty(reasons={"tur_long": "Too short."}), "tur_long").endswith("n/a")


def test_table_says_why_each_value_is_missing():
    report = example(
        kernel_temporal=Measured(math.nan, math.nan),
        exact=Exact(2.025),
        reasons={
            "kernel_temporal": "It was switched off.",
            "exact": "No lattice.",
            "exact.tur_best": "Too many dimensions.",
        },
    )
    assert "kernel_temporal: It was switched off." in words(report)
    assert "exact.tur_field, exact.tur_force: No lattice." in words(report)
    assert "exact.tur_best: Too many dimensions." in words(report)
    assert "nan" not in words(report)


def test_table_states_what_was_read_and_detected():
    source = {"files": ["a.csv"], "dropped": ["Column z is constant.", "3 rows are blank."]}
    report = example(
        data=DataSummary(263, 13445, 2, 1 / 24, ("y", "x"), source),
        measurement=Measurement(Measured(0.63, 0.05), ("localisation_noise",), (0.21, 0.034)),
        warnings=[Caution("drift", "The sample drifts.")],
    )
    for expected in (
        "263 tracks, 13,445 steps, 2 coordinates (y, x), dt = 0.0416667",
        "a.csv",
        "Column z is constant.",
        "3 rows are blank.",
        "localisation noise (standard deviation 0.21, 0.034)",
        "The sample drifts.",
        "Read the warning below first",
    ):
        assert expected in words(report)
    assert row(report, "uncorrected").endswith("0.630 +/- 0.050")


@pytest.mark.parametrize(
    ("encoding", "shown"),
    [("ascii", r"\xb5m, \u4f4d"), ("cp1252", r"µm, \u4f4d"), ("utf-8", "µm, 位")],
)
def test_names_print_on_any_terminal(monkeypatch, encoding, shown):
    terminal = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", terminal)
    print(empty(data=DataSummary(1, 10, 3, 0.5, ("µm", "位", "\x1b[2J\udcff"))))
    assert shown + r", \x1b[2J\udcff" in terminal.buffer.getvalue().decode(encoding)


def test_units_come_from_the_file_and_an_unknown_time_unit_is_not_named():
    def read(unit):
        source = {"units": {"x": "micron", "time": unit}, "preparation": ["Drift was removed."]}
        return words(example(data=DataSummary(1, 10, 2, 0.5, ("x", "y"), source)))

    for expected in (
        "0.12 k_B/s",
        "(x [micron], y), dt = 0.5 s",
        "window 5 s",
        "Drift was removed",
    ):
        assert expected in read("sec")
    assert "k_B per time unit" in read("$frame$")


def test_json_keeps_every_object_when_nothing_applies():
    stored = json.loads(empty().to_json())
    assert stored.pop("versions")["torchep"] == torchep.__version__
    measured = {"value": None, "stderr": None}
    assert stored == {
        "format_version": 1,
        "entropy_production": {**measured, "ci95": None},
        "verdict": "none",
        "p_value": None,
        "tur_bound": {**measured, "window": None, "train_value": None},
        "tur_long": {**measured, "window": None},
        "kernel_temporal": measured,
        "witness": {**measured, "ci95": None, "window": None},
        "markov": {"value": None, "stderr": None, "pairs": []},
        "in_time": None,
        "per_unit": None,
        "shares": None,
        "power": None,
        "exact": dict.fromkeys(["entropy_production", "tur_force", "tur_field", "tur_best"]),
        "measurement": {"uncorrected": measured, "effects": [], "localisation_noise": None},
        "data": {"tracks": 1, "steps": 10, "dimensions": 1, "dt": 0.5, "columns": [], "source": {}},
        "warnings": [],
        "reasons": {},
        "settings": {},
    }


def test_json_holds_plain_finite_values_only():
    settings = {"a": np.array([1.0, np.inf]), "b": torch.tensor(2), "c": torch.device("cpu")}
    stored = empty(
        entropy_production=EntropyProduction(np.float32(0.5), np.float64("nan"), (0.0, math.inf)),
        settings=settings,
    ).to_dict()
    assert stored["entropy_production"] == {"value": 0.5, "stderr": None, "ci95": None}
    assert json.dumps(stored["settings"]) == '{"a": [1.0, null], "b": 2, "c": "cpu"}'


def test_comparison_with_a_system():
    system = torchep.BeadSpring(beads=5, t_hot=250.0, t_cold=25.0)
    plain = example(5, reasons={"exact": "The system is unknown.", "tur_long": "Too short."})
    report = plain.compared_with(system)
    assert report.exact.entropy_production == pytest.approx(0.629817, rel=1e-5)
    assert report.exact.tur_force == pytest.approx(0.533242, rel=1e-5)
    assert 0 <= report.exact.tur_field < report.exact.entropy_production
    assert "exact" not in report.reasons
    assert report.reasons["tur_long"] == "Too short."
    assert "not computed" not in words(report)
    assert report.true_force(torch.ones(3, 5, dtype=torch.float64)).shape == (3, 5)
    assert plain.exact == Exact()
    with pytest.raises(torchep.InputError, match="2 coordinates"):
        example().compared_with(system)
