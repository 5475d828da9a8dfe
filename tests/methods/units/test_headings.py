"""Active particles, against exact rates. Four errors of tolerance fail once in 16,000."""

import contextlib
import json

import numpy as np
import pytest
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import lfilter

import torchep
from tests.tutorials import run_tutorial
from torchep import InputError
from torchep.cli import main
from torchep.config import load_config, runs

DT, SIDE, FRAMES, COUNT = 0.02, 9.0, 2500, 10


def swimmers(speed=4.0, turns=None, torque=0.0):
    """Free particles with D = D_r = 1, each of which has the rate speed² + torque²."""
    random = np.random.default_rng(0)
    kicks = np.sqrt(2 * DT) * random.normal(size=(3, FRAMES, COUNT))
    angles = np.cumsum(kicks[2] + torque * DT if turns is None else turns, 0) + np.arange(COUNT)
    e = np.exp(1j * angles)
    z = np.cumsum(speed * DT * (e + np.roll(e, 1, 0)) / 2 + kicks[0] + 1j * kicks[1], 0)
    return np.stack([z.real, z.imag], -1) + SIDE * random.random((COUNT, 2)), angles


def read(x, angles, **options):
    return torchep.read(x, dt=DT, layout="particles", headings=angles, **options)


def estimate(data, **options):
    return torchep.estimate(data, period=SIDE, folds=2, fit="closed_form", **options)


class Along(torch.nn.Module):
    """A user's own field: the heading."""

    def forward(self, x):
        return torch.stack([x[..., 2].cos(), x[..., 2].sin(), 0 * x[..., 2]], -1)


def near(report, truth, share=0.4):
    rate = report.entropy_production
    return abs(rate.value - truth) < 4 * rate.stderr < share * truth


def warnings(report):
    return {warning.code: warning.message for warning in report.warnings}


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("tutorial")):
        return run_tutorial("particles.md")[0]


def test_the_tutorial_finds_the_rate_of_repelling_swimmers(tutorial):
    report = tutorial["report"]
    assert near(report, tutorial["system"].entropy_production, 0.2)
    assert (report.verdict, report.warnings) == ("estimate", [])
    assert report.data.columns[-1] == "heading"


def test_each_step_has_its_entropy_and_the_maps_add_up(tutorial):
    report, entropy, period = tutorial["report"], tutorial["entropy"], tutorial["system"].period
    assert entropy.shape == (4999, 30)
    assert near(report, float(entropy.sum(1).mean()) / 0.01, 0.2)
    area = period[0] * period[1]
    assert near(report, report.curves.map.dissipation.mean() * area, 0.2)
    x = tutorial["x"][:300].clone()
    x[100, 3] = torch.nan
    data = torchep.read(x, dt=0.01, layout="particles", headings=3)
    [steps] = torchep.step_currents(report.field, data, period=period)
    assert steps.isnan().nonzero().tolist() == [[99, 3], [100, 3]]
    found = torchep.dissipation_map(report.field, data, coordinates=["heading"], period=period)
    assert found.dissipation.mean() * 2 * np.pi == pytest.approx(steps.nansum().item() / 2.99, 1e-3)


def test_a_saved_field_serves_other_swimmers(tutorial, tmp_path):
    torchep.save_field(tutorial["report"].field, tmp_path / "run")
    field, (x, angles) = torchep.load_field(tmp_path / "run"), swimmers()
    # So far apart, they are free, as the field's own are between their meetings.
    x += 100 * np.arange(COUNT)[:, None]
    assert near(torchep.apply(field, read(x, angles), period=1000), COUNT * 16)
    with pytest.raises(InputError, match="fitted with headings"):
        torchep.apply(field, x, DT, period=SIDE)


def test_turning_counts_and_a_control_has_no_rate():
    x, angles = swimmers(2, torque=3)
    angles[::50, 0] = np.nan
    data = read(x, angles)
    assert near(report := estimate(data), COUNT * 13)
    assert "hidden_drive" not in warnings(report)
    control = estimate(torchep.reversible_control(data)).entropy_production
    assert control.value < 4 * control.stderr < report.entropy_production.ci95[0]


