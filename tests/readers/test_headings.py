"""Every way to give headings reads as the same angles, and what is no heading is refused."""

import gsd.hoomd
import numpy as np
import pandas as pd
import pytest
import torch

from tests.readers.examples import written
from torchep import InputError, read

pytestmark = pytest.mark.usefixtures("in_scratch")

FRAMES, COUNT = 300, 8
KICKS = np.random.default_rng(0).normal(size=(3, FRAMES, COUNT))
ANGLES = np.cumsum(0.1 * KICKS[2], 0) + 2 * np.arange(COUNT)
COS, SIN, ZERO = np.cos(ANGLES), np.sin(ANGLES), 0 * ANGLES
X = np.cumsum(0.1 * np.stack([COS + KICKS[0], SIN + KICKS[1]], -1), 0)
PASSIVE = np.cumsum(np.moveaxis(KICKS[:2], 0, -1), 0)
HALVES = [np.cos(ANGLES / 2), ZERO, ZERO, np.sin(ANGLES / 2)]


def particles(source, headings, **options):
    return read(source, dt=1, **{"layout": "particles"} | options, headings=headings)


def assert_is_swimmers(data, x=X):
    assert (data.names[2], len(data.box)) == ("heading", 2)
    for track in data.tensors():
        found = track.reshape(FRAMES, COUNT, 3).numpy()
        np.testing.assert_allclose(found[..., :2], x, atol=1e-4)
        np.testing.assert_allclose(np.exp(1j * found[..., 2]), COS + 1j * SIN, atol=1e-4)


def table(**columns):
    frame, particle = np.indices(ANGLES.shape)
    columns = {"frame": frame, "particle": particle, "x": X[..., 0], "y": X[..., 1]} | columns
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def dump(**columns):
    text, atoms = "", table(z=ZERO, **columns).rename(columns={"particle": "id"})
    for frame, rows in atoms.groupby("frame"):
        text += f"ITEM: TIMESTEP\n{frame}\nITEM: NUMBER OF ATOMS\n{COUNT}\n"
        text += "ITEM: BOX BOUNDS pp pp pp\n-40 40\n-40 40\n-0.5 0.5\nITEM: ATOMS "
        text += rows.drop(columns="frame")[::-1].to_csv(sep=" ", index=False)
    return written(text, "dump")


def write_gsd(quaternions):
    with gsd.hoomd.open("data.gsd", "w") as file:
        for number in range(FRAMES):
            frame = gsd.hoomd.Frame()
            frame.configuration.step, frame.configuration.box = number, [80, 80, 0, 0, 0, 0]
            frame.particles.N, frame.particles.position = COUNT, np.c_[X[number], ZERO[0]]
            frame.particles.orientation = quaternions[number % len(quaternions)]
            file.append(frame)
    return "data.gsd"


def test_arrays():
    assert_is_swimmers(particles(X, ANGLES))
    assert_is_swimmers(particles(torch.tensor(X).expand(2, -1, -1, -1), [ANGLES, ANGLES]))
    assert_is_swimmers(particles([X, X], [ANGLES, torch.tensor(ANGLES)]))
    assert_is_swimmers(particles(X.T, ANGLES.T, axes="dim batch time"))
    assert_is_swimmers(particles(np.dstack([ANGLES, X]), 1))
    np.savez("x.npz", positions=X, angles=ANGLES)
    assert_is_swimmers(particles("x.npz", "angles"))


def test_tables_in_any_order():
    assert_is_swimmers(particles(table(theta=ANGLES).sample(frac=1, random_state=0), "theta"))
    assert_is_swimmers(particles(table(ex=2 * COS, ey=2 * SIN), ["ex", "ey"]))


def test_the_dipoles_and_quaternions_of_simulations():
    file = dump(mux=COS, muy=SIN, muz=ZERO, **{f"c_q[{i}]": q for i, q in enumerate(HALVES, 1)})
    for names in ("mux muy", "mux muy muz", "c_q[1] c_q[2] c_q[3] c_q[4]"):
        assert_is_swimmers(data := particles(file, names.split()))
        assert data.box == (80, 80)
    assert_is_swimmers(particles(write_gsd(np.stack(HALVES, -1)), "orientation"))
    with pytest.raises(InputError, match="not all the same"):
        particles(write_gsd([None]), "orientation")


def test_headings_are_neither_scaled_nor_moved():
    options = {"layout": "particles", "scale": 3, "remove_drift": True}
    [x] = read(X, dt=1, **options).tensors()
    assert_is_swimmers(particles(X, ANGLES, **options), x.reshape(X.shape))


def test_a_particle_without_a_heading_is_absent():
    angles = ANGLES.copy()
    angles[5, 1], angles[7, 2] = np.nan, -999
    [x] = particles(table(theta=angles), "theta", missing=-999).tensors()
    assert x.reshape(FRAMES, COUNT, 3).isnan().all(2).nonzero().tolist() == [[5, 1], [7, 2]]


def direction_of_steps(frames):
    z = PASSIVE @ [1, 1j]
    return np.angle(np.roll(z, -frames, 0) - z)


@pytest.mark.parametrize(
    ("source", "headings", "message"),
    [
        (X, np.degrees(ANGLES), "degrees"),
        (X, np.degrees(ANGLES) % 360 - 180, "degrees"),
        # These turn so slowly that they are continuous as radians too.
        (
            PASSIVE + np.arange(FRAMES)[:, None, None] * np.c_[COS[0], SIN[0]],
            np.degrees(ANGLES[0]) + ANGLES - ANGLES[0],
            "degrees",
        ),
        (table(**{"angle (deg)": ANGLES}), "angle", "degrees"),
        (X, ANGLES.T, r"shape \(8, 300\)"),
        (X, ANGLES[1:], "shape"),
        (X, ANGLES[0], "shape"),
        (X, np.stack([COS, SIN], -1), "arctan2"),
        ([X, X], [ANGLES], "for each array"),
        (table(), ANGLES, "name of their column"),
        (table(), "theta", "no column 'theta'"),
        (table(), "frame", "frame|clock"),
        (table(theta=ZERO * np.nan), "theta", "no heading in column 'theta'"),
        (X, ZERO, "not all the same"),
        (np.dstack([X, COS]), ANGLES, "in a plane"),
        (X[..., :1], ANGLES, "in a plane"),
        (table(a=COS, b=ZERO, c=SIN), ["a", "b", "c"], "out of the x-y plane"),
        (PASSIVE, direction_of_steps(1), "computed from the positions"),
        (PASSIVE, direction_of_steps(3), "computed from the positions"),
    ],
)
def test_what_is_no_heading_is_refused(source, headings, message):
    with pytest.raises(InputError, match=message):
        particles(source, headings)


def test_headings_need_the_layout():
    with pytest.raises(InputError, match="needs --layout particles"):
        particles(X, ANGLES, layout=None)
