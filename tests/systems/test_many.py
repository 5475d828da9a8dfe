import numpy as np
import pytest
import torch

import torchep
from torchep.config import load_config, runs


def test_the_published_rate_of_the_two_fields():
    assert torchep.TwoFields().entropy_production == pytest.approx(719.106, abs=1e-3)


def test_fourier_modes_and_the_whole_matrix_agree():
    fast, dense = (torchep.TwoFields((4, 3), 0.5, alpha) for alpha in (2.0, np.full((4, 3), 2.0)))
    assert fast.entropy_production == pytest.approx(dense.entropy_production)
    x, y = (system.simulate(2, 0.1, 20_000).flatten(1) for system in (fast, dense))
    # Each of the 1,176 covariances has an error of about 0.01 of a variance: six never occur.
    assert (x.T.cov() - y.T.cov()).abs().max() < 0.06 * x.var()


def test_odd_particles_keep_the_boltzmann_density():
    x = torchep.OddParticles(64, epsilon=1.0).simulate(20, 0.1, 8)
    r = x[..., None, :] - x[..., None, :, :]
    r -= 8 * (r / 8).round()
    squares = r.square().sum(-1)
    energy = 4 * (-squares / 2).exp() * (1 - torch.eye(64))
    # In the density e^(−U), ⟨|∇U|²⟩ = ⟨∇²U⟩. The error of this comparison is 2%.
    slopes = (r * energy[..., None]).sum(-2).square().sum(-1).mean()
    assert float(slopes) == pytest.approx(float((energy * (squares - 2)).sum(-1).mean()), 0.1)


def test_the_rate_of_active_particles_is_the_work_of_their_swimming():
    assert torchep.ActiveParticles(10, speed=3, repulsion=0, torque=2).entropy_production == 130
    system = torchep.ActiveParticles(20, density=0.1, torque=1)
    x = system.simulate(400, 0.01, 40, seed=1)
    side, steps, e = system.period[0], x.diff(dim=1), torch.polar(torch.ones(()), x[..., 2])
    moves = torch.view_as_complex(((steps[..., :2] + side / 2) % side - side / 2).contiguous())
    work = 4 * (moves * (e[:, 1:] + e[:, :-1]).conj() / 2).real + (e[:, 1:] / e[:, :-1]).angle()
    rates = work.sum(2).mean(1) / 0.01
    # Four errors, which fail once in 3,000, are far less than what the repulsion takes away.
    assert abs(rates.mean() - system.entropy_production) < 4 * rates.std() / 40**0.5 < 20
    assert system.entropy_production < 20 * 17 - 80


@pytest.mark.parametrize(
    "make",
    [
        lambda: torchep.TwoFields((4, 4, 4)),
        lambda: torchep.TwoFields(8, alpha=[1, 2]),
        lambda: torchep.TwoFields(2.5),
        lambda: torchep.OddParticles(1),
        lambda: torchep.ActiveParticles(repulsion=-1),
        lambda: torchep.OddParticles(density=0),
        lambda: torchep.Observed(torchep.TwoFields(), [0]),
    ],
)
def test_bad_parameters_are_refused(make):
    with pytest.raises(torchep.InputError):
        make()


def test_a_config_takes_the_layout_and_the_box_from_its_system():
    config = load_config("two_fields", {"layout": None, "system.sites": 8, "simulation.steps": 50})
    runs.check(config)
    settings = runs.run(config).settings
    assert (settings["layout"], settings["shape"], settings["period"]) == ("grid", [2, 8], [0.8])
