"""Each statistical check allows four standard errors: a false alarm once in about 10,000 seeds."""

import math

import h5py
import numpy as np
import pytest
import torch
from torch import nn

import torchep
from torchep import FieldSpec, InputError, Training
from torchep.data.conversion import as_trajectories
from torchep.data.splits import split
from torchep.results import Measured

BEADS = torchep.BeadSpring(beads=2, t_hot=250.0, t_cold=25.0)
STILL = torchep.BeadSpring(beads=2, t_hot=250.0, t_cold=250.0)
RATE = (250 - 25) ** 2 / (4 * 250 * 25)
QUICK = Training(max_epochs=3)


def estimate(x, dt, **options):
    return torchep.estimate(x, dt, **{"kernel": False, "progress": False, **options})


def assert_finds(figure, truth, precision):
    """Within four errors, which must be small enough for that to mean something."""
    assert figure.stderr < precision * truth
    assert abs(figure.value - truth) < 4 * figure.stderr


def noisy(x, seed=1):
    generator = torch.Generator().manual_seed(10**6 + seed)
    return x + x.diff(dim=1).std((0, 1)) * torch.randn(x.shape, generator=generator)


def blurred(system, frames, dt, batch=1, seed=0):
    return system.simulate(frames * 5, dt / 5, batch, seed).unflatten(1, (frames, 5)).mean(2)


@pytest.fixture(scope="module")
def x():
    return BEADS.simulate(60_000, 0.01, dtype=torch.float64)


@pytest.fixture(scope="module")
def swirl():
    return torchep.Swirl().simulate(400, 0.005, batch=400)


def test_the_papers_two_beads():
    report = torchep.estimate(BEADS.simulate(120_000, 1e-3, batch=10), dt=1e-3)
    assert_finds(report.entropy_production, RATE, 0.08)
    assert_finds(report.tur_bound, RATE, 0.08)
    assert_finds(report.kernel_temporal, RATE, 0.1)
    assert report.p_value < 1e-6
    assert (report.warnings, report.measurement.effects) == ([], ())
    assert report.settings["chosen_field"] == "linear"
    assert (report.data.tracks, report.data.steps) == (10, 1_199_990)


def test_the_long_window_gives_the_exact_bound_of_the_field():
    """The true rate is over ten errors above that bound, so a short window cannot pass."""
    report = estimate(BEADS.simulate(3_000_000, 0.01), 0.01, field="linear")
    assert_finds(report.tur_long, report.compared_with(BEADS).exact.tur_field, 0.05)


def test_the_field_is_the_force_and_its_current_is_entropy(x):
    report = estimate(x, 0.01)
    learned, force = (torchep.step_currents(f, x) for f in (report.field, BEADS.force()))
    error = report.entropy_production.stderr / RATE
    assert float((learned - force).std() / force.std()) < 4 * error


@pytest.mark.parametrize("dt", [0.1, 0.3])
def test_coarse_sampling_is_corrected_and_not_taken_for_noise(dt):
    report = estimate(BEADS.simulate(600_000, dt), dt, field="linear")
    # At the coarser step the figure is in doubt, and the witness stands in for it.
    assert ("replaced" in report.settings) == (dt > 0.1)
    own = report.settings.get("replaced")
    assert_finds(Measured(*own) if own else report.entropy_production, RATE, 0.04)
    assert report.measurement.uncorrected.value < 0.8 * RATE
    assert report.measurement.effects == ("finite_sampling",)


def test_coarse_sampling_does_not_pass_for_a_nonlinear_current():
    report = estimate(BEADS.simulate(600_000, 0.1), 0.1)
    assert report.settings["chosen_field"] == "linear"


def test_localisation_noise_is_measured_and_corrected():
    clean = BEADS.simulate(400_000, 0.01)
    report = estimate(noisy(clean), 0.01, field="linear")
    assert_finds(report.entropy_production, RATE, 0.06)
    assert report.measurement.uncorrected.value < 0.4 * RATE
    assert "localisation_noise" in report.measurement.effects
    assert report.measurement.localisation_noise == pytest.approx(
        clean.diff(dim=1).std((0, 1)).tolist(), rel=0.1
    )


