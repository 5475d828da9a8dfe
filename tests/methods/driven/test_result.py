"""The rate over time, against closed forms.

Each comparison allows four standard errors, which chance passes about once in 5,000.
"""

import math

import numpy as np
import pytest
import torch

import torchep
from torchep import FieldSpec

DT, FRAMES = 0.02, 61
QUENCH = torchep.DrivenTrap(variance=9)


def estimate(x, dt=DT, **options):
    return torchep.estimate(x, dt, time_resolved="cycle" not in options, **{"folds": 2} | options)


def variance(t):
    return 1 + 8 * np.exp(-2 * t)


def relaxed(before, after):
    """The entropy of relaxing in a trap, between two variances in units of its own."""
    return (before - after - math.log(before / after)) / 2


def assert_total(report, truth, most_error, verdict="estimate"):
    total = report.in_time.total
    assert abs(total.value - truth) < 4 * total.stderr < 4 * most_error * truth
    assert report.p_value < 1e-4
    assert report.verdict == verdict


def codes(report):
    return [warning.code for warning in report.warnings]


def noise(like, seed=0):
    return torch.randn(like.shape, generator=torch.Generator().manual_seed(seed))


TOTAL = relaxed(9, variance((FRAMES - 1) * DT))


@pytest.fixture(scope="module")
def x():
    return QUENCH.simulate(FRAMES, DT, 4000)


@pytest.fixture(scope="module")
def report(x):
    return estimate(x)


def test_the_quench_gives_its_curve_and_its_total(report):
    found = report.in_time
    assert_total(report, TOTAL, 0.06)
    np.testing.assert_allclose(found.time, (np.arange(FRAMES - 1) + 0.5) * DT)
    rate = (variance(found.time) - 1) ** 2 / variance(found.time)
    assert (np.abs(found.rate - rate) < 4.5 * found.stderr).all()
    assert np.median(found.stderr / rate) < 0.15
    assert found.rate.sum() * DT == pytest.approx(found.total.value, rel=1e-4)
    assert report.entropy_production.value * (FRAMES - 1) * DT == pytest.approx(found.total.value)


def test_each_tracks_entropy_is_its_heat_and_its_change_of_surprise(x, report):
    first, last, end = x[:, 0, 0].numpy(), x[:, -1, 0].numpy(), variance((FRAMES - 1) * DT)
    heat = (first**2 - last**2) / 2
    truth = heat + (last**2 / end - first**2 / 9 + math.log(end / 9)) / 2
    found = report.curves.entropies
    # The current alone, even of the true force, would leave 0.09 of the spread.
    assert np.std(found - np.polyval(np.polyfit(truth, found, 1), truth)) < 0.07 * truth.std()
    assert found.std() == pytest.approx(truth.std(), rel=0.2)
    assert found.mean() == pytest.approx(report.in_time.total.value, rel=1e-3)


def test_the_field_is_the_force_at_each_time(report):
    points, t = torch.tensor([[-2.0], [2.0]]), torch.tensor([0.3, 0.7])
    force = points[:, 0].numpy() * (1 / variance(t.numpy()) - 1)
    np.testing.assert_allclose(report.field(points, t)[:, 0], force, atol=0.4)
    torch.testing.assert_close(report.field(points, 0.31)[0], report.field(points, t + 0.01)[0])
    with pytest.raises(torchep.InputError, match=r"field\(x, t\)"):
        torchep.step_currents(report.field, points)


def test_units_and_offsets_change_nothing(x, report):
    other = estimate(x.double() * 1e-9 + 1e-3, DT * 1e-6).in_time
    assert other.total.value == pytest.approx(report.in_time.total.value, rel=1e-3)
    np.testing.assert_allclose(other.rate * 1e-6, report.in_time.rate, rtol=1e-2)


def test_held_out_tracks_do_not_shape_their_field(x, report):
    changed = torch.cat([2 * x[:2000].flip(1), x[2000:]])
    points = torch.linspace(-3, 3, FRAMES)[:, None]
    values = [r.field(points, torch.arange(FRAMES) * DT) for r in (report, estimate(changed))]
    torch.testing.assert_close(*values, atol=1e-3, rtol=1e-3)


def test_gaps_and_unequal_lengths_keep_the_total_and_the_order_of_tracks(x, report):
    y = x.masked_fill(noise(x) > 1.5, math.nan)
    y[7] = math.nan
    lengths = np.linspace(20, 2 * FRAMES, len(x)).astype(int)
    found = estimate([track[:n] for track, n in zip(y, lengths, strict=True)])
    assert_total(found, TOTAL, 0.07)
    assert np.isnan(found.curves.entropies[7])
    pairs = np.stack([found.curves.entropies, report.curves.entropies])[:, 2000:]
    assert np.corrcoef(pairs)[0, 1] > 0.8


def test_times_that_few_repeats_reach_are_left_out(x):
    y = x[:500].clone()
    y[3:, 50:] = math.nan
    trimmed = estimate(y)
    assert (len(trimmed.in_time.time), trimmed.verdict) == (49, "estimate")
    y[3:, 20] = math.nan
    holed = estimate(y)
    assert codes(trimmed) == codes(holed) == ["few_repeats"]
    assert np.flatnonzero(np.isnan(holed.in_time.rate)).tolist() == [19, 20]
    assert holed.verdict == "lower_bound"


