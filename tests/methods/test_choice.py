import pytest
import torch

import torchep
from torchep.data.blocks import Blocks
from torchep.data.conversion import as_trajectories
from torchep.methods.choice import chosen, planned
from torchep.methods.request import checked_request


@pytest.fixture(scope="module")
def beads():
    return torchep.BeadSpring().simulate(20_000, 0.01, seed=0)


def test_the_report_names_the_method_and_the_reason(beads):
    report = torchep.estimate(beads, 0.01, dynamics="overdamped", kernel=False)
    assert report.settings["dynamics"] == "overdamped"
    assert "overdamped, because it was asked for" in str(report)


def test_an_unknown_dynamics_is_refused(beads):
    with pytest.raises(torchep.InputError, match="Choose from auto, overdamped"):
        torchep.estimate(beads, 0.01, dynamics="inertial")


def test_the_default_follows_the_data_unless_a_field_is_asked_for(beads):
    inertial = torchep.InertialLinearSystem([[-1, -0.5], [0.5, -1]]).simulate(5000, 0.2)
    for x, options, method in [
        (beads, {}, "overdamped"),
        (inertial, {}, "general"),
        (inertial, {"field": "linear"}, "overdamped"),
        (inertial, {"window": 1.0}, "overdamped"),
    ]:
        assert torchep.estimate(x, 0.2, kernel=False, **options).settings["dynamics"] == method


def test_frames_too_far_apart_for_diffusion_still_get_a_bound():
    system = torchep.BeadSpring()
    report = torchep.estimate(system.simulate(100_000, 1.5), 1.5, kernel=False)
    rate = report.entropy_production
    assert (report.settings["dynamics"], report.verdict) == ("general", "lower_bound")
    assert abs(rate.value - torchep.exact.divergence_rate(system, 1.5)) < 4 * rate.stderr < 0.008


def test_narrow_wells_are_not_taken_for_slow_memory():
    def force(position):
        x, y = position.unbind(-1)
        pull = torch.stack([3.5 * (2.5 * x).sin() - x / 2, -y], -1)
        return pull + pull.flip(-1) * pull.new_tensor([1, -1])

    x = torchep.LangevinSystem(force, 1.0, 2, burn_in=10.0).simulate(1500, 0.01, 200)
    data = as_trajectories(x, 0.01)
    plan, request = planned(checked_request(data, field="auto", fit="closed_form"))
    first = Blocks(plan.split(request).holding(data)).training(0)
    assert chosen(plan, request, first)[0].name == "overdamped"