def test_blur_is_corrected_and_inflates_no_bound():
    report = estimate(blurred(BEADS, 400_000, 0.01), 0.01, field="linear")
    assert_finds(report.entropy_production, RATE, 0.05)
    assert report.measurement.uncorrected.value > 1.2 * RATE
    assert "motion_blur" in report.measurement.effects
    windows = report.curves.against_window
    assert report.tur_bound.value < RATE + 4 * report.tur_bound.stderr
    assert (windows.y < RATE + 4 * windows.stderr).all()


def test_blur_and_coarse_sampling_together():
    frames = BEADS.simulate(4 * 10**6, 0.015).unflatten(1, (-1, 10)).mean(2)
    assert_finds(estimate(frames, 0.15, field="linear").entropy_production, RATE, 0.025)


def test_a_nonlinear_current_at_coarse_sampling():
    report = estimate(torchep.Swirl().simulate(200, 0.03, batch=500), 0.03)
    assert_finds(report.entropy_production, 9.27273, 0.06)


def test_positions_in_whole_pixels():
    report = estimate((BEADS.simulate(2 * 10**6, 1e-3) / 1.5).round().int(), 1e-3, field="linear")
    assert_finds(report.entropy_production, RATE, 0.07)
    assert report.measurement.uncorrected.value < 0.5 * RATE


def test_a_current_finer_than_the_usual_basis_is_detected():
    cells = torchep.LangevinSystem(
        lambda x: 3 * torch.sin(6 * x.flip(-1)), 1.0, 2, period=2 * math.pi, burn_in=0.0
    )
    start = (
        2 * math.pi / 6 * torch.randint(6, (300, 1, 2), generator=torch.Generator().manual_seed(0))
    )
    report = estimate(cells.simulate(500, 0.005, batch=300) + start, 0.005, period=2 * math.pi)
    assert report.p_value < 1e-3


def test_time_reversal_gives_the_same_rate(x):
    forwards, backwards = (estimate(y, 0.01).entropy_production for y in (x[0], x[0].numpy()[::-1]))
    assert abs(forwards.value - backwards.value) < forwards.stderr / 2


def test_a_nonlinear_current_is_found(swirl):
    report = estimate(swirl, 0.005)
    assert_finds(report.entropy_production, 9.27273, 0.07)
    assert estimate(swirl, 0.005, field="linear").entropy_production.value < 0.4 * 9.27273


def test_blur_is_corrected_for_a_nonlinear_field():
    report = estimate(blurred(torchep.Swirl(), 300, 0.01, batch=400), 0.01)
    assert_finds(report.entropy_production, 9.27273, 0.07)


def test_noise_that_depends_on_position():
    a, b = (BEADS.simulate(400_000, 0.005)[0] / torch.tensor([12.0, 6.0])).unbind(-1)
    report = estimate(torch.stack([torch.sinh(a), b + 0.5 * a**2], -1), 0.005)
    assert_finds(report.entropy_production, RATE, 0.08)


def test_angles_wrapped_or_unwrapped():
    ring = torchep.Ring()
    wrapped = ring.simulate(500, 0.01, batch=300, dtype=torch.float64).numpy()
    reports = [estimate(y, 0.01, period=2 * math.pi) for y in (wrapped, np.unwrap(wrapped, axis=1))]
    assert_finds(reports[0].entropy_production, ring.entropy_production, 0.08)
    first, second = (report.entropy_production.value for report in reports)
    assert first == pytest.approx(second, rel=1e-3)
    assert reports[0].warnings == reports[1].warnings == []


def test_ragged_short_tracks_with_gaps():
    generator = np.random.default_rng(0)
    batch = BEADS.simulate(20, 0.02, batch=10_000).numpy()
    batch[generator.random(batch.shape[:2]) < 0.03] = np.nan
    tracks = [track[: generator.integers(1, 21)] for track in batch]
    assert_finds(estimate(tracks, 0.02).entropy_production, RATE, 0.08)


