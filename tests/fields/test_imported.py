"""Every family of fields exports and compiles, with the values and the gradients of the field."""

from pathlib import Path

import pytest
import torch

import torchep
from tests.fields.test_storage import SPECS, random_field
from tests.fields.test_units import arguments
from torchep.fields.autoregression import Autoregression
from torchep.fields.past import Past
from torchep.fields.projected import ProjectedField

STORED = Path(__file__).parents[1] / "stored"


def noise(*shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(sum(shape)))


def stored(name):
    return torchep.load_field(STORED / f"{name}.safetensors")


def linear_model():
    past = Past(noise(2).double(), torch.eye(2).double(), torch.zeros(2, 0).double(), 2, 7)
    return Autoregression(past, noise(2, 2, past.size() + 2).double() / 4)


def positions(field, *leading):
    return field, [noise(*leading, len(field.coordinates.origin))]


def with_times(field, given):
    return field, [*given, torch.linspace(0, 1, len(given[0]))]


def frames(field, *leading):
    return field, [field.mean + noise(*leading, *field.mean.shape).to(field.mean) / 10]


def tracks(model):
    x = noise(4, model.past.reach + 9, len(model.past.origin)).cumsum(1) / 3
    return model, [x.remainder(2 * torch.pi)]


CASES = {
    "linear": lambda: positions(random_field(SPECS[0], period=None), 7),
    "gaussian": lambda: positions(random_field(SPECS[2]), 7),
    "mlp": lambda: positions(random_field(SPECS[3]), 7),
    "network": lambda: positions(stored("field-v1-network"), 7),
    "straightened": lambda: positions(stored("field-v1-straightened"), 7),
    "stencil": lambda: (stored("field-v1-stencil"), arguments("stencil", 5)),
    "pairs": lambda: (stored("field-v1-pairs"), arguments("pairs", 12)),
    "projected driven": lambda: with_times(*frames(stored("field-v1-projected-driven"), 7)),
    "projected model": lambda: frames(
        ProjectedField(noise(1, 3, 4), noise(12, 2), noise(12, 2), linear_model()), 2, 15
    ),
    "network model": lambda: tracks(stored("autoregression-v1")),
}


def value_and_gradient(field, x, *others):
    x = x.clone().requires_grad_()
    values = field(x, *others)
    (gradient,) = torch.autograd.grad(values.nan_to_num().square().sum(), x)
    return values.detach(), gradient


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert b.abs().max() > 0
        torch.testing.assert_close(a, b, rtol=0, atol=1e-3 * float(b.abs().max()))


def exported(field, folder):
    torchep.export_field(field, folder / "field.pt2")
    return torch.export.load(folder / "field.pt2").module()


@pytest.mark.parametrize("name", CASES)
def test_an_export_has_the_fields_values_and_gradients(name, tmp_path):
    field, given = CASES[name]()
    program, expected = exported(field, tmp_path), value_and_gradient(field, *given)
    assert_same(value_and_gradient(program, *given), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_same([program(*given)], expected[:1])
    if "model" in name:
        # A traced axis is at least two long, so the shortest track has two windows.
        reach, track = given[0].shape[1] - expected[0].shape[1], given[0].flatten(0, 1)[None]
        for length in range(reach + 2, track.shape[1]):
            assert_same([program(track[:, :length])], [field(track[:, :length]).detach()])


@pytest.mark.parametrize("name", CASES)
def test_a_field_compiles_into_one_graph(name):
    field, given = CASES[name]()
    torch.compiler.reset()
    compiled = torch.compile(field, fullgraph=True, backend="eager")
    assert_same(value_and_gradient(compiled, *given), value_and_gradient(field, *given))


def test_absent_and_coinciding_particles_leave_the_gradients_finite():
    field, (x, box, species) = CASES["pairs"]()
    x[:, 0], x[:, 1] = torch.nan, x[:, 2]
    _, gradient = value_and_gradient(field, x, box, species)
    assert gradient[:, 1:].isfinite().all()


def test_the_models_gradient_is_that_of_finite_differences():
    model, [x] = tracks(linear_model())
    assert torch.autograd.gradcheck(model, x[:1].double().requires_grad_())
