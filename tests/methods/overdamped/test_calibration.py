"""True forces, whose scale is known to be 1. Each check allows four of its standard errors."""

import numpy as np
import pytest
import torch
from torch import nn

import torchep
from torchep.data.blocks import Blocks
from torchep.data.conversion import as_trajectories
from torchep.data.splits import split
from torchep.fields import ScaledField
from torchep.methods.overdamped.frames import Frames
from torchep.methods.overdamped.moments import Gauge, field_sums
from torchep.methods.overdamped.nonlinearity import nonlinearity_of
from torchep.stats.jackknife import mean_rate

BEADS = torchep.BeadSpring(beads=2, t_hot=250.0, t_cold=25.0)


class Function(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def frames_of(x, dt, period=None):
    return Frames.fitted(Blocks(split(as_trajectories(x, dt, period=period), 5)))


def assert_is_the_force(force, frames, precision):
    field = ScaledField(Function(force), torch.tensor(0.1))
    gauge = Gauge.fitted(field, frames, nonlinearity_of(frames))
    found, scores = gauge.calibration, gauge.scores(gauge.sums(frames.blocks))
    _, error = mean_rate(scores.entropy - scores.spread, scores.entropy)
    error = np.hypot(error, found.systematic)
    assert abs(found.scale / 10 - 1) < 4 * error < precision
    assert scores.entropy.sum() / scores.time.sum() == pytest.approx(
        found.entropy / gauge.norm.duration
    )


@pytest.mark.parametrize("camera", ["plain", "noise", "blur"])
@pytest.mark.parametrize(("system", "dt"), [(BEADS, 0.05), (torchep.Swirl(), 0.01)])
def test_a_tenth_of_the_force_gets_the_scale_ten(system, dt, camera):
    fine = system.simulate(2000, dt / 4, batch=600)
    x = fine.unflatten(1, (-1, 4)).mean(2) if camera == "blur" else fine[:, ::4]
    if camera == "noise":
        x = x + x.diff(dim=1).std((0, 1)) / 2 * torch.randn(
            x.shape, generator=torch.Generator().manual_seed(9)
        )
    assert_is_the_force(system.force(), frames_of(x, dt), 0.1)


def test_several_k_b_in_one_frame_do_not_count_as_noise():
    """On a ring with a constant force f, the thermodynamic force is f / D."""
    ring = torchep.LangevinSystem(lambda x: 0 * x + 2, 0.01, 1, period=2 * np.pi, burn_in=0.0)
    start = 2 * np.pi * torch.rand(200, 1, 1, generator=torch.Generator().manual_seed(1))
    frames = frames_of(ring.simulate(1000, 0.005, batch=200) + start, 0.005, 2 * np.pi)
    assert_is_the_force(lambda x: 0 * x + 200, frames, 0.06)


def test_noise_that_depends_on_position_is_followed():
    def force(y):
        x = torch.stack([y[:, 0], y[:, 1] - 4 * (y[:, 0] / 8).sin()], -1)
        a, b = BEADS.force()(x).T
        return torch.stack([a - b * (y[:, 0] / 8).cos() / 2, b], -1)

    a, b = BEADS.simulate(600_000, 0.005)[0].T
    frames = frames_of(torch.stack([a, b + 4 * (a / 8).sin()], -1), 0.005)
    assert nonlinearity_of(frames).variation > 0.1
    assert_is_the_force(force, frames, 0.16)


def test_an_affine_fields_sums_need_no_pass():
    x = BEADS.simulate(300, 0.02, batch=200, dtype=torch.float64)
    field, frames = torchep.build_field("linear", x, 0.02), frames_of(x, 0.02)
    field.weight.data = torch.randn(3, 2, generator=torch.Generator().manual_seed(0)).double()
    short, full = (field_sums(field, frames, squares) for squares in (False, True))
    for name in ("currents", "slope"):
        np.testing.assert_allclose(short[name], full[name], atol=1e-4 * abs(full[name]).max())
    # The two count the ends of the 200 tracks differently.
    overlaps = [(s["overlaps"] + s["overlaps"].mT).sum(0) for s in (short, full)]
    np.testing.assert_allclose(*overlaps, atol=4 / 300 * abs(overlaps[1]).max())
