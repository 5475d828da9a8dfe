"""The headline interval of ``estimate`` holds the truth for protocols, layouts and movies.

Each test pools 50 independent runs, on about the least data that gets no warning. A true coverage
of 95% fails it once in 100 seeds, and a true 82% fails it 94 times in 100, whether the cause is a
bias or too small an error. The errors must also be small, or any method would pass.
"""

import math

import numpy as np
import torch

import torchep
from benchmarks.accuracy.movies import Microscope
from tests.calibration import assert_covers

RUNS = 50


def assert_holds(recordings, dt, truth, **options):
    reports = [torchep.estimate(x, dt, folds=2, progress=False, **options) for x in recordings]
    rates = [report.entropy_production for report in reports]
    # Every run counts, whatever its verdict. Leaving some out would select on the error.
    assert_covers(rates, truth, false_alarms=0.01)
    assert np.median([rate.stderr for rate in rates]) < 0.2 * truth
    assert sum(report.verdict == "doubtful" for report in reports) < RUNS / 4


def test_a_protocol():
    """A cloud relaxes in a trap. The headline is the mean rate over the protocol."""
    duration, first = 0.8, 9
    last = 1 + (first - 1) * math.exp(-2 * duration)
    total = (first - last - math.log(first / last)) / 2
    x = torchep.DrivenTrap(variance=first).simulate(21, duration / 20, 400 * RUNS)
    assert_holds(x.chunk(RUNS), duration / 20, total / duration, time_resolved=True)


def test_a_grid():
    ring = torchep.TwoFields(8, spacing=1.0, alpha=3.0)
    x = ring.simulate(2000, 0.02, RUNS)
    assert_holds(x.chunk(RUNS), 0.02, ring.entropy_production, layout="grid", period=ring.period)


def test_particles():
    """The drift is −(1 + εR)∇U and the rate ε²⟨|∇U|²⟩, which all runs together give to 1%."""
    gas = torchep.OddParticles(16, density=0.5, epsilon=3.0)
    x = gas.simulate(1000, 0.003, RUNS)
    truth = float(gas.drift(x[:, ::10]).square().sum((2, 3)).mean()) * 3**2 / (1 + 3**2)
    assert_holds(
        x.chunk(RUNS), 0.003, truth, layout="particles", period=gas.period, fit="closed_form"
    )


def test_a_movie():
    """The verdict is a lower bound at best, but this camera sees both beads."""
    beads, camera = torchep.BeadSpring(), Microscope(rows=2, pixel=5.0)
    movies = (
        camera(x, torch.Generator().manual_seed(run + 1))
        for run, x in enumerate(beads.simulate(10_000, 0.02, RUNS).chunk(RUNS))
    )
    assert_holds(movies, 0.02, beads.entropy_production, layout="grid", components=16)
