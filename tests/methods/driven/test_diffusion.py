from itertools import pairwise

import numpy as np
import pytest

import torchep
from torchep.data.blocks import Blocks
from torchep.data.conversion import as_trajectories
from torchep.data.repeats import aligned
from torchep.methods.driven.fitting import fit_driven
from torchep.methods.request import Request


def test_relaxation_within_narrow_wells_counts_as_an_error_of_the_extrapolation():
    # Two wells, far apart for their width, that each relax by 0.15 in a frame.
    x = torchep.DrivenTrap().simulate(50, 0.15, 2000)
    x[::2] += 30
    repeats = aligned(as_trajectories(x, 0.15), None, 2, 1)
    request = Request(outline=repeats.split.data._outline(), field=torchep.FieldSpec("linear"))
    model = fit_driven(request, Blocks(repeats.split), repeats.clock, np.ones(49, bool), 0, None)
    diffusion = model.equations.diffusion
    assert diffusion.decay < 0.01
    # The standard error is 0.006.
    assert diffusion.relaxation == pytest.approx(0.15 * np.exp(-0.3), abs=0.03)
    assert model.systematic >= diffusion.relaxation**2


def test_a_rocked_double_well_dissipates_the_work_that_is_done_on_it():
    """U = 2 (x² − 1)² − F(t) x, and the work is −∫ x dF. Both figures share their scatter."""
    random, dt, substeps, frames, turn = np.random.default_rng(0), 0.01, 10, 2400, np.pi / 2
    times = np.arange(frames * substeps + 1) * (step := dt / substeps)
    force, x, path = 3 * np.sin(turn * times), -np.ones(400), []
    for now, later in pairwise(force):
        path.append(x)
        kick, drift = random.normal(0, np.sqrt(2 * step), len(x)), now - 8 * x * (x * x - 1)
        y = x + drift * step + kick
        x = x + (drift + later - 8 * y * (y * y - 1)) * step / 2 + kick
    path, times = (np.array(values)[400 * substeps :] for values in (path, times[:-1]))
    power = -np.mean(path.mean(1) * 3 * turn * np.cos(turn * times))
    report = torchep.estimate(path[::substeps].T[..., None], dt, cycle=4.0, folds=2)
    rate = report.entropy_production
    assert report.verdict == "estimate"
    assert abs(rate.value - power) < 2 * rate.stderr < 0.07 * power
