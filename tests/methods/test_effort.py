"""Work is done once, and only where the data can repay it. Calls are counted, and never timed."""

import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest
import torch

import torchep
from tests.devices.cases import CASES, sheared
from torchep.data.blocks import Blocks
from torchep.data.conversion import as_trajectories
from torchep.data.splits import split
from torchep.methods.method import Method, Model
from torchep.methods.overdamped import method as overdamped
from torchep.methods.request import checked_request
from torchep.training.descent import Descent


def trained(x, dt, **options):
    """Return the report, and the kind of each network that was trained for it."""
    with patch.object(Descent, "maximise", autospec=True, side_effect=Descent.maximise) as descents:
        report = torchep.estimate(x, dt, **options)
    return report, [type(call.args[2]).__name__ for call in descents.call_args_list]


@pytest.mark.parametrize(("ample", "fits"), [(False, 5), (True, 3)])
def test_a_model_that_serves_two_folds_has_seen_neither(ample, fits):
    class Remembering(Method):
        score = odd_sums = extras = None

        def fit(self, training, fold, lead):
            assert (lead is None) == (fold == 0)
            return Model(in_sample=0, memory=0, ample=ample, used=rows(training))

    def rows(blocks):
        return {int(x) for part in blocks.data.tensors() for x in part}

    data = as_trajectories(torch.arange(3000.0), 1.0)
    blocks, request = Blocks(split(data, 5)), checked_request(data, field="auto", fit="auto")
    models = Remembering(request, blocks).fit_folds([blocks.training(f) for f in range(5)])
    assert len({id(model) for model in models}) == fits
    for fold, model in enumerate(models):
        assert len(model.used) > 1500
        assert not model.used & rows(blocks.held_out(fold))


def test_the_first_default_call_imports_no_library_that_takes_longer_than_itself():
    script = (
        "import sys, torchep; x = torchep.BeadSpring().simulate(20_000, 0.02); "
        "assert torchep.estimate(x, 0.02).p_value < 0.01; print(*sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    slow = {"lightning", "matplotlib", "scipy.signal", "scipy.stats"}
    assert not slow & set(done.stdout.decode().split())


def test_no_field_is_fitted_to_frames_that_show_no_diffusion():
    x = (torchep.BeadSpring(4).simulate(3000, 0.02) / 10).round().clamp(-1, 1)
    with patch.object(overdamped, "fit_field", side_effect=AssertionError):
        assert torchep.estimate(x, 0.02).settings["dynamics"] == "general"


def test_folds_share_the_straightening_and_the_kernel_keeps_the_datas_own_scales():
    case = CASES["straightened network"]
    options = case.options | {"folds": 3}
    report, networks = trained(sheared(), case.dt, **options)
    assert report.settings["straightened"]
    # One brief trial, and one fit.
    assert networks.count("Straightening") == 2
    plain = torchep.estimate(sheared(), case.dt, field="linear", folds=3)
    assert report.kernel_temporal == plain.kernel_temporal


def test_a_network_that_finds_nothing_is_tried_once():
    """Wells along one of five coordinates are nonlinear, and carry no current."""

    def force(x):
        return torch.cat([4 * x[..., :1] * (1 - x[..., :1] ** 2), -x[..., 1:]], -1)

    x = torchep.LangevinSystem(force, 1.0, 5, burn_in=3.0).simulate(200, 0.01, 200)
    report, networks = trained(x, 0.01, training=torchep.Training(max_epochs=4))
    assert (networks, report.settings["chosen_field"]) == (["MLPField"], "linear")
    assert report.entropy_production.ci95[0] == 0


@pytest.mark.parametrize(("gains", "rounds"), [([9.0, 9.5], 1), ([3, 6, 9, 9.5], 3)])
def test_descent_stops_when_the_next_round_should_gain_little(gains, rounds):
    """The scores are those halfway through the first round, and then after each."""
    network, scores = torch.nn.Linear(1, 1), iter([0.0, *gains])
    rows = [torch.ones(8, 1)]
    with patch("torchep.training.descent.scored", lambda *_: next(scores)):
        descent = Descent(torchep.Training(), 0, batch=8, epochs=1)
        found = descent.maximise(lambda x: network(x).sum(), network, lambda: rows, rows)
    np.testing.assert_equal(found.history.validation.y, gains[1 : 1 + rounds])


def test_a_network_that_was_asked_for_is_not_used_if_it_predicts_worse():
    """On so little data it learns noise, and its h had twice the true rate."""
    system = torchep.InertialRing()
    x = system.simulate(400, 0.1, 40, seed=1)
    options = {"dynamics": "general", "field": "mlp", "period": system.period, "folds": 3}
    rate = torchep.estimate(x, 0.1, **options).entropy_production
    assert rate.value < system.entropy_production + 2 * rate.stderr
    assert rate.ci95[1] < 2 * system.entropy_production


@pytest.mark.parametrize(("elsewhere", "missed"), [(1.0, 0.4), (5.0, 0.0)])
def test_folds_whose_network_overlooked_a_current_count_as_missing_it(elsewhere, missed):
    fold = np.repeat([0, 1], 30)
    entropy = np.where(fold, elsewhere, 5.0) + np.tile([1.0, -1.0], 30)
    fit = SimpleNamespace(
        models=[SimpleNamespace(trained=True), SimpleNamespace(trained=False)],
        blocks=SimpleNamespace(split=SimpleNamespace(fold=fold)),
        held_out=(np.ones(60), entropy, entropy),
        rate=SimpleNamespace(value=entropy.mean()),
    )
    assert overdamped._overlooked(fit) == pytest.approx(missed)


def test_a_constant_column_is_no_stuck_coordinate_among_principal_components():
    a, b = torchep.BeadSpring().simulate(20_000, 0.02)[0].double().T
    report = torchep.estimate(torch.stack([a, 0 * a, b, a], 1), 0.02, components=2, kernel=False)
    assert "pixelated" not in [warning.code for warning in report.warnings]
    assert "headline" not in report.settings
