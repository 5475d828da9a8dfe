import numpy as np
import pandas as pd
import pytest

import torchep


def table():
    """Tracks 0 and 2 follow each other after a gap, and 3 begins as 1 ends."""
    spans = {0: (0, 20, "a"), 1: (5, 30, "b"), 2: (22, 50, "a"), 3: (30, 50, "b")}
    rows = [
        (frame, track, kind, 10 * track + np.sin(frame / 9), np.cos(frame / 7))
        for track, (first, last, kind) in spans.items()
        for frame in range(first, last)
    ]
    return pd.DataFrame(rows, columns=["frame", "particle", "kind", "x", "y"])


def frames_of(data):
    return [track.reshape(-1, *data.shape).numpy() for track in data.tensors()]


def test_every_spot_lies_in_its_frame_and_no_step_joins_two_particles():
    data = torchep.read(table(), dt=1, layout="particles", species="kind")
    assert data.species == ("a", "b", "b")
    [x] = frames_of(data)
    for frame, spots in table().groupby("frame"):
        np.testing.assert_allclose(np.sort(x[frame, :, 0])[: len(spots)], np.sort(spots.x))
    assert np.isfinite(x[..., 0]).sum() == len(table())
    assert np.nanmax(np.abs(np.diff(x, axis=0))) < 1


def test_movies_in_one_table_stay_apart():
    both = pd.concat([table().assign(movie=1), table().assign(movie=2, y=lambda t: t.y + 1)])
    data = torchep.read(both, dt=1, layout="particles", track_column="movie,particle", scale=2)
    first, second = frames_of(data)
    assert np.nansum(second[..., 1]) - np.nansum(first[..., 1]) == pytest.approx(2 * len(table()))


def test_an_array_in_a_file_keeps_its_shape(tmp_path):
    x = np.random.default_rng(0).normal(size=(2, 60, 4, 3)).cumsum(1)
    np.save(tmp_path / "x.npy", x)
    data = torchep.read(tmp_path / "x.npy", dt=1, layout="particles", species=[1, 1, 2, 2])
    assert data.species == ("1", "1", "2", "2")
    np.testing.assert_allclose(frames_of(data), x)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t[t.particle == 0], {}, "two particles"),
        (lambda t: t.drop(columns="frame"), {}, "frames or times"),
        (lambda t: t, {"species": "colour"}, "no column 'colour'"),
        (lambda t: t, {"species": ["a", "b"]}, "2 labels"),
        (lambda t: t, {"species": "kind", "layout": None}, "needs --layout"),
        (lambda t: t, {"centre_tracks": True}, "centre_tracks"),
    ],
)
def test_what_cannot_be_particles_is_refused(change, options, message):
    with pytest.raises(torchep.InputError, match=message):
        torchep.read(change(table()), dt=1, **{"layout": "particles"} | options)
