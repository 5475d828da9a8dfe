"""The unit of time, the power in watts, and how the shares are shown."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import constants

import torchep
from tests.devices import cases
from tests.report.examples import example
from torchep import InputError
from torchep.cli import main
from torchep.report import page
from torchep.results import Measured

QUICK = {"field": "linear", "kernel": False, "folds": 2}


@cache
def beads():
    return torchep.BeadSpring().simulate(8000, 0.02)[0]


@cache
def warm():
    return torchep.estimate(beads(), 0.02, time_unit="ms", temperature=300, **QUICK)


def said(report):
    return " ".join(str(report).split())


def written(path, header, timed=True):
    columns = [np.arange(len(beads())) * 0.02] * timed + [beads().numpy()]
    np.savetxt(path, np.column_stack(columns), "%.6f", ",", header=header, comments="")
    return str(path)


def test_the_power_is_the_rate_times_the_thermal_energy(tmp_path):
    report, watts = warm(), constants.k * 300 / 1e-3
    rate, power = report.entropy_production, report.power
    assert rate == torchep.estimate(beads(), 0.02, **QUICK).entropy_production
    ratios = np.divide(*([f.value, f.stderr, *f.ci95] for f in (power, rate)))
    assert ratios / watts == pytest.approx(np.ones(4))
    assert f"Per second: {round(1000 * rate.value, -1):.0f} +/- " in said(report)
    assert all(
        words in said(report) for words in ("k_B/ms", " W ", "k_B T/s", "one bath at T = 300")
    )
    report.save(tmp_path, figures=False)
    loaded = torchep.Report.load(tmp_path)
    assert (loaded.power, loaded.shares, str(loaded)) == (power, report.shares, str(report))


def test_the_power_keeps_the_meaning_of_the_verdict():
    bound = torchep.apply(warm().field, beads(), 0.02, time_unit="minutes", temperature=4)
    low = float(said(bound).partition("Power: at least ")[2].split()[0])
    exact = bound.entropy_production.ci95[0] * constants.k * 4 / 60
    assert abs(low - exact) < bound.power.stderr / 10
    assert "W (doubtful)" in said(replace(warm(), verdict="doubtful"))
    units = {"time_unit": "s", "temperature": 1 / constants.k}
    none = torchep.estimate(np.sin(np.outer(range(2000), [0.01, 0.017])), 1, **units, **QUICK)
    assert (none.verdict, none.power.value, "Power" in str(none)) == ("none", None, False)
    witness = torchep.estimate(cases.sawtooth(), 1, dynamics="general", fit="closed_form", **units)
    assert witness.power.ci95 == pytest.approx(witness.witness.ci95)


def test_commands_take_the_unit_from_the_file_or_from_a_flag(tmp_path, capsys):
    timed, bare = (
        written(tmp_path / "a.csv", "t (ms),x,y"),
        written(tmp_path / "b.csv", "x,y", False),
    )
    torchep.save_field(warm().field, field := tmp_path / "field.safetensors")
    for line in (
        ["estimate", timed, "--field", "linear", "--kernel", "false"],
        ["apply", field, bare, "--dt", "0.02", "--time_unit", "msec"],
    ):
        assert main([*line, "--temperature", "300", "--json"]) == 0
        found = json.loads(capsys.readouterr().out)
        ratio = found["power"]["value"] / found["entropy_production"]["value"]
        assert ratio / (constants.k * 300) == pytest.approx(1000)


@pytest.mark.parametrize(
    ("header", "timed", "dt"),
    [("t (ms),x,y", True, None), ("# dt = 0.02 ms\nx,y", False, 0.02)],
)
def test_a_unit_that_contradicts_the_file_is_refused(tmp_path, header, timed, dt):
    data = torchep.read(written(tmp_path / "x.csv", header, timed), dt=dt)
    with pytest.raises(InputError, match=r"contradicts the file, whose frames are 0\.02 ms apart"):
        torchep.estimate(data, time_unit="s")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temperature": 300}, "Give the unit of dt too"),
        ({"temperature": -4, "time_unit": "s"}, "in kelvin, must be a finite number above zero"),
        ({"time_unit": "frames"}, "Unknown time_unit 'frames'. Choose from fs, ps"),
        ({"time_unit": 0.001}, "Unknown time_unit"),
    ],
)
def test_unusable_units_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        torchep.estimate(beads(), 0.02, **options)


def test_shares_are_shown_with_their_names_as_text():
    shares = {f"<b>${i}$": Measured(i / 100, 0.01) for i in range(30)}
    report = example(shares=shares)
    assert "<b>$29$ 0.290 +/- 0.010 shares and 18 smaller ones" in said(report)
    assert "&lt;b&gt;$29$" in page.whole(report, {})
    assert "not bounds" in said(replace(report, verdict="lower_bound"))
    ax = torchep.plots.rate_by_coordinate(report, Figure().add_subplot())
    assert [bar.get_width() for bar in ax.patches] == [share.value for share in shares.values()]
    for row, label in zip(ax.get_yticks(), ax.get_yticklabels(), strict=True):
        assert (label.get_text(), label.get_parse_math()) == (f"<b>${row}$", False)
