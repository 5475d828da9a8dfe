"""Particles with headings give on a GPU what they give on the host."""

import torch

import torchep
from tests.fields.test_units import arguments, headings


def test_their_steps_have_the_same_entropy(gpu):
    def entropy(x):
        data = torchep.read(x, layout="particles", headings=3, species=[*"aaabbb"])
        return torchep.step_currents(headings(), data, period=[8, None])[0]

    x = arguments("headings", 6)[0].cumsum(0) / 8
    found = entropy(x.to(gpu))
    assert found.device == gpu
    torch.testing.assert_close(found.cpu(), entropy(x), rtol=0.01, atol=0.1)
