"""The test turns away under 1% of overdamped data, so each case here fails for 1 seed in 100."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.signal import lfilter

import torchep
from torchep.data.conversion import as_trajectories
from torchep.methods.memory import memory_in

BEADS = torchep.BeadSpring()
FRAMES = 100_000


def beads(dt=0.01):
    return BEADS.simulate(FRAMES, dt).double().numpy()


def swirl():
    return torchep.Swirl().simulate(400, 0.02, batch=200).numpy()


def filtered(x, kept):
    return lfilter([1 - kept], [1, -kept], x, axis=1)[:, 20:]


def noise(kept=0.0):
    """Noise of unit spread, and this correlation between frames."""
    white = np.random.default_rng(0).normal(size=(1, FRAMES, 2))
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], white, axis=1)


def double_well():
    return torchep.LangevinSystem(lambda x: 4 * x * (1 - x * x), 0.7, 1, burn_in=5.0)


@pytest.mark.parametrize(
    "make",
    [
        beads,
        lambda: beads(0.3),
        lambda: beads() + 2 * noise(),
        lambda: beads(0.002).reshape(1, -1, 5, 2).mean(2),
        lambda: (beads(1e-3) / 1.5).round(),
        lambda: np.sinh(beads() / 10),
        lambda: beads().reshape(-1, 4, 2),
        swirl,
        lambda: double_well().simulate(500, 0.01, batch=200),
    ],
)
def test_overdamped_data_behind_a_camera_has_none(make):
    assert memory_in(as_trajectories(make(), 1.0)) is None


def test_a_strongly_driven_angle_has_none():
    ring = torchep.Ring(drive=0.92, amplitude=0.88, diffusion=0.025)
    x = ring.simulate(500, 0.02, batch=100)
    assert memory_in(as_trajectories(x, 0.02, period=ring.period)) is None


@pytest.mark.parametrize(
    ("cause", "make"),
    [
        ("filter", lambda: filtered(beads(), 0.3)),
        ("filter", lambda: filtered(swirl(), 0.4)),
        ("inertia", lambda: torchep.InertialLinearSystem([[-1.0]]).simulate(20_000, 0.8)),
        ("correlated between frames", lambda: beads() + [2, 0.7] * noise(0.5)),
        ("wandering stage", lambda: beads() + 20 * noise(0.9999)),
        ("hidden", lambda: torchep.BeadSpring(beads=5).simulate(FRAMES, 0.05)[..., [1, 3]]),
    ],
)
def test_memory_is_found_with_its_cause(cause, make):
    assert cause in memory_in(as_trajectories(make(), 1.0))


def test_false_alarms_are_rare():
    """A true 1% fails this once in 10,000 seeds, and a true 5% fails it 98 times in 100."""
    runs = 500
    batch = BEADS.simulate(5000, 0.02, runs) * torch.tensor([1e-6, 1e3])
    alarms = sum(memory_in(as_trajectories(x, 0.02)) is not None for x in batch)
    assert alarms <= stats.binom.isf(1e-4, runs, 0.01)
