import numpy as np
import pandas as pd
import pytest
import torch

import torchep
from torchep import InputError
from torchep.data.conversion import as_trajectories
from torchep.data.repeats import aligned

X = torchep.DrivenTrap().simulate(40, 0.1, 20)


def table(starts):
    track, frame = np.indices(X.shape[:2]).reshape(2, -1)
    time = 0.1 * (frame + np.asarray(starts)[track])
    return torchep.read(pd.DataFrame({"track": track, "time": time, "x": X.flatten().numpy()}))


def test_tracks_that_share_a_clock_keep_it():
    repeats = aligned(table(100 + np.arange(20) % 2 * 7), None, 5, 1)
    assert (repeats.aligned_by, repeats.clock.start, repeats.clock.length) == ("clock", 100, 46)
    # Every fold needs both the early and the late tracks.
    for fold in range(5):
        part = repeats.split.select(repeats.split.training(fold))
        assert set(part.first_frame) == {100, 107}


def test_tracks_that_follow_one_another_are_aligned_by_their_start():
    repeats = aligned(table(53 * np.arange(20)), None, 5, 1)
    assert (repeats.aligned_by, repeats.clock.start, repeats.clock.length) == ("start", 0, 39)


@pytest.mark.parametrize("frames", [7.3, 40, 2500.5])
def test_whole_cycles_are_held_out(frames):
    x = np.arange(int(70.4 * frames), dtype=float)
    x[int(3.5 * frames)] = np.nan
    repeats = aligned(as_trajectories(x, 1.0), frames, 5, 1)
    split = repeats.split
    steps = [np.concatenate([t[:-1, 0] for t in split.block(b).tensors()]) for b in range(60)]
    cycles = [set((begins + 0.5) // frames) for begins in steps]
    assert sum(map(len, cycles)) == len(set.union(*cycles)) == repeats.count == 71
    assert sum(map(len, steps)) == len(x) - 3
    assert repeats.clock.widths.sum() == pytest.approx(frames)


@pytest.mark.parametrize(
    ("x", "options", "words"),
    [
        (X[:9], {"time_resolved": True}, "Too few repeats: there are 9"),
        (X, {"time_resolved": True, "folds": 11}, "at least 22"),
        (X[:, :4], {"time_resolved": True}, "Too little data"),
        (X[:1], {"cycle": 0.5}, "Too few cycles"),
        (X, {"cycle": 0.39}, "only 3.9 frames"),
        (X, {"cycle": -1}, "cycle must be"),
        (X, {"time_resolved": 1.5}, "True or False"),
        (X, {"time_resolved": True, "cycle": 1.0}, "either time_resolved"),
        (X, {"cycle": 1.0, "dynamics": "general"}, "cycle cannot go with"),
        (X.round(), {"cycle": 1.0, "dynamics": "discrete"}, "cycle cannot go with"),
        (X[..., None].repeat(1, 1, 1, 8), {"cycle": 1.0, "layout": "grid"}, "layout"),
        (X, {"cycle": 1.0, "window": 0.5}, "window"),
        (X, {"cycle": 1.0, "field": torch.nn.Linear(1, 1)}, "times to"),
    ],
)
def test_what_cannot_be_done_is_refused(x, options, words):
    with pytest.raises(InputError, match=words):
        torchep.estimate(x, 0.1, **options)


def test_tracks_that_only_partly_overlap_cannot_be_aligned():
    with pytest.raises(InputError, match=r"cannot be aligned.*at most 3 run at once"):
        torchep.estimate(table(15 * np.arange(20)), time_resolved=True)
