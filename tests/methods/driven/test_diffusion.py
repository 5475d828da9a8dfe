import numpy as np
import pytest

import torchep
from torchep.data.blocks import Blocks
from torchep.data.conversion import as_trajectories
from torchep.methods.driven.fitting import fit_driven
from torchep.methods.driven.repeats import aligned
from torchep.methods.request import Request


def test_relaxation_within_narrow_wells_counts_as_an_error_of_the_extrapolation():
    # Two wells, far apart for their width, that each relax by 0.15 in a frame.
    x = torchep.DrivenTrap().simulate(50, 0.15, 2000)
    x[::2] += 30
    repeats = aligned(as_trajectories(x, 0.15), None, 2, 1)
    request = Request(outline=repeats.split.data._outline(), field=torchep.FieldSpec("linear"))
    model = fit_driven(request, Blocks(repeats.split), repeats.clock, np.ones(49, bool), None)
    diffusion = model.equations.diffusion
    assert diffusion.decay < 0.01
    # The standard error is 0.006.
    assert diffusion.relaxation == pytest.approx(0.15 * np.exp(-0.3), abs=0.03)
    assert model.systematic >= diffusion.relaxation**2
