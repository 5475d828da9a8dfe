"""The caller's own Trainer, on whatever device and in whatever precision it has chosen."""

import warnings
from functools import cache
from unittest.mock import patch

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.strategies import SingleDeviceStrategy
from numpy.testing import assert_allclose

import torchep
from tests.devices.cases import beads
from tests.devices.test_offsets import rounding
from torchep.devices import widest_float
from torchep.training.containment import contained


def trained(x, family="gaussian", device="cpu", **options):
    data, device = torchep.CurrentData(x, 0.01, batch_size=512), torch.device(device)
    module = torchep.CurrentModule(torchep.build_field(family, data.train))
    with contained(device), patch("torchep.training.loaders.EPOCH_BATCHES", 5):
        trainer = Trainer(
            accelerator=device.type,
            devices=1,
            strategy=SingleDeviceStrategy(device),
            max_epochs=1,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            **options,
        )
        trainer.fit(module, data)
        return trainer.test(module, data, verbose=False)[0]["test_ratio"]


@cache
def expected(family):
    return trained(beads(), family)


@pytest.mark.parametrize("family", ["gaussian", "mlp"])
@pytest.mark.parametrize("precision", ["64-true", "bf16-true", "16-true", "bf16-mixed"])
def test_no_precision_changes_the_ratio(family, precision):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The field keeps its own precision")
        ratio = trained(beads() / 10 + 1200, family, precision=precision)
    assert ratio == pytest.approx(expected(family), 0.01)


def test_half_precision_is_declined_aloud():
    module = torchep.CurrentModule(torch.nn.Linear(2, 2))
    with pytest.warns(UserWarning, match="keeps its own precision"):
        assert module.to(dtype=torch.bfloat16).learner.weight.dtype == torch.float32


def test_float64_data_and_fields_train_on_any_gpu(gpu):
    plain = expected("gaussian")
    with rounding(gpu):
        assert_allclose(trained(beads().double() / 10 + 1200, device=gpu), plain, 0.01)
    far = beads().double() + 1e9
    if widest_float(gpu) == torch.float64:
        assert_allclose(trained(far, device=gpu), plain, 0.01)
    else:
        with pytest.raises(torchep.InputError, match="Subtract the mean"):
            trained(far, device=gpu)


def test_a_fit_on_a_gpu_resumes_and_leaves_its_generator_alone(gpu, tmp_path):
    def weights(**options):
        training = torchep.Training(batch_size=256, **options)
        options = {"folds": 2, "kernel": False, "progress": False, "training": training}
        return torchep.estimate(x, 0.01, field="linear", fit="lightning", **options).field.weight

    x, state = beads().to(gpu), torch.get_device_module(gpu).get_rng_state(gpu)
    with patch("torchep.training.loaders.EPOCH_BATCHES", 2):
        weights(max_epochs=1, folder=tmp_path)
        resumed, whole = weights(max_epochs=2, folder=tmp_path, resume=True), weights(max_epochs=2)
    torch.testing.assert_close(resumed.cpu(), whole.cpu(), rtol=1e-3, atol=1e-5)
    assert torch.equal(torch.get_device_module(gpu).get_rng_state(gpu), state)
