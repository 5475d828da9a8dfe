"""Movies that fade by a known factor."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchep
from benchmarks.accuracy.movies import Microscope
from torchep.data.bleaching import unbleached
from torchep.data.layouts import as_arranged

FRAMES = 3000


@pytest.fixture(scope="module")
def steady():
    """Two tracks of two channels on 200 sites, each of which relaxes in five frames."""
    kicks = np.random.default_rng(0).normal(size=(2, FRAMES, 2, 200))
    return 50 + 5 * lfilter([0.6], [1, -0.8], kicks, axis=1)


def corrected(x):
    movie, losses = unbleached(*[as_arranged(x, 1.0, "grid")] * 2)
    return np.stack(movie.tensors()).reshape(x.shape), losses


@pytest.mark.parametrize("offset", [0, 300])
def test_fading_is_undone_whatever_the_offset(steady, offset):
    fading = np.exp(-np.linspace(0, 1, FRAMES))
    x = steady + offset
    x[:, :, 0] = steady[:, :, 0] * fading[:, None] + offset
    found, losses = corrected(x)
    assert losses == {"channel 1": pytest.approx(1 - 1 / np.e, abs=0.02)}
    np.testing.assert_array_equal(found[:, :, 1], x[:, :, 1])
    expected = steady[:, :, 0] * fading.mean() + offset
    assert np.std(found[:, :, 0] - expected) < 0.05 * expected.std()


def test_a_steady_movie_and_a_signed_field_are_left_alone(steady):
    falling = steady - 50 - np.linspace(-1, 1, FRAMES)[:, None, None]
    for x in (steady, falling):
        found, losses = corrected(x)
        assert not losses
        np.testing.assert_array_equal(found, x)


@pytest.mark.parametrize("components", [None, 16])
def test_bleaching_beads_at_one_temperature_are_reversible(components):
    """The p-value is so small by chance once in 1,000 runs."""
    x = torchep.BeadSpring(t_hot=250.0, t_cold=250.0).simulate(5000, 0.02)
    movie = Microscope(rows=1, pixel=5.0, bleaching=1.5)(x, torch.Generator().manual_seed(1))
    report = torchep.estimate(
        movie, 0.02, layout="grid", components=components, fit="closed_form", folds=2
    )
    assert report.p_value > 1e-3
    assert report.verdict != "estimate"
    assert "bleaching" in [warning.code for warning in report.warnings]