@pytest.mark.parametrize(
    "change",
    [
        lambda x: x * 1e-9,
        lambda x: (x * 1e-9).float(),
        lambda x: x * 1e6,
        lambda x: x + 1e4 * x.std(),
        lambda x: (x + 1e4 * x.std((0, 1))).float(),
        lambda x: x * x.new_tensor([1e-9, 1e6]),
        lambda x: x @ x.new_tensor([[1.0, 2.0], [0.5, -1.0]]),
        lambda x: x[0].numpy(),
        lambda x: [x[0]],
    ],
)
@pytest.mark.parametrize("field", ["auto", "gaussian"])
def test_units_offsets_and_containers_change_nothing(x, change, field):
    expected, found = (estimate(y, 0.01, field=field) for y in (x, change(x)))
    assert found.entropy_production.value == pytest.approx(expected.entropy_production.value, 0.01)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_the_unit_of_time_only_rescales(x, unit):
    expected, found = estimate(x, 0.01), estimate(x, 0.01 * unit)
    for name in ("entropy_production", "tur_bound", "tur_long"):
        assert getattr(found, name).value * unit == pytest.approx(
            getattr(expected, name).value, 1e-4
        )
    assert found.warnings == expected.warnings


@pytest.mark.parametrize("decimals", [3, 15])
def test_redundant_coordinates_change_nothing(x, decimals):
    extra = torch.stack([(x[..., 0] - 2 * x[..., 1]).round(decimals=decimals), 0 * x[..., 0]], -1)
    found = estimate(torch.cat([x, extra], -1), 0.01)
    expected = estimate(x, 0.01).entropy_production.value
    assert found.entropy_production.value == pytest.approx(expected, 0.01)
    assert "collinear" in [warning.code for warning in found.warnings]


def test_principal_components_stay_inside_the_field(x):
    generator = torch.Generator().manual_seed(1)
    shapes = torch.randn(2, 7, generator=generator, dtype=x.dtype)
    wide = x @ shapes + 0.05 * torch.randn(1, 60_000, 7, generator=generator)
    report = estimate(wide, 0.01, components=2)
    assert_finds(report.entropy_production, RATE, 0.12)
    assert np.linalg.matrix_rank(report.field(wide[0, :50]).detach(), tol=1e-9) == 2


def test_a_long_window_learns_a_better_bound_than_the_force():
    report = estimate(BEADS.simulate(10**6, 0.04), 0.04, field="gaussian", window=5.0)
    exact = report.compared_with(BEADS).exact
    assert exact.tur_force < 0.7 * RATE < exact.tur_field <= exact.tur_best
    assert report.tur_bound.window == 5.0
    assert_finds(report.entropy_production, RATE, 0.03)


class Rotation(nn.Module):
    def __init__(self):
        super().__init__()
        self.matrix = nn.Parameter(torch.tensor([[0.0, 1.0], [-1.0, 0.0]]))

    def forward(self, x):
        return x @ self.matrix


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"field": "gaussian"},
        {"field": "gaussian", "window": 0.5},
        {"field": "linear", "components": 2},
        {"field": "mlp", "training": QUICK},
        {"field": "gaussian", "fit": "lightning", "training": QUICK},
        {"field": Rotation(), "training": QUICK},
    ],
)
def test_held_out_data_does_not_leak_into_the_field(x, options):
    x = x[:, :12_000]
    parts = split(as_trajectories(x, 0.01), 3)
    held_out = parts.select(parts.held_out(0))
    changed = x.clone()
    changed[0, held_out.starts[0] : held_out.stops[0]] = (
        3 * noisy(BEADS.simulate(int(held_out.lengths[0]), 0.01, seed=9)).flip(1) + 5
    )
    reports = [estimate(y, 0.01, folds=3, **options) for y in (x, changed)]
    before, after = (report.field.state_dict() for report in reports)
    assert reports[0].tur_bound.value != reports[1].tur_bound.value
    torch.testing.assert_close(before, after, rtol=0, atol=0)


def test_a_users_module_is_trained_on_a_copy(x):
    module = Rotation()
    report = estimate(x * 1e-6, 0.01, field=module)
    assert_finds(report.entropy_production, RATE, 0.12)
    assert torch.equal(module.matrix, Rotation().matrix)