@pytest.mark.parametrize("camera", ["noise", "blur"])
def test_the_camera_is_corrected_for(x, camera):
    # Uncorrected, noise as large as a step would leave a third of the rate, and blur add a half.
    if camera == "noise":
        found, truth = estimate(x + math.sqrt(2 * DT) * noise(x)), TOTAL
    else:
        fine = QUENCH.simulate(4 * FRAMES, DT / 4, 4000)
        found = estimate(fine.unflatten(1, (-1, 4)).mean(2))
        truth = relaxed(*variance(np.array([0, FRAMES - 1]) * DT + 3 * DT / 8))
    assert_total(found, truth, 0.08)
    assert {"noise": "localisation_noise", "blur": "motion_blur"}[
        camera
    ] in found.measurement.effects


def test_repeats_of_a_steady_state_give_a_flat_curve_at_its_rate():
    found = estimate(torchep.BeadSpring().simulate(60, 0.05, 4000), 0.05)
    assert_total(found, 2.025 * 59 * 0.05, 0.045)
    assert (np.abs(found.in_time.rate - 2.025) < 4.5 * found.in_time.stderr).all()


def test_repeats_of_an_equilibrium_show_nothing():
    x = torchep.DrivenTrap().simulate(FRAMES, DT, 1000)
    found = estimate(x + 0.1 * noise(x))
    assert found.p_value > 2e-4
    assert found.in_time.total.value < 4 * found.in_time.total.stderr < 0.1


def test_the_temperature_may_jump():
    system = torchep.DrivenLinearSystem(-1.0, lambda t: 1.0 if t < 0.5 else 5.0)
    found = estimate(system.simulate(101, DT, 8000), field="linear")
    total, curve = found.in_time.total, found.in_time
    assert abs(total.value - relaxed(0.2, 1 - 0.8 * math.exp(-3))) < 4 * total.stderr < 0.15
    assert abs(curve.rate[curve.time < 0.4].sum() * DT) < 0.03


def test_a_jump_that_relaxes_within_a_few_frames_gives_a_lower_bound():
    system = torchep.DrivenLinearSystem(lambda t: -1.0 if t < 0.5 else -10.0)
    found = estimate(system.simulate(FRAMES, DT, 1000), field="linear")
    assert "too_fast" in codes(found)
    assert found.verdict == "lower_bound"
    assert 2 < found.in_time.total.value < relaxed(10, 1) + 4 * found.in_time.total.stderr
    assert 0.5 < found.in_time.time[found.in_time.rate.argmax()] < 0.55


@pytest.fixture(scope="module")
def shaken():
    return torchep.DrivenTrap(amplitude=2, frequency=2).simulate(50_000, 0.04)


def test_a_cycle_need_not_be_a_whole_number_of_frames(shaken):
    found = estimate(shaken, 0.04, cycle=math.pi)
    assert_total(found, 1.6 * math.pi, 0.07)
    rate = 3.2 * np.sin(2 * found.in_time.time - math.atan(2)) ** 2
    assert np.sqrt(np.mean((found.in_time.rate - rate) ** 2)) < 0.2 * 3.2
    assert len(found.curves.entropies) == math.ceil(49_999 * 0.04 / math.pi)
    points = torch.ones(1, 1)
    torch.testing.assert_close(found.field(points, 1.0), found.field(points, 1 + 7 * math.pi))


def test_a_cycle_that_loses_its_phase_is_noticed(shaken):
    found = estimate(shaken, 0.04, cycle=3.143)
    assert "unlike_repeats" in codes(found)
    assert found.verdict == "lower_bound"


def test_a_fast_drive_is_not_taken_for_less_diffusion():
    x = torchep.DrivenTrap(amplitude=10, frequency=2 * math.pi / 0.16).simulate(100_000, 0.01)
    total = estimate(x, 0.01, cycle=0.16).in_time.total
    assert abs(total.value - 50 * 0.16) < 4 * total.stderr < 1.1


def test_erasure_needs_more_than_a_linear_field():
    x = torchep.Erasure().simulate(126, 0.008, 1500)
    found, linear = estimate(x, 0.008), estimate(x, 0.008, field="linear")
    truth = found.compared_with(torchep.Erasure()).exact.entropy_production
    assert_total(found, truth, 0.06)
    assert found.settings["chosen_field"] == "gaussian"
    assert "underfitting" in codes(linear)


def test_tracks_in_traps_of_their_own_are_noticed():
    x = torchep.DrivenTrap(stiffness=5, variance=2).simulate(200, 0.01, 200)
    assert "separate_tracks" in codes(estimate(x + 5 * noise(x[:, :1]), 0.01, field="linear"))


def test_noise_that_depends_on_position_is_noticed(x):
    found = estimate((x[:1500] / 5).exp(), field="linear")
    assert "uneven_noise" in codes(found)
    assert found.verdict == "doubtful"


def test_a_saved_network_measures_new_repeats_at_another_frame_rate(x, tmp_path):
    fitted = estimate(
        x[:2000], field=FieldSpec("mlp", hidden=(52,)), training=torchep.Training(max_epochs=1)
    )
    assert fitted.settings["chosen_field"] == "mlp"
    torchep.save_field(fitted.field, tmp_path / "field.safetensors")
    field = torchep.load_field(tmp_path / "field.safetensors")
    found = torchep.apply(field, QUENCH.simulate(31, 2 * DT, 1000, seed=1), 2 * DT)
    assert_total(found, TOTAL, 0.12, "lower_bound")
    assert len(found.in_time.rate) == 30
    with pytest.raises(torchep.InputError, match="Measure it with apply"):
        torchep.estimate(x, DT, field=field)


def test_a_steady_estimate_points_to_these_options(x):
    found = torchep.estimate(x[:500], DT, field="linear", kernel=False)
    message = {warning.code: warning.message for warning in found.warnings}["nonstationary"]
    assert "--time_resolved" in message
    assert "--cycle" in message
    assert found.in_time is None
