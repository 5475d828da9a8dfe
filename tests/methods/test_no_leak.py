"""Whatever is in the first fold's held-out frames, the saved model stays the same to the bit."""

from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy.signal import lfilter

from tests.devices.cases import (
    CASES,
    Case,
    beads,
    bleaching_movie,
    inertial,
    odd_particles,
    seeded,
    swirl,
)
from torchep import FieldSpec, Training
from torchep.methods import pipeline
from torchep.methods.choice import METHODS

BRIEF = {"training": Training(max_epochs=1, batch_size=256)}
FEW_BATCHES = CASES["mlp"].constants


MORE = {
    "many tracks": Case("overdamped", lambda: beads().reshape(20, -1, 2), 0.01, {"folds": 5}),
    "components": Case("general", inertial, 0.2, {"components": 1, "dynamics": "general"}),
    "own module": Case(
        "overdamped",
        swirl,
        0.02,
        {"field": seeded(torch.nn.Linear, 2, 2), **BRIEF},
        constants=FEW_BATCHES,
    ),
    "particle network": Case(
        "overdamped",
        odd_particles,
        0.003,
        {"layout": "particles", "period": 8, "field": FieldSpec("mlp", hidden=(8,)), **BRIEF},
        constants=FEW_BATCHES,
    ),
    "bleaching grid": Case(
        "overdamped", lambda: bleaching_movie()[:, ::4], 0.04, {"layout": "grid"}
    ),
    "driven Gaussians": replace(
        CASES["driven network"], options={"time_resolved": True, "field": "gaussian"}
    ),
}
ALL = CASES | MORE


def smoothed(x, generator):
    """A filter, which in all of the data would call for another method."""
    values = x.nan_to_num().numpy()
    return torch.as_tensor(lfilter([0.1], [1, -0.9], values - values[0], axis=0) + values[0])


def warped(x, generator):
    """A nonlinear current, with other scales and other steps."""
    noise = torch.randn(x.shape, generator=generator)
    return x.nan_to_num().std() * (3 * (2 * x.nan_to_num().flip(0)).sin() + noise)


def shifted(x, generator):
    """Another origin and unit. A movie no longer looks like a brightness."""
    return 2 * x - 4 * x.nan_to_num().abs().max()


def fitted(case, x):
    """Return the first fold's model, and the rows of its held-out frames."""
    fits = []

    def remembered(method, blocks, cross_fit=pipeline.cross_fit):
        fits.append(cross_fit(method, blocks))
        return fits[-1]

    with patch.object(pipeline, "cross_fit", remembered):
        report = case.estimate(x)
    held_out, first = fits[0].blocks.held_out(0).data, fits[0].models[0]
    rows = np.concatenate(
        [np.arange(*ends) for ends in zip(held_out.starts, held_out.stops, strict=True)]
    )
    if report.field is None:
        # States have no module, and their model shows in its rate on the training data.
        return {"rate": torch.tensor([first.in_sample, first.gain, first.order])}, rows
    return {"family": torch.tensor(hash(type(report.field)))} | report.field.state_dict(), rows


@cache
def untouched(name):
    return fitted(ALL[name], ALL[name].data())


def test_every_method_has_a_case():
    assert {case.method for case in ALL.values()} == {method.name for method in METHODS}


@pytest.mark.parametrize("name", ALL)
@settings(max_examples=1, phases=[Phase.generate])
@given(st.permutations([smoothed, warped, shifted]), st.integers(0, 2**31))
def test_held_out_frames_leave_the_saved_model_bit_for_bit(name, changes, seed):
    """Each third of the held-out frames is changed in another way."""
    model, rows = untouched(name)
    x, generator = ALL[name].data().clone(), torch.Generator().manual_seed(seed)
    frames = x.flatten(0, 1)
    for change, part in zip(changes, np.array_split(rows, 3), strict=True):
        if x.is_floating_point():
            # Missing frames stay missing, because the split follows from them.
            frames[part] = change(frames[part], generator).to(x.dtype) + 0 * frames[part]
        else:
            frames[part] = frames[part].flip(0)
    assert not torch.equal(x.nan_to_num(), ALL[name].data().nan_to_num())
    torch.testing.assert_close(fitted(ALL[name], x)[0], model, rtol=0, atol=0)


def test_smooth_held_out_tracks_do_not_change_the_method():
    case = ALL["many tracks"]
    model, rows = untouched("many tracks")
    x = case.data().clone()
    for track in x[: len(rows) // x.shape[1]]:
        track.copy_(10 * smoothed(track, None))
    assert case.estimate(x).verdict in ("doubtful", "none")
    torch.testing.assert_close(fitted(case, x)[0], model, rtol=0, atol=0)
