import json
import re

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.ndimage import uniform_filter1d
from scipy.signal import lfilter

import torchep
from torchep.data.conversion import as_trajectories
from torchep.data.scales import measure_scales

BEADS = torchep.BeadSpring(beads=2, t_hot=250.0, t_cold=25.0)
FRAMES = 30_000
RAMP = np.linspace(0, 1, FRAMES)[:, None]


def beads(frames=FRAMES, dt=0.01, batch=1):
    return BEADS.simulate(frames, dt, batch).double().numpy().squeeze()


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def warned(x, dt=0.01, **options):
    report = torchep.estimate(x, dt, dynamics="overdamped", kernel=False, **options)
    return report, {warning.code: warning.message for warning in report.warnings}


def with_jumps():
    x = beads()
    x[::1000, 0] += 500
    return x


def wrapped_walk(step):
    return (step * (normal(100, 300, 1) + 0.1)).cumsum(1) % (2 * np.pi)


@pytest.mark.parametrize(
    ("code", "make"),
    [
        ("coarse_sampling", lambda: beads(dt=0.3)),
        ("nonstationary", lambda: beads() + 60 * RAMP),
        ("nonstationary", lambda: beads() * (1 + RAMP)),
        ("nonstationary", lambda: beads(200, batch=200) + 40 * np.exp(-RAMP[::150] * 3)),
        ("short_recording", lambda: normal(FRAMES, 2).cumsum(0)),
        ("too_little_data", lambda: beads(1500)),
        ("separate_tracks", lambda: beads(3000, batch=50) + 300 * normal(50, 1, 2)),
        ("unlike_tracks", lambda: beads(3000, batch=20) * np.resize([1, 0.3], (20, 1, 1))),
        ("unlike_tracks", lambda: np.concatenate([x := beads(50_000, batch=10), x[:, ::-1]])),
        ("pixelated", lambda: (beads(100_000) / 3).round()),
        ("outliers", with_jumps),
        ("outliers", lambda: wrapped_walk(0.15)),
        ("outliers", lambda: wrapped_walk(0.4)),
        ("uncorrected", lambda: beads(2, batch=20_000)),
        ("unresolved_direction", lambda: np.hstack([beads(), normal(FRAMES, 1)])),
        ("overfitting", lambda: torchep.BeadSpring(beads=16).simulate(FRAMES, 0.02)),
        ("smooth_motion", lambda: uniform_filter1d(beads(200_000, 1e-3), 4, axis=0)),
    ],
)
def test_trouble_is_named(code, make):
    assert code in warned(make())[1]


@pytest.mark.parametrize(
    ("code", "make"),
    [
        ("no_noise", lambda: np.hstack([beads(), 100 * RAMP])),
        ("no_noise", lambda: np.hstack([beads(), np.sin(300 * RAMP)])),
        ("smooth_motion", lambda: lfilter([1], [1, -1.8, 0.85], normal(FRAMES, 2), axis=0)),
        ("smooth_motion", lambda: np.hstack([np.sin(900 * RAMP), np.cos(900 * RAMP)])),
        ("coarse_sampling", lambda: beads(dt=10.0)),
        ("pixelated", lambda: (beads() / 25).round()),
    ],
)
def test_a_rate_that_cannot_be_trusted_is_withheld(code, make):
    report, warnings = warned(make())
    assert code in warnings
    assert report.entropy_production.value is report.tur_bound.value is None
    assert code in report.reasons["entropy_production"]


def test_a_filter_on_fine_data_is_averaged_away():
    report, _ = warned(uniform_filter1d(beads(10**6, 1e-3), 4, axis=0), 1e-3)
    rate, bound = report.entropy_production, report.tur_bound
    assert abs(rate.value - 2.025) < 4 * rate.stderr < 0.5
    assert bound.value < 2.025 + 4 * bound.stderr < report.measurement.uncorrected.value


def test_fast_motion_in_narrow_wells_is_not_averaged_away():
    wells = 100 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]] * 20)[:, None]
    report, _ = warned(beads(5000, 0.02, batch=80) + wells, 0.02)
    assert report.settings["averaged_frames"] * 0.02 * 3 < 0.3
    assert abs(report.entropy_production.value - 2.025) < 4 * report.entropy_production.stderr < 0.5


def test_short_tracks_are_averaged_only_a_little():
    x = beads(100, 1e-3, batch=20_000)
    assert 1 < measure_scales(as_trajectories(x, 1e-3)).averaging.stride <= 100 / 20
    rate = warned(x, 1e-3)[0].entropy_production
    assert abs(rate.value - 2.025) < 4 * rate.stderr < 0.5


