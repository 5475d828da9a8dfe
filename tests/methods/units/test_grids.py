"""Grids, against the two fields' exact rate. Four errors of tolerance fail once in 16,000."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.ndimage import gaussian_filter1d

import torchep
from tests.calibration import assert_no_excess_alarms
from torchep import FieldSpec, InputError, Training

DT = 0.002
RING = torchep.TwoFields(32, 0.2)


def estimate(x, dt=DT, **options):
    return torchep.estimate(x, dt, **{"layout": "grid", "folds": 2} | options)


def holds(report, truth):
    rate = report.entropy_production
    return abs(rate.value - truth) < 4 * rate.stderr < 0.4 * truth


def codes(report):
    return {warning.code for warning in report.warnings}


@pytest.fixture(scope="module")
def x():
    return RING.simulate(4000, DT, 3)


@pytest.fixture(scope="module")
def report(x):
    return estimate(x, period=RING.period)


def test_the_rate_in_all_and_per_site(report):
    assert holds(report, RING.entropy_production)
    assert (report.verdict, report.warnings, report.p_value < 1e-4) == ("estimate", [], True)
    each = report.per_unit
    assert (each.unit, each.count) == ("site", 32)
    assert each.value == pytest.approx(report.entropy_production.value / 32)
    assert "per site, of 32" in str(report.compared_with(RING))


def test_the_map_and_the_spectrum_add_up_to_the_rate(report):
    spectrum, rate = report.curves.by_wavenumber, report.entropy_production.value
    assert report.curves.image.shape == (32,)
    np.testing.assert_allclose([report.curves.image.sum(), spectrum.y.sum()], rate, 1e-2)
    np.testing.assert_allclose(spectrum.x, 2 * np.pi * np.arange(17) / 6.4)
    modes = np.r_[1, np.full(15, 2), 1]
    exact = modes * 2 * 7.5**2 / (1 + (2 * np.sin(spectrum.x * 0.1) / 0.2) ** 2)
    assert (np.abs(spectrum.y - exact) < 5 * spectrum.stderr + 0.05 * exact).all()


def test_the_field_is_the_force_on_a_larger_ring(report):
    larger = torchep.TwoFields(50, 0.2)
    y = larger.simulate(400, DT, 40, seed=1)
    force = 7.5 * 0.2 * torch.stack([-y[:, :, 1], y[:, :, 0]], 2)
    assert (report.field(y) - force).square().sum() < 0.05 * force.square().sum()
    applied = torchep.apply(report.field, y, DT, period=larger.period)
    assert holds(applied, larger.entropy_production)
    assert applied.verdict == "lower_bound"


def test_units_offsets_and_a_static_pattern_change_nothing(x):
    pattern = 5 * torch.randn(2, 32, generator=torch.Generator().manual_seed(0))
    y = (
        (x + pattern).double() * torch.tensor([[1e-9], [3e4]]) + torch.tensor([[1e-4], [0]])
    ).numpy()
    report = estimate(y, DT * 1e3)
    assert holds(report, RING.entropy_production / 1e3)
    assert report.settings["static_pattern"]


def test_a_camera_with_noise_blur_and_lost_frames_is_corrected():
    y = RING.simulate(16_000, DT / 4, 3, seed=1).unflatten(1, (-1, 4)).mean(2)
    y += 0.1 * torch.randn(y.shape, generator=torch.Generator().manual_seed(0))
    y[:, ::97] = torch.nan
    assert holds(estimate(y, period=RING.period), RING.entropy_production)


def test_coarse_sampling_of_a_torus_is_corrected():
    # The fastest mode relaxes by 0.8 in a frame.
    torus = torchep.TwoFields((12, 10), 0.2)
    report = estimate(torus.simulate(200, 0.004, 40), 0.004, period=torus.period)
    assert holds(report, torus.entropy_production)
    assert report.curves.image.shape == (12, 10)


def test_noise_that_a_blur_has_shared_out_does_not_raise_the_rate(x):
    report = estimate(gaussian_filter1d(x.numpy(), 1.5, mode="wrap"), period=RING.period)
    assert report.verdict == "lower_bound"
    assert "shared_noise" in codes(report)
    assert RING.entropy_production / 2 < report.entropy_production.value
    assert report.entropy_production.ci95[0] < 1.1 * RING.entropy_production


def test_a_drive_on_half_of_the_ring_is_mapped_there():
    half = torchep.TwoFields(64, 0.2, [7.5] * 32 + [0] * 32)
    report = estimate(half.simulate(4000, DT, 5), period=half.period)
    assert report.curves.image[:32].sum() > 0.85 * report.curves.image.sum()
    assert (report.verdict, "uneven" in codes(report)) == ("lower_bound", True)


def test_one_channel_that_is_carried_along():
    shift = np.roll(np.eye(24), 1, 1)
    system = torchep.LinearSystem(shift + shift.T - 3 * np.eye(24) + 1.5 * (shift - shift.T), 1)
    report = estimate(system.simulate(10_000, 0.01)[:, :, None], 0.01, period=24)
    assert holds(report, system.entropy_production)


def test_a_current_that_turns_both_ways_is_followed_and_not_overstated():
    swirl = torchep.Swirl()
    report = estimate(
        swirl.simulate(1500, 0.005, 64).permute(1, 2, 0)[None], 0.005, fit="closed_form"
    )
    assert report.entropy_production.value > 0.6 * 64 * swirl.entropy_production
    assert "underfitting" in codes(report)


def test_a_network_finds_what_the_features_miss():
    # Lorenz-96 multiplies sites that are not neighbours. The closed form finds 0.56 of its rate.
    def force(z):
        return (z.roll(-1, -1) - z.roll(2, -1)) * z.roll(1, -1) - z + 1

    z = torch.randn(3000, 128, generator=torch.Generator().manual_seed(0)) * (4 * DT) ** 0.5
    for t in range(1, len(z)):
        z[t] += z[t - 1] + DT * force(z[t - 1])
    z = z[500:]
    heat = float((force((z[1:] + z[:-1]) / 2) * z.diff(dim=0)).sum(1).mean()) / (2 * DT)
    brief = Training(max_epochs=12, batch_size=1536)
    report = estimate(
        z[None, :, None], field=FieldSpec("mlp", hidden=(24, 24)), period=128, training=brief
    )
    assert report.settings["chosen_field"] == "stencil network"
    assert "underfitting" in codes(report)
    assert 0.65 < report.entropy_production.value / heat < 1.25


def test_one_site_and_inference_mode_do_no_harm(x):
    options = {"field": FieldSpec("mlp", hidden=(4,)), "training": Training(max_epochs=1)}
    with torch.inference_mode():
        report = estimate(x[:1, :100, :, :1].clone(), **options)
    assert (report.per_unit.count, report.settings["chosen_field"]) == (1, "stencil network")


def test_equilibrium_raises_no_more_alarms_than_chance():
    """Valid p-values fail once in 1,000 seeds. Alarms in 15% of runs fail 9 times in 10."""
    still = torchep.TwoFields(16, 0.2, 0).simulate(60, DT, 60)
    assert_no_excess_alarms([estimate(track[None], period=3.2).p_value for track in still])


def test_a_recording_shorter_than_its_slow_modes_is_doubtful():
    report = estimate(torchep.TwoFields(128, 0.2).simulate(500, DT), period=25.6)
    assert (report.verdict, "short_recording" in codes(report)) == ("doubtful", True)


def test_sites_that_swing_together_are_no_trend_but_growing_steps_are():
    """Alarms in 3% of runs fail this once in 900 seeds, and in 25% of runs 19 times in 20."""
    y = torchep.TwoFields(3, 1.0, 0).simulate(300, 0.03, 40)[..., :1].expand(-1, -1, -1, 40)
    assert sum("nonstationary" in codes(estimate(track[None], 0.03)) for track in y) <= 5
    growing = RING.simulate(300, DT) * torch.linspace(1, 2, 300)[:, None, None]
    assert "nonstationary" in codes(estimate(growing))


def test_a_fading_movie_is_no_plain_estimate():
    y = torchep.TwoFields(64, 0.2, 0).simulate(300, DT) - torch.linspace(0, 30, 300)[:, None, None]
    report = estimate(y)
    assert (report.verdict, "common_drift" in codes(report)) == ("doubtful", True)


def test_held_out_frames_do_not_move_the_saved_field(x, report):
    y = x.clone()
    y[0] = 3 * y[0].flip(0)
    other = estimate(y, period=RING.period).field
    assert torch.allclose(other(x[0, :5]), report.field(x[0, :5]), atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "gaussian"}, "gaussian"),
        ({"field": torch.nn.Identity()}, "no trainable parameters"),
        ({"field": FieldSpec(antisymmetric=True)}, "antisymmetric"),
        ({"window": 10 * DT}, "window"),
        ({"dynamics": "general"}, "components too"),
        ({"layout": "particles", "components": 2}, "components"),
    ],
)
def test_options_that_do_not_apply_are_refused(x, options, message):
    with pytest.raises(InputError, match=message):
        estimate(x[..., :2], **options)


def test_too_few_frames_and_other_misfits_are_refused(x, report):
    with pytest.raises(InputError, match="at least 40"):
        estimate(x[:1, :40])
    with pytest.raises(InputError, match="No coordinate changes"):
        estimate(torch.ones(1, 100, 2, 8))
    with pytest.raises(InputError, match="Only the size may differ"):
        torchep.apply(report.field, x[:, :, :1], DT)
    with pytest.raises(InputError, match="2 channels"):
        report.field(x[:, :, :1])


def test_a_report_saves_loads_and_draws(report, tmp_path):
    report.save(tmp_path)
    loaded = torchep.Report.load(tmp_path)
    assert loaded.to_dict() == report.to_dict()
    assert np.array_equal(loaded.curves.image, report.curves.image)
    drawn = {path.stem for path in tmp_path.glob("figures/*.png")}
    assert drawn == {"estimates", "accumulated_current", "rate_by_site", "rate_by_wavenumber"}
    assert "n/a" in str(
        replace(report, per_unit=replace(report.per_unit, value=None), reasons={"per_unit": "why"})
    )
