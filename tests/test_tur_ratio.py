"""The TUR ratio as a term of a loss."""

import numpy as np
import pytest
import torch

import torchep


def test_the_ratio_is_the_direct_sum_and_has_its_gradients():
    generator = torch.Generator().manual_seed(0)
    x = torch.randn(2, 9, 2, dtype=torch.float64, generator=generator).cumsum(1)
    matrix = torch.randn(2, 2, dtype=torch.float64, generator=generator)
    gap = torch.zeros_like(x)
    gap[1, 4] = torch.nan

    def ratio(matrix, x, **options):
        return torchep.tur_ratio(lambda y: y.sin() @ matrix, x + gap, 0.5, **options)

    y = (x + gap).numpy()
    steps = (np.sin((y[:, 1:] + y[:, :-1]) / 2) @ matrix.numpy() * np.diff(y, axis=1)).sum(-1)
    for window, j in ((0.5, steps), (1.0, steps[:, 1:] + steps[:, :-1])):
        expected = 2 * np.nanmean(j) ** 2 / (window * np.nanvar(j, ddof=1))
        assert ratio(matrix, x, window=window).item() == pytest.approx(expected)
    turns = 2 * np.pi * torch.randint(3, x.shape, generator=generator).double()
    short = ratio(matrix, x / 2 + turns, period=2 * np.pi).item()
    assert short == pytest.approx(ratio(matrix, x / 2).item())
    assert torch.autograd.gradcheck(ratio, (matrix.requires_grad_(), x.requires_grad_()))


@pytest.mark.parametrize(
    ("field", "x", "cause"),
    [
        (lambda y: y[..., :1], torch.zeros(9, 2), "one output for each"),
        (lambda y: y, torch.zeros(2, 2), "two windows"),
        (lambda y: y, torch.zeros(9), "takes a"),
    ],
)
def test_a_ratio_that_cannot_be_taken_is_refused(field, x, cause):
    with pytest.raises(torchep.InputError, match=cause):
        torchep.tur_ratio(field, x, 0.1)
