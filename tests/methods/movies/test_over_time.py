"""A movie's components are plain coordinates, so they take a cycle."""

import math
from pathlib import Path

import pytest
import torch

import torchep

DT, CYCLE = 0.02, math.pi
STORED = Path(__file__).parents[2] / "stored/field-v1-projected-driven.safetensors"


def filmed(seed):
    """Return the positions of a bead in a shaken trap, and a movie of 16 pixels."""
    x = torchep.DrivenTrap(amplitude=2, frequency=2).simulate(20_000, DT, seed=seed)
    light = 20 + 1000 * torch.exp(-((torch.arange(16.0) - 7.5 - x) ** 2) / 8)
    return x, torch.poisson(light, torch.Generator().manual_seed(seed))[:, :, None]


@pytest.fixture(scope="module")
def recording():
    return filmed(0)


def test_the_movie_gives_the_total_of_the_positions(recording, tmp_path):
    x, movie = recording
    report = torchep.estimate(movie, DT, layout="grid", components=6, cycle=CYCLE)
    seen, direct = report.in_time.total, torchep.estimate(x, DT, cycle=CYCLE).in_time.total
    assert report.verdict == "lower_bound"
    assert abs(seen.value - direct.value) < direct.stderr < direct.value / 4
    torchep.save_field(report.field, tmp_path / "field.safetensors")
    frames, time = movie[0, :5], torch.tensor(1.0)
    loaded = torchep.load_field(tmp_path / "field.safetensors")
    torch.testing.assert_close(loaded(frames, time), report.field(frames, time))


def test_the_stored_sample_measures_another_movie(recording):
    """It was fitted to the seed 1. The mean moves at a mean squared speed of 8/5, and D = 1."""
    rate = torchep.apply(torchep.load_field(STORED), recording[1], DT).entropy_production
    assert abs(rate.value - 8 / 5) < 4 * rate.stderr < 8 / 5
