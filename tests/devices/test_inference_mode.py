"""``estimate`` and ``apply`` work where the caller has switched gradients off."""

from copy import deepcopy
from functools import cache

import pytest
import torch
from lightning.pytorch import Callback
from torch import nn

import torchep
from tests.devices.cases import CASES, beads
from torchep.training.containment import quiet_trainer

BRIEF = {"training": torchep.Training(max_epochs=1, batch_size=256), "folds": 2, "progress": False}
# The test has no use for Lightning's advice on its Trainer.
pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def rate(report):
    return report.entropy_production.value


def own_module():
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(2, 4), nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 2))


@cache
def trained():
    return torchep.estimate(beads(), 0.01, field=own_module(), kernel=False, **BRIEF)


def assert_ordinary(field):
    assert not any(t.is_inference() for t in (*field.parameters(), *field.buffers()))


@pytest.mark.parametrize("name", CASES)
def test_every_method_takes_data_from_inference_mode(name):
    case = CASES[name]
    x = case.data()
    with torch.inference_mode():
        inside = x.clone()
        report = case.estimate(inside)
        assert torch.is_inference_mode_enabled()
        assert not torch.is_grad_enabled()
    assert rate(report) == rate(case.estimate(x))
    if report.field is not None:
        assert_ordinary(report.field)
        period = case.options.get("period")
        expected = torchep.apply(report.field, x, case.dt, period=period)
        with torch.inference_mode():
            field = deepcopy(report.field)
            assert rate(torchep.apply(field, inside, case.dt, period=period)) == rate(expected)


@pytest.mark.parametrize("mode", [torch.inference_mode, torch.no_grad])
def test_a_module_made_without_gradients_is_trained_and_stays_trainable(mode):
    x = beads()
    with mode():
        module = own_module()
        report = torchep.estimate(x.clone(), 0.01, field=module, kernel=False, **BRIEF)
        applied = torchep.apply(module, x.clone(), 0.01)
    assert rate(report) == rate(trained())
    assert rate(applied) == rate(torchep.apply(own_module(), x, 0.01))
    for field in (report.field, applied.field):
        before = field(x[0, :10]).detach()
        field(x[0, :10]).square().sum().backward()
        torch.optim.SGD(field.parameters(), 0.1).step()
        assert not torch.equal(field(x[0, :10]), before)


def test_a_callback_estimates_during_validate():
    class Estimating(Callback):
        def on_validation_end(self, trainer, module):
            assert torch.is_inference_mode_enabled()
            x = beads().clone()
            self.report = torchep.estimate(x, 0.01, field=own_module(), kernel=False, **BRIEF)

    expected, callback = rate(trained()), Estimating()
    module = torchep.CurrentModule(torchep.build_field("linear", beads(), 0.01))
    trainer = quiet_trainer(accelerator="cpu", callbacks=[callback], enable_checkpointing=False)
    trainer.validate(module, torchep.CurrentData(beads(), 0.01), verbose=False)
    assert rate(callback.report) == expected
    assert_ordinary(callback.report.field)