def test_applying_a_field_matches_the_direct_ratio(x):
    report = torchep.apply(BEADS.force(), x, 0.01, window=0.02)
    currents = torchep.step_currents(BEADS.force(), x)[0]
    direct = 2 * currents.mean() ** 2 / (0.01 * currents.var())
    assert report.measurement.uncorrected.value == pytest.approx(float(direct), rel=1e-4)
    assert report.curves.accumulated.y[-1] == pytest.approx(float(currents.sum()))
    assert_finds(report.entropy_production, RATE, 0.12)
    backwards = torchep.apply(BEADS.force(), x.flip(1), 0.01)
    assert_finds(backwards.entropy_production, RATE, 0.12)


@pytest.mark.parametrize("options", [{}, {"field": "gaussian", "window": 0.2}, {"period": 200.0}])
def test_no_tensor_is_made_on_the_default_device(x, device, options):
    tracks = list(x[0].float().to(device).split(700))
    with torch.device("meta"):
        report = torchep.estimate(tracks, 0.01, **options)
    assert {tensor.device for tensor in report.field.state_dict().values()} == {device}
    assert report.entropy_production.value > 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "spline"}, "Unknown field"),
        ({"fit": "guess"}, "Unknown fit"),
        ({"field": "mlp", "fit": "closed_form"}, "closed form"),
        ({"field": nn.Linear(3, 3)}, "must map"),
        ({"field": nn.Linear(2, 1)}, "must map"),
        ({"window": 0.001}, "shorter than one step"),
        ({"window": 500.0}, "Too little data"),
        ({"components": 3}, "components"),
        ({"folds": 1}, "folds"),
        ({"seed": -1}, "seed"),
        ({"training": {"max_epochs": 1}}, "torchep.Training"),
        ({"field": FieldSpec("gaussian", centres=1100), "window": 1.0}, "fewer centres"),
    ],
)
def test_bad_options_are_refused(x, options, message):
    with pytest.raises(InputError, match=message):
        estimate(x[:, :3000], 0.01, **options)


@pytest.mark.parametrize(
    ("x", "dt", "message"),
    [
        (np.arange(50.0), 0.1, "Too little data"),
        (np.ones((500, 2)), 0.1, "No coordinate changes"),
        (np.arange(500.0), None, "dt"),
    ],
)
def test_unusable_data_is_refused(x, dt, message):
    with pytest.raises(InputError, match=message):
        estimate(x, dt)


def test_files_stream_to_the_same_result(x, tmp_path, monkeypatch):
    expected = estimate(x, 0.01).entropy_production.value
    np.save(tmp_path / "x.npy", x[0])
    monkeypatch.setattr("torchep.data.batches.KEPT_VALUES", 0)
    with h5py.File(tmp_path / "x.h5", "w") as file:
        dataset = file.create_dataset("x", data=x[0].numpy())
        assert as_trajectories(dataset).frames is dataset
        for source in (dataset, np.load(tmp_path / "x.npy", mmap_mode="r")):
            assert estimate(source, 0.01).entropy_production.value == pytest.approx(expected)


@pytest.mark.parametrize("tracks", [1, 3000])
def test_the_size_of_the_batches_changes_nothing(monkeypatch, tracks):
    x = torchep.BeadSpring().simulate(60_000 // tracks, 0.01, batch=tracks, dtype=torch.float64)
    whole = torchep.estimate(x, 0.01, field="gaussian", kernel=False).entropy_production
    monkeypatch.setattr("torchep.data.batches._WORKING_VALUES", 2**12)
    parted = torchep.estimate(x, 0.01, field="gaussian", kernel=False).entropy_production
    assert (parted.value, parted.stderr) == pytest.approx((whole.value, whole.stderr), rel=1e-3)


def test_the_lag_curve_is_the_ratio_of_long_steps():
    system = torchep.BeadSpring()
    x = system.simulate(200, 0.01, batch=100, dtype=torch.float64)
    curve = torchep.apply(system.force(), x, 0.01).curves.against_lag
    assert len(curve.x) > 3
    for duration, ratio in zip(curve.x, curve.y, strict=True):
        currents = torchep.step_currents(system.force(), x[:, :: round(duration / 0.01)])
        expected = 2 * currents.mean() ** 2 / (duration * currents.var(correction=0))
        assert ratio == pytest.approx(float(expected), rel=1e-6)
