from pathlib import Path

import numpy as np
import pytest
import torch

import torchep
from torchep.data.neighbours import nearest_image, pair_lists
from torchep.fields.pairs import PairField
from torchep.fields.stencil import StencilField
from torchep.fields.units import Chains, local_functions, perceptron

STORED = Path(__file__).parents[1] / "stored"
SCALES = torch.tensor([[0.5, -1.0], [2.0, 1.0], [0.1, 0.2]])


def filled(field):
    """The field with a network, and weights that any machine can repeat."""
    field.network = perceptron([len(field.weight), 3, len(field.step)], "cpu").requires_grad_(False)
    for values in (field.weight, *field.network.parameters()):
        values.copy_(torch.arange(values.numel()).reshape(values.shape).sin() / 4)
    return field


def stencil():
    return filled(StencilField(SCALES, Chains(3, 1, 1), [True, False]))


def pairs():
    field = PairField(SCALES, Chains(2, 5, 1), [True, False], ["a", "b"])
    field.box, field.lengths = torch.tensor([6.0, 0.0]), torch.tensor([0.1, 0.1, 0.5])
    return filled(field)


def headings():
    scales = torch.cat([SCALES, torch.tensor([[3.0], [2.0], [0.3]])], 1)
    field = PairField(scales, Chains(2, 3, 1), [True, False], ["a", "b"])
    field.box, field.lengths = torch.tensor([6.0, 0.0]), torch.tensor([0.1, 0.1, 0.5])
    return filled(field)


def arguments(name, size):
    generator = torch.Generator().manual_seed(size)
    if name == "stencil":
        return [torch.randn(4, 2, size, size + 1, generator=generator)]
    x = 8 * torch.rand(4, size, 2 + (name == "headings"), generator=generator)
    return [x, torch.tensor([8.0, 0.0]), torch.arange(size) % 2]


@pytest.mark.parametrize("make", [stencil, pairs])
def test_a_stored_field_opens_and_its_export_serves_any_size(make, tmp_path):
    field = torchep.load_field(STORED / f"field-v1-{make.__name__}.safetensors")
    torchep.export_field(field, tmp_path / "field.pt2")
    program = torch.export.load(tmp_path / "field.pt2").module()
    for size in (9, 50):
        given = arguments(make.__name__, size)
        torch.testing.assert_close(field(*given), make()(*given), rtol=1e-3, atol=1e-3)
        torch.testing.assert_close(program(*given), field(*given), rtol=1e-3, atol=1e-3)


def test_a_stored_field_with_headings_opens():
    field, given = (
        torchep.load_field(STORED / "field-v1-headings.safetensors"),
        arguments("headings", 9),
    )
    torch.testing.assert_close(field(*given), headings()(*given), rtol=1e-3, atol=1e-3)


def test_a_stencil_is_local_and_the_same_everywhere():
    field, [x] = stencil(), arguments("stencil", 9)
    torch.testing.assert_close(field(x.roll(3, 2)), field(x).roll(3, 2), rtol=1e-3, atol=1e-3)
    y = x.clone()
    y[:, :, 0, 0] += 1
    changed = (field(y) - field(x)).abs().amax((0, 1)) > 1e-3
    assert changed.nonzero().tolist() == [[0, 0], [0, 1], [1, 0], [1, 1], [8, 0], [8, 1]]


@pytest.mark.parametrize("make", [pairs, headings])
def test_like_particles_are_alike_and_an_absent_one_has_no_effect(make):
    field, (x, box, species) = make(), arguments(make.__name__, 30)
    flipped = field(x.flip(1), box, species.flip(0)).flip(1)
    torch.testing.assert_close(flipped, field(x, box, species), rtol=1e-3, atol=1e-3)
    fewer = field(x[:, 1:], box, species[1:])
    x[:, 0] = torch.nan
    torch.testing.assert_close(field(x, box, species)[:, 1:], fewer, rtol=1e-3, atol=1e-3)
    assert field(x, box, species)[:, 0].isnan().all()
    with pytest.raises(torchep.InputError, match="species"):
        field(x, box, species + 1)


def test_the_terms_in_two_headings_are_those_of_the_complex_formulas():
    field = PairField(torch.ones(3, 3), Chains(0, 1, 0), [False, False])
    field.lengths = torch.tensor([2.0, 1e-4, 1.0])
    # The neighbour is closer than the first knot, where the bump is 1.
    x = torch.tensor([[[0.6, 0.8, 0.5], [0.0, 0.0, 2.0]]])
    n, e, u = 0.6 + 0.8j, np.exp(0.5j), np.exp(2j)
    vectors = np.array([n, e, n**2 / e, u, n**2 / u, n**3 / u / e])
    torques = np.imag([n / e, n**2 / u / e, u / e, (u / e) ** 2])
    expected = [1, e.real, e.imag, *vectors.view(float), *torques]
    np.testing.assert_allclose(field.features(x)[:, 0, 0], expected, atol=1e-5)


def test_an_angle_has_its_harmonics():
    z = torch.linspace(0, 6, 7)[None]
    expected = [f(k * z[0]) for k in (1, 2, 3) for f in (torch.cos, torch.sin)]
    torch.testing.assert_close(local_functions(z, 6, [True])[1:], expected, rtol=0, atol=1e-4)


@pytest.mark.parametrize("box", [[5.0], [0.0, 0.0], [5.0, 0.0, 4.0]])
def test_the_lists_hold_every_near_pair_once(box):
    random, box = np.random.default_rng(0), np.array(box)
    x = 5 * random.random((30, len(box))) + 0.1 * random.normal(size=(70, 30, len(box))).cumsum(0)
    x[random.random(x.shape[:2]) < 0.1] = np.nan
    near = np.linalg.norm(nearest_image(x[:, :, None] - x[:, None], box), axis=-1) < 1.2
    listed = np.zeros(near.shape, int)
    for frames, (i, j) in pair_lists(x, box, 1.2):
        listed[frames, i, j] += 1
    assert ((listed + listed.swapaxes(1, 2) + np.eye(30))[near] == 1).all()
