"""Positions far from zero give the same rate on any device, whatever the caller has set."""

import warnings
from contextlib import contextmanager
from functools import cache

import numpy as np
import pytest
import torch

import torchep
from tests.devices.standin import stand_in
from torchep.devices import widest_float


@cache
def beads():
    # So finely sampled that frames are averaged.
    return torchep.BeadSpring().simulate(100_000, 0.002, dtype=torch.float64) / 10


def rates(x, **options):
    report = torchep.estimate(x, 0.002, folds=2, **options)
    return [report.entropy_production.value, report.tur_bound.value, report.kernel_temporal.value]


@cache
def expected():
    return rates(beads())


@contextmanager
def rounding(device):
    torch.set_float32_matmul_precision("high")
    try:
        with torch.autocast(device.type, torch.float16):
            yield
    finally:
        torch.set_float32_matmul_precision("highest")


def test_rounded_products_and_autocast_change_no_rate(gpu):
    x, plain = (beads() + 1200).float().to(gpu), expected()
    with rounding(gpu):
        np.testing.assert_allclose(rates(x), plain, 0.01)


def test_float64_data_keeps_its_steps_on_a_device_that_has_none(gpu):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        np.testing.assert_allclose(rates(beads() + 1e9, device=gpu), expected(), 0.01)
    told = any("subtract the mean" in str(warning.message) for warning in caught)
    assert told == (widest_float(gpu) == torch.float32)


def test_the_remedy_brings_the_work_to_the_device(gpu):
    x = beads() + 1e9
    report = torchep.estimate(x - x.mean(1, keepdim=True), 0.002, folds=2, kernel=False, device=gpu)
    assert report.settings["device"] == str(gpu)
    np.testing.assert_allclose(report.entropy_production.value, expected()[0], 0.01)


def test_nearly_collinear_coordinates_need_no_float64(gpu):
    x = (beads() @ torch.tensor([[1.0, 1.0], [0.0, 0.002]], dtype=torch.float64)).float()
    np.testing.assert_allclose(rates(x.to(gpu))[0], rates(x)[0], 0.01)


@pytest.mark.parametrize("gpu", ["standin_cuda"], indirect=True)
@pytest.mark.parametrize("tracks", [1, 1000])
def test_a_million_frames_take_few_launches_and_copies(gpu, tracks):
    x = torchep.BeadSpring().simulate(10**6 // tracks, 0.01, tracks)
    with stand_in() as work:
        torchep.estimate(x, 0.01, device=gpu)
    counts = work.counts
    assert counts["launches"] <= 2000, counts
    assert max(counts["uploads"], counts["downloads"] + counts["reads"]) <= 100, counts
