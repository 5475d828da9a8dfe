"""Separate traps are told from free tracks and from one trap, at any length and number.

Each case is drawn 40 times. The check errs on under 3% of such draws, so six errors are allowed.
A case fails by chance once in 5,000 seeds, and 9 times in 10 if the check errs on a quarter.
"""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

import torchep
from torchep.data.conversion import as_trajectories
from torchep.diagnostics.separate_tracks import are_apart
from torchep.readers.views import View


def trapped(rng, tracks, relaxations, frames=400, dimensions=2):
    memory = np.exp(-relaxations / frames)
    kicks = rng.normal(size=(tracks, frames, dimensions))
    kicks[:, 1:] *= np.sqrt(1 - memory**2)
    return lfilter([1], [1, -memory], kicks, axis=1)


def free(rng, tracks, frames, dimensions=2):
    return rng.normal(size=(tracks, frames, dimensions)).cumsum(1)


def scattered(rng, x, width=30):
    return x + width * rng.normal(size=(len(x), 1, x.shape[2]))


def alarms(make):
    rng = np.random.default_rng(0)
    return sum(are_apart(as_trajectories(make(rng))) for _ in range(40))


@pytest.mark.parametrize(
    "shape",
    [(2, 100), (4, 30), (10, 15), (200, 10), (2000, 3, 30), (5, 4000), (3, 100, 400, 40)],
    ids=str,
)
def test_separate_traps_are_found(shape):
    assert alarms(lambda rng: scattered(rng, trapped(rng, *shape))) >= 34


def test_traps_that_overlap_are_found():
    assert alarms(lambda rng: scattered(rng, trapped(rng, 100, 30), 1)) >= 34


@pytest.mark.parametrize("tracks", [2, 5, 30, 300])
@pytest.mark.parametrize("relaxations", [0.3, 2, 8, 100])
def test_one_trap_raises_no_alarm(tracks, relaxations):
    assert alarms(lambda rng: trapped(rng, tracks, relaxations, 100)) <= 6


@pytest.mark.parametrize("tracks", [2, 5, 30, 300])
@pytest.mark.parametrize(
    "make",
    [
        lambda rng, n: free(rng, n, 6),
        lambda rng, n: free(rng, n, 100, 8),
        lambda rng, n: free(rng, n, 40) + 2 * rng.normal(size=(n, 40, 2)),
        lambda rng, n: free(rng, n, 48).reshape(n, 6, 8, 2).mean(2),
    ],
    ids=["short", "eight coordinates", "noisy", "blurred"],
)
def test_free_tracks_raise_no_alarm(tracks, make):
    assert alarms(lambda rng: scattered(rng, make(rng, tracks), 300)) <= 6


def test_slow_particles_that_stay_in_view_longer_raise_no_alarm():
    def make(rng):
        slowness = rng.lognormal(0, 0.7, 300)
        return [scattered(rng, free(rng, 1, 5 + int(40 * s**2)) / s)[0] for s in slowness]

    assert alarms(make) <= 6


def test_gaps_angles_constants_and_storage_do_not_matter(device):
    rng = np.random.default_rng(1)
    x = np.dstack([scattered(rng, trapped(rng, 20, 30)), np.ones((20, 400))])
    x[rng.random((20, 400)) < 0.1] = np.nan
    data = as_trajectories(x)
    on_disk = View(data.frames.shape, lambda start, stop: x.reshape(-1, 3)[start:stop])
    assert are_apart(data)
    assert are_apart(replace(data, frames=on_disk))
    assert are_apart(as_trajectories(torch.tensor(x, dtype=torch.float32, device=device)))
    assert not are_apart(as_trajectories(x, period=[7, 7, None]))


def test_the_advice_removes_the_warning():
    rng = np.random.default_rng(2)
    x = scattered(rng, trapped(rng, 50, 20))
    before, after = (
        {w.code: w.message for w in torchep.estimate(data, 0.05, kernel=False).warnings}
        for data in (x, torchep.read(x, centre_tracks=True))
    )
    assert "--centre_tracks" in before["separate_tracks"]
    assert "separate_tracks" not in after
