"""Settings that a caller may have made for other work do not reach an estimate, and survive it.

torch cannot return to its initial precision settings, so tests that change them run in another
process, which also has none of this suite's own settings.
"""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from itertools import product

import pytest
import torch
from threadpoolctl import threadpool_info, threadpool_limits
from torch import nn

import torchep
from torchep.devices import own_settings
from torchep.fields import as_field

read, write = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
OPERATORS = list(product(("cuda", "mkldnn"), ("matmul", "conv", "rnn")))
# Each is made on top of those before it.
CHANGES = [
    "pass",
    "torch.backends.fp32_precision = 'tf32'",
    "torch.backends.fp32_precision = 'bf16'",
    "torch.backends.cudnn.fp32_precision = 'tf32'",
    "torch.backends.mkldnn.set_flags(_fp32_precision='tf32')",
    "torch.backends.fp32_precision = 'ieee'",
    "torch.backends.cuda.matmul.allow_tf32 = True",
    "torch.backends.cudnn.conv.fp32_precision = 'tf32'",
    "torch.backends.mkldnn.rnn.fp32_precision = 'bf16'",
    "torch.backends.mkldnn.conv.fp32_precision = 'ieee'",
    "torch.set_float32_matmul_precision('medium')",
    "torch.backends.cuda.matmul.fp32_precision = 'ieee'",
    "torch.backends.cudnn.allow_tf32 = False",
    "torch.backends.cudnn.allow_tf32 = True",
]


@pytest.fixture(scope="module")
def elsewhere():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield lambda function: pool.submit(function).result()


def precisions():
    """What every operator would use, now and after any later change of the settings above it."""
    found = []
    for older in (torch.get_float32_matmul_precision, torch._C._get_cudnn_allow_tf32):
        try:
            found.append(older())
        except RuntimeError:
            found.append("mixed")
    generic = read("generic", "all")
    write("generic", "all", "none")
    own = {backend: read(backend, "all") for backend in ("cuda", "mkldnn")}
    for value in ("ieee", "tf32", "none"):
        for backend in own:
            write(backend, "all", value)
        found += [read(*operator) for operator in OPERATORS]
    for backend, value in (own | {"generic": generic}).items():
        write(backend, "all", value)
    return [generic, own, *found]


def blas_threads():
    return {i["num_threads"] for i in threadpool_info() if i["prefix"] == "libscipy_openblas"}


class Checking(nn.Module):
    def forward(self, x):
        assert {read(*operator) for operator in OPERATORS} == {"ieee"}
        assert torch.get_float32_matmul_precision() == "highest"
        return x.flip(-1)


def under_every_setting():
    x, field = torchep.BeadSpring().simulate(500, 0.01), as_field(Checking(), torch.ones(()))
    for change in CHANGES:
        exec(change)
        before = precisions()
        field(x)
        torchep.apply(Checking(), x, 0.01)
        with pytest.raises(torchep.InputError):
            torchep.estimate(x, -1)
        assert precisions() == before, change


def test_precision_is_full_within_and_the_callers_settings_survive(elsewhere):
    elsewhere(under_every_setting)


def from_two_threads():
    torch.set_float32_matmul_precision("medium")
    threadpool_limits(2)
    before, entered, left = (precisions(), blas_threads()), threading.Event(), threading.Event()

    @own_settings()
    def enters_second_and_leaves_last():
        entered.set()
        assert left.wait(60)
        Checking()(torch.ones(2))

    with ThreadPoolExecutor(1) as pool:
        with own_settings():
            other = pool.submit(enters_second_and_leaves_last)
            assert entered.wait(60)
            assert blas_threads() <= {1}
        left.set()
        other.result()
    assert (precisions(), blas_threads()) == before


def test_calls_that_overlap_keep_their_settings_and_restore_the_callers(elsewhere):
    elsewhere(from_two_threads)


def changed_during_a_call():
    torch.set_float32_matmul_precision("high")
    expected = precisions()
    for calls_again in (False, True):
        torch.set_float32_matmul_precision("medium")
        with own_settings():
            torch.set_float32_matmul_precision("high")
            if calls_again:
                as_field(Checking(), torch.ones(()))(torch.ones(2))
        assert precisions() == expected


def test_a_setting_that_is_made_during_a_call_is_kept(elsewhere):
    elsewhere(changed_during_a_call)


def test_a_convolution_is_not_rounded(gpu):
    """By default, CUDA rounds its factors to TF32, which is an error of about 1 in 10,000."""
    x = torch.randn(100, 8, generator=torch.Generator().manual_seed(0))
    layers = nn.Sequential(nn.Unflatten(1, (8, 1)), nn.Conv1d(8, 8, 1), nn.Flatten())
    field = as_field(layers, torch.ones(()))
    expected = field(x).detach()
    found = field.to(gpu)(x.to(gpu)).detach().cpu()
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)


def test_autocast_changes_no_result():
    x = torchep.BeadSpring().simulate(20_000, 0.01) / 10 + 1200
    plain = torchep.estimate(x, 0.01)
    with torch.autocast("cpu", torch.bfloat16):
        cast = torchep.estimate(x, 0.01)
        applied = torchep.apply(plain.field, x, 0.01).entropy_production.value
        assert torch.is_autocast_enabled("cpu")
    assert cast.entropy_production.value == pytest.approx(plain.entropy_production.value)
    assert cast.kernel_temporal.value == pytest.approx(plain.kernel_temporal.value)
    assert applied == pytest.approx(torchep.apply(plain.field, x, 0.01).entropy_production.value)
