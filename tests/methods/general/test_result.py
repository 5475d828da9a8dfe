"""Each statistical check allows four standard errors: a false alarm once in about 10,000 seeds."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from scipy import stats
from scipy.signal import lfilter

import torchep
from tests.calibration import assert_covers, assert_no_excess_alarms
from tests.shares import assert_shares
from torchep import InputError, Training
from torchep.data.conversion import as_trajectories
from torchep.data.splits import split
from torchep.exact import divergence_rate

TRAP = torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]], 0.25)
BEADS = torchep.BeadSpring()
STORED = Path(__file__).parents[2] / "stored"


def estimate(x, dt=0.2, **options):
    return torchep.estimate(x, dt, **{"dynamics": "general", "progress": False, **options})


def assert_finds(report, truth, precision):
    rate = report.entropy_production
    assert rate.stderr < precision * truth
    assert abs(rate.value - truth) < 4 * rate.stderr


def codes(report):
    return [warning.code for warning in report.warnings]


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.fixture(scope="module")
def x():
    return TRAP.simulate(40_000, 0.2, dtype=torch.float64)


@pytest.fixture(scope="module")
def report(x):
    return estimate(x)


@pytest.fixture(scope="module")
def sawtooth():
    """Independent steps, from Gaussians of one width: three in four at 1, and the rest at −3."""
    generator = np.random.default_rng(0)
    steps = generator.choice([1, 1, 1, -3], (60, 500)) + 1.5 * generator.normal(size=(60, 500))
    x = steps.cumsum(1)[..., None]
    return x, estimate(x, 1.0, folds=2, training=Training(max_epochs=15))


@pytest.mark.parametrize("dt", [0.02, 0.8])
def test_the_inertial_trap(dt):
    report = estimate(TRAP.simulate(200_000, dt), dt, dynamics="auto")
    assert_finds(report, 2 / 3, 0.08)
    assert (report.verdict, report.warnings) == ("lower_bound", [])
    assert report.settings["model"] == "linear"


def test_a_filter_on_all_channels_changes_nothing():
    clean = BEADS.simulate(100_000, 0.01)[0].double().numpy()
    reports = [estimate(y, 0.01) for y in (clean, lfilter([1], [1, -0.7], clean, axis=0)[50:])]
    first, second = (report.entropy_production for report in reports)
    assert abs(first.value - second.value) < first.stderr / 2


def test_hidden_beads():
    seen = torchep.Observed(torchep.BeadSpring(beads=5), [1, 3])
    report = estimate(seen.simulate(400_000, 0.05), 0.05).compared_with(seen)
    assert_finds(report, 0.0498, 0.12)
    assert report.exact.entropy_production == pytest.approx(0.629817)


def test_the_spectrum_adds_up_to_the_fitted_rate(report):
    spectrum = report.curves.spectrum
    fitted = report.curves.against_memory.y[-1]
    assert np.trapezoid(spectrum.y, spectrum.x) == pytest.approx(fitted, rel=0.03)
    # The slow mode solves λ² + λ + 1 = i/2, and turns 0.91 radians in a time unit.
    assert 2 * np.pi * spectrum.x[spectrum.y.argmax()] == pytest.approx(0.91, abs=0.25)


def test_intervals_and_p_values_are_calibrated():
    """Each check fails once in 1,000 seeds, and 96 times in 100 at 82% coverage or 15% alarms."""
    runs, truth = 80, divergence_rate(TRAP, 0.4)
    rates = [estimate(y, 0.4).entropy_production for y in TRAP.simulate(6000, 0.4, runs)]
    assert_covers(rates, truth)
    still = torchep.InertialLinearSystem([[-1, 0.5], [0.5, -1]], friction=[0.2, 2])
    assert_no_excess_alarms([estimate(y).p_value for y in still.simulate(2000, 0.2, runs)])


def test_ragged_tracks_with_gaps():
    generator = np.random.default_rng(0)
    batch = TRAP.simulate(60, 0.2, batch=2000).numpy()
    batch[generator.random(batch.shape[:2]) < 0.02] = np.nan
    assert_finds(estimate([track[: generator.integers(1, 61)] for track in batch]), 2 / 3, 0.1)


def test_an_angle_that_turns_freely():
    """With no potential, the velocity is Gaussian about drive / γ, and S = drive² / γT."""
    ring = torchep.InertialRing(drive=0.5, amplitude=0.0, temperature=0.5)
    wrapped = ring.simulate(300, 0.2, batch=200, dtype=torch.float64).numpy()
    reports = [estimate(y, period=2 * math.pi) for y in (wrapped, np.unwrap(wrapped, axis=1))]
    assert_finds(reports[0], 0.5, 0.06)
    first, second = (report.entropy_production.value for report in reports)
    assert first == pytest.approx(second, rel=1e-4)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda x: (x * 1e-9).float(), {}),
        (lambda x: x + 1e4, {}),
        (lambda x: x @ x.new_tensor([[1e-6, 2e3], [5e-7, -1e3]]), {}),
        (lambda x: torch.cat([x, x[..., :1] - x[..., 1:], 0 * x[..., :1]], -1), {}),
        (lambda x: x @ x.new_tensor(normal(2, 7)), {"components": 2}),
        (lambda x: x.flip(1), {}),
    ],
)
def test_units_copies_and_the_direction_of_time_change_nothing(x, report, change, options):
    found, expected = (r.entropy_production for r in (estimate(change(x), **options), report))
    assert abs(found.value - expected.value) < expected.stderr / 4


def test_the_size_of_the_chunks_changes_nothing(x, report, monkeypatch):
    monkeypatch.setattr("torchep.series.windows.CHUNK_VALUES", 2**10)
    assert estimate(x).entropy_production.ci95 == pytest.approx(report.entropy_production.ci95)


def test_held_out_data_does_not_leak_into_the_model(x, report):
    parts = split(as_trajectories(x, 0.2), 5)
    changed, stop = x.clone(), parts.select(parts.held_out(0)).stops[0]
    changed[0, :stop] = 3 * TRAP.simulate(int(stop), 0.2, seed=9).flip(1) + 5
    other = estimate(changed, training=Training(max_epochs=1))
    assert other.entropy_production.value != report.entropy_production.value
    torch.testing.assert_close(
        other.field.state_dict(), report.field.state_dict(), rtol=1e-6, atol=1e-8
    )


def test_no_tensor_is_made_on_the_default_device(x, device):
    tracks = list(x[0].float().to(device).split(700))
    with torch.device("meta"):
        report = torchep.estimate(tracks, 0.2)
    assert {tensor.device for tensor in report.field.state_dict().values()} == {device}


def test_the_network_sees_skewed_steps_in_one_coordinate(sawtooth):
    step = np.linspace(-15, 15, 3001)
    density = 0.75 * stats.norm.pdf(step, 1, 1.5) + 0.25 * stats.norm.pdf(step, -3, 1.5)
    report = sawtooth[1]
    assert_finds(report, np.trapezoid(density * np.log(density / density[::-1]), step), 0.08)
    assert report.settings["model"] == "network"
    assert "filter" in report.warnings[codes(report).index("not_gaussian")].message
    assert "unused_option" not in codes(report)
    # One coordinate's covariances are the same backwards, so the linear model has no share.
    assert list(report.shares) == ["x1", "(nonlinear part)"]
    assert_shares(report, [0, report.entropy_production.value], 0.08)
    ax = torchep.plots.rate_by_frequency(report, Figure().add_subplot())
    assert ax.lines[0].get_label() == "linear part"


def test_a_report_saves_and_loads_with_its_model(x, report, sawtooth, tmp_path):
    for name, (data, original) in {"linear": (x, report), "network": sawtooth}.items():
        original.save(tmp_path / name, figures=name == "linear")
        loaded, data = torchep.Report.load(tmp_path / name), torch.as_tensor(data)[:2, :200]
        assert loaded.to_dict() == original.to_dict()
        assert torch.equal(loaded.field(data), original.field(data))
        assert torch.allclose(loaded.field(data.flip(1)).flip(1), -loaded.field(data), atol=1e-4)
    assert (tmp_path / "linear/figures/rate_by_frequency.png").exists()


def test_the_stored_model_still_measures_its_system():
    model = torchep.load_field(STORED / "autoregression-v1.safetensors")
    ring = torchep.InertialRing()
    report = torchep.apply(model, ring.simulate(500, 0.1, batch=200), 0.1, period=2 * math.pi)
    assert report.settings["model"] == "network"
    assert_finds(report, ring.entropy_production, 0.08)


def test_a_model_of_a_strong_current_does_not_inflate_a_weak_one(report):
    assert_finds(torchep.apply(report.field, TRAP.simulate(40_000, 0.2, seed=1), 0.2), 2 / 3, 0.1)
    weak = torchep.InertialLinearSystem([[-1, -0.2], [0.2, -1]], 0.25)
    rate = torchep.apply(report.field, weak.simulate(100_000, 0.2), 0.2).entropy_production
    assert 4 * rate.stderr < rate.value < weak.entropy_production + 4 * rate.stderr


def test_a_model_refuses_or_doubts_unlike_data(x, report):
    assert "model_mismatch" in codes(torchep.apply(report.field, 3 * x, 0.2))
    for use, message in [
        (lambda: torchep.apply(report.field, x[..., :1], 0.2), "2 coordinates"),
        (lambda: torchep.apply(report.field, x, 0.2, period=50.0), "other periods"),
        (lambda: torchep.apply(report.field, x.reshape(-1, 2, 2), 0.2), "frames at a time"),
        (lambda: torchep.step_currents(report.field, x), "map"),
    ]:
        with pytest.raises(InputError, match=message):
            use()


def hummed():
    phase = 0.7 * np.arange(40_000)[:, None] + [0, 1]
    return torchep.BeadSpring(t_cold=250.0).simulate(40_000, 0.01)[0].numpy() + np.sin(phase)


def one_smooth():
    x = TRAP.simulate(40_000, 0.02)[0].numpy()
    return np.column_stack([x[:, 0], BEADS.simulate(40_000, 0.02)[0].numpy()])


@pytest.mark.parametrize(
    ("code", "verdict", "make"),
    [
        ("narrow_line", "doubtful", hummed),
        ("predictable", "doubtful", one_smooth),
        ("predictable", "none", lambda: np.c_[normal(3000).cumsum(), np.sin(np.arange(3000) / 9)]),
        ("memory_cut", "doubtful", lambda: TRAP.simulate(3, 0.2, batch=30_000)),
    ],
)
def test_trouble_is_named(code, verdict, make, monkeypatch):
    monkeypatch.setattr("torchep.methods.general.network._LEAST_WINDOWS", math.inf)
    report = estimate(make())
    assert code in codes(report)
    assert report.verdict == verdict


def test_a_trend_leaves_the_bound_standing_only_if_it_adds_little(x, monkeypatch):
    monkeypatch.setattr("torchep.methods.general.network._LEAST_WINDOWS", math.inf)
    tracks, ramp = x.reshape(40, -1, 2), torch.linspace(0, 1, 1000)[:, None]
    swelling, moving = estimate(tracks * (1 + ramp)), estimate(tracks + 2 * ramp)
    assert "nonstationary" in {*codes(swelling)} & {*codes(moving)}
    assert (swelling.verdict, moving.verdict) == ("lower_bound", "doubtful")
    assert_finds(swelling, 2 / 3, 0.1)


def test_options_of_the_other_method_are_not_dropped_in_silence(x):
    with pytest.raises(InputError, match="window and field='gaussian' cannot go with"):
        estimate(x, field="gaussian", window=1.0)


def test_too_many_coordinates_are_refused():
    with pytest.raises(InputError, match="set components"):
        estimate(normal(200, 50))


@settings(max_examples=40)
@given(
    st.sampled_from([1, 3, 60]),
    st.sampled_from([2, 3, 6, 101, 500]),
    st.integers(1, 4),
    st.sampled_from(["walk", "white", "pixels", "stuck", "ramp", "spike"]),
    st.sampled_from([{}, {"period": 5.0}, {"folds": 2}, {"components": 1}, {"dynamics": "auto"}]),
)
def test_odd_data_gives_a_report_or_a_refusal(tracks, frames, dimensions, kind, options):
    x = normal(tracks, min(frames, 6000 // tracks), dimensions).cumsum(1)
    if kind == "white":
        x = normal(*x.shape)
    elif kind == "pixels":
        x = (x / 5).round()
    elif kind == "stuck":
        x.reshape(-1, dimensions)[: x[..., 0].size * 2 // 3, 0] = 1
    elif kind == "ramp":
        x[..., 0] = np.arange(x.shape[1])
    elif kind == "spike":
        x[0, 0] = 1e6
    try:
        report = estimate(x, **options)
    except InputError:
        return
    json.dumps(report.to_dict(), allow_nan=False)
    rate = report.entropy_production
    assert 0 <= report.p_value <= 1
    assert report.warnings if rate.value is None else rate.ci95[0] <= rate.value <= rate.ci95[1]
