"""Every method gives on a GPU what it gives on the host."""

from functools import cache

import numpy as np
import pytest
import torch

from tests.devices.cases import CASES
from torchep.devices import widest_float
from torchep.methods.choice import METHODS


@cache
def on_host(name):
    return CASES[name].estimate(CASES[name].data())


def test_every_method_has_a_case():
    assert {case.method for case in CASES.values()} == {method.name for method in METHODS}


@pytest.mark.parametrize("name", CASES)
def test_a_gpu_agrees_with_the_host(gpu, name):
    case, expected = CASES[name], on_host(name)
    # Between them, the two kinds of GPU try both ways of getting there.
    if widest_float(gpu) == torch.float64:
        report = case.estimate(case.data().to(gpu))
    else:
        report = case.estimate(case.data(), device=gpu)
    settings = {"dynamics": case.method, **case.settings}
    np.testing.assert_equal({key: report.settings[key] for key in settings}, settings)
    # Whether the witness stands in is a threshold, so the methods' own figures are compared.
    found, rate = (
        r.settings.get("replaced", [r.entropy_production.value, r.entropy_production.stderr])
        for r in (report, expected)
    )
    np.testing.assert_allclose(found, rate, 0, case.agreement * rate[1])
    # It looks closer where it stands in, so only like looks are compared.
    alike = report.settings.get("headline") == expected.settings.get("headline")
    if report.witness.value is not None and alike:
        witness = expected.witness
        assert (
            abs(report.witness.value - witness.value) <= max(case.agreement, 0.1) * witness.stderr
        )
    if report.field is not None:
        np.testing.assert_equal({t.device for t in report.field.state_dict().values()}, {gpu})
