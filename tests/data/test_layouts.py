import numpy as np
import pytest
import torch

import torchep
from torchep.data.layouts import Grid, Particles, as_arranged
from torchep.limits import MAX_DIMENSIONS


def test_a_grid_keeps_its_shape_and_values_beyond_the_limit_on_coordinates():
    x = np.random.default_rng(0).normal(size=(2, 5, 2, 30, 40))
    data = as_arranged(x[:, :, :, ::-1], 0.1, "grid", period=[3.0, None])
    assert isinstance(data, Grid)
    assert data.dimensions > MAX_DIMENSIONS
    assert (data.shape, data.box, data.tracks, data.steps) == ((2, 30, 40), (3.0, None), 2, 8)
    assert np.array_equal(data.frames[3:7], x[:, :, :, ::-1].reshape(10, -1)[3:7])


def test_a_nan_breaks_a_grid_but_only_takes_one_particle_away():
    x = torch.zeros(1, 9, 3, 2)
    x[0, 4, 1, 0] = torch.nan
    assert as_arranged(x, 1.0, "grid").steps == 6
    data = as_arranged(x[0], 1.0, "particles", period=5)
    assert isinstance(data, Particles)
    assert (data.steps, data.shape, data.box, data.names) == (8, (3, 2), (5.0, 5.0), ("x", "y"))


def test_tracks_may_differ_in_length():
    data = as_arranged([np.zeros((5, 1, 8)), np.ones((7, 1, 8))], 1.0, "grid")
    assert [len(track) for track in data.tensors()] == [5, 7]


@pytest.mark.parametrize(
    ("shape", "layout", "message"),
    [
        ((200, 2), "particles", "wrong number of axes"),
        ((), "particles", "wrong number of axes"),
        ((200, 8, 8), "grid", "wrong number of axes"),
        ((1, 200, 1, 4, 4, 4), "grid", "wrong number of axes"),
        ((1, 200, 2, 50), "particles", "50 dimensions of space"),
        ((200, 2, 30, 30), "grid", "30 channels"),
        ((200, 2, 8, 8), "grid", "only 2 frames"),
        ((1, 200, 0, 2), "particles", "empty"),
        ((1, 200, 2, 8), "movie", "Unknown layout"),
        ((1, 200, 2, 8), None, "name its layout"),
    ],
)
def test_a_shape_that_does_not_fit_is_refused(shape, layout, message):
    with pytest.raises(torchep.InputError, match=message):
        torchep.estimate(np.zeros(shape), 0.1, layout=layout)


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ([np.zeros((5, 1, 8)), np.zeros((5, 1, 9))], {"layout": "grid"}, "one shape"),
        (np.zeros((1, 200, 2, 8)), {"layout": "grid", "period": [1, 1]}, "1 axes of space"),
        (
            np.zeros((1, 200, 2, 8)),
            {"layout": "grid", "dynamics": "discrete"},
            "cannot go with layout",
        ),
        (np.full((200, 8, 2), np.inf), {"layout": "particles"}, "infinity"),
    ],
)
def test_other_misfits_are_refused(x, options, message):
    with pytest.raises(torchep.InputError, match=message):
        torchep.estimate(x, 0.1, **options)