@pytest.mark.parametrize(("tracks", "frames"), [(50, 20_000), (128, 8000), (200, 6000)])
def test_tracks_too_long_to_examine_whole_are_not_taken_for_separate_ones(tracks, frames):
    x = beads(frames, batch=tracks)
    for offsets, apart in ((0, False), (40 * normal(tracks, 1, 2), True)):
        assert ("separate_tracks" in warned(x + offsets, field="linear")[1]) == apart


def test_one_long_track_among_many_tiny_ones_needs_no_warning():
    assert warned([beads(60_000), *beads(3, batch=20_000)])[1] == {}


def test_short_free_tracks_beside_a_long_one_are_not_taken_for_separate_ones():
    tracks = [beads(200_000, 1e-3), *beads(40, 1e-3, batch=3000)]
    assert "separate_tracks" not in warned(tracks, 1e-3)[1]


def test_drift_is_named_with_its_rate():
    velocity, tracks, steps = 0.1, 200, 200
    x = (normal(tracks, steps, 2) + np.array([velocity, 0])).cumsum(1) + 300 * normal(tracks, 1, 2)
    rate = float(re.search(r"about (\S+) k_B", warned(x, 1.0)[1]["drift"])[1])
    error = 4 * velocity / np.sqrt(tracks * steps)
    assert abs(rate - 2 * velocity**2) < 4 * error


def test_the_data_asked_for_is_enough():
    _, warnings = warned(beads(2500))
    factor = int(re.search(r"about (\d+) times", warnings["too_little_data"])[1])
    rate = warned(beads(2500 * factor))[0].entropy_production
    assert rate.stderr < 0.35 * rate.value


def test_plenty_of_data_at_equilibrium_needs_no_warning():
    report, warnings = warned(torchep.BeadSpring(t_hot=1, t_cold=1).simulate(10**5, 0.02), 0.02)
    assert warnings == {}
    assert report.entropy_production.ci95[0] == 0


@settings(max_examples=60)
@given(
    st.sampled_from([1, 2, 3, 7, 60, 400]),
    st.sampled_from([2, 3, 4, 6, 30, 101, 500]),
    st.integers(1, 4),
    st.sampled_from(["walk", "white", "pixels", "stuck", "ramp", "spike"]),
    st.sampled_from([{}, {"field": "gaussian"}, {"period": 5.0}, {"folds": 2}, {"window": 0.2}]),
)
def test_odd_data_gives_a_report_or_a_refusal(tracks, frames, dimensions, kind, options):
    x = normal(tracks, frames, dimensions).cumsum(1)
    if kind == "white":
        x = normal(*x.shape)
    elif kind == "pixels":
        x = (x / 5).round()
    elif kind == "stuck":
        x.reshape(-1, dimensions)[: tracks * frames * 2 // 3, 0] = 1
    elif kind == "ramp":
        x[..., 0] = np.arange(frames)
    elif kind == "spike":
        x[0, 0] = 1e6
    try:
        report = torchep.estimate(x, 0.1, **options)
    except torchep.InputError:
        # Enough of a plain random walk must never be refused.
        assert kind != "walk" or tracks * (frames - 1) < 100 or frames < 30
        return
    json.dumps(report.to_dict(), allow_nan=False)
    rate = report.entropy_production
    assert 0 <= report.p_value <= 1
    assert (
        report.warnings if rate.value is None else 0 <= rate.ci95[0] <= rate.value <= rate.ci95[1]
    )


@pytest.mark.parametrize(
    ("verdict", "make", "options"),
    [
        ("estimate", beads, {}),
        (
            "lower_bound",
            lambda: np.hstack([beads(), normal(FRAMES, 1)]),
            {},
        ),
        ("lower_bound", lambda: torchep.BeadSpring(3).simulate(FRAMES, 0.01), {"components": 2}),
        ("lower_bound", lambda: torchep.Swirl().simulate(500, 0.01, 100), {"field": "linear"}),
        ("doubtful", lambda: beads() * (1 + RAMP), {}),
        ("none", lambda: beads(dt=10.0), {}),
    ],
)
def test_only_an_estimate_is_to_be_quoted(verdict, make, options):
    report, _ = warned(make(), **options)
    assert report.verdict == verdict
    assert ("Quote this number" in str(report)) == (verdict == "estimate")


def test_noise_that_grows_is_no_change_of_the_steps():
    """The noise's variance rises from nothing to twice that of a step, and the sample is steady."""
    x = torchep.LinearSystem(-torch.eye(2), 1.0).simulate(30_000, 0.01)[0]
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(1))
    x = x + noise * torch.linspace(0, 0.04, len(x)).sqrt()[:, None]
    report = torchep.estimate(x, 0.01, field="linear", folds=2, kernel=False)
    assert "localisation_noise" in report.measurement.effects
    assert "nonstationary" not in [warning.code for warning in report.warnings]