def test_swimming_that_the_headings_do_not_explain_is_named():
    x, angles = swimmers()
    assert "--headings" in warnings(estimate(read(x, None)))["hidden_drive"]
    for wrong in (np.roll(angles, 1, 1), np.roll(angles, 30, 0)):
        report = torchep.apply(Along(), read(x, wrong), period=SIDE)
        assert "belongs to its particle" in warnings(report)["hidden_drive"]


@pytest.mark.parametrize(
    ("delay", "noise", "named"), [(0, 0, False), (5, 0, True), (-5, 0, True), (0, 0.5, True)]
)
def test_headings_that_are_late_early_or_noisy_are_named(delay, noise, named):
    """Five frames lose 1 − exp(−2 · 5 DT) = 18% of the rate, and the noise 1 − exp(−0.5²) = 22%."""
    x, angles = swimmers()
    # The error lasts five frames, so that averaging cannot remove it.
    errors = sliding_window_view(np.random.default_rng(1).normal(size=(FRAMES + 4, COUNT)), 5, 0)
    angles = np.roll(angles, delay, 0) + noise * errors.sum(2) / np.sqrt(5)
    report = torchep.apply(Along(), read(x[5:-5], angles[5:-5]), period=SIDE)
    assert ("other frames' headings" in warnings(report).get("hidden_drive", "")) == named


def test_late_headings_give_a_lower_bound_in_any_axes():
    x, angles = swimmers()
    report = estimate(read(x[10:], 1 - angles[:-10]))
    assert report.verdict == "lower_bound"
    assert "other frames' headings" in warnings(report)["hidden_drive"]
    assert near(report, COUNT * 16 * np.exp(-2 * 10 * DT))


def test_smoothed_headings_give_no_estimate():
    x, angles = swimmers()
    smooth = lfilter([1 / 40], [1, 1 / 40 - 1], angles - angles[0], axis=0) + angles[0]
    report = estimate(read(x, smooth))
    assert report.verdict == "none"
    assert "'heading' moves with almost no noise" in warnings(report)["no_noise"]


@pytest.mark.parametrize("turn", [np.sqrt(2 * DT), 9], ids=["diffusing", "random"])
def test_passive_particles_give_zero(turn):
    x, angles = swimmers(0, turn * np.random.default_rng(1).normal(size=(FRAMES, COUNT)))
    report = estimate(read(x[:600], angles[:600] % (2 * np.pi)))
    assert report.entropy_production.value < 4 * report.entropy_production.stderr
    assert report.p_value > 1e-3
    assert "hidden_drive" not in warnings(report)


def test_tumbling_swimmers_are_counted_and_named():
    random, shape = np.random.default_rng(1), (FRAMES, COUNT)
    turns = random.uniform(-np.pi, np.pi, shape) * (random.random(shape) < DT)
    report = torchep.apply(Along(), read(*swimmers(turns=turns)), period=SIDE)
    assert near(report, COUNT * 16)
    assert "tumble" in warnings(report)["hidden_drive"]


def test_what_pairs_miss_in_a_crowd_is_in_the_interval():
    system = torchep.ActiveParticles(16, density=0.25)
    x = system.simulate(300, 0.01, 6)
    data = torchep.read(x, dt=0.01, layout="particles", headings=3)
    report = torchep.estimate(data, period=system.period, folds=2, fit="closed_form")
    rate = report.entropy_production
    assert "underfitting" in warnings(report)
    assert rate.ci95[1] > rate.value + 3 * rate.stderr


def test_three_species_are_refused():
    with pytest.raises(InputError, match="up to 2 species"):
        estimate(read(*swimmers(), species=np.arange(COUNT) % 3))


def test_the_config_runs_and_its_simulation_is_read_again(tmp_path, capsys):
    small = {"system.particles": 6, "system.repulsion": 0, "simulation.steps": 200, "folds": 2}
    runs.check(config := load_config("active_particles", small))
    assert (report := runs.run(config)).exact.entropy_production == 96
    flags, file = [f"--{key}={value}" for key, value in small.items()], str(tmp_path / "x.npy")
    assert main(["simulate", "active_particles", *flags, "--out", file]) == 0
    advice = capsys.readouterr().out.partition("read it with")[2].split()
    assert main(["estimate", file, *advice, "--folds=2", "--json"]) == 0
    rate = json.loads(capsys.readouterr().out)["entropy_production"]["value"]
    assert rate == pytest.approx(report.entropy_production.value, 1e-3)
