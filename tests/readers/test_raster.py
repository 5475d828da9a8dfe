import h5py
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import io

import torchep
from torchep import InputError

ON = np.random.default_rng(0).random((2, 60, 3)) < 0.4
ON[:, [0, -1], 0] = True
TRIAL, BIN, UNIT = ON.nonzero()
SPIKES = pd.DataFrame({"trial": TRIAL, "time_ms": 20 * BIN + 7.5 * UNIT, "unit": UNIT + 9})


def read(source, **options):
    data = torchep.read(source, **{"layout": "raster", "dt": 20} | options)
    assert data.kind == "raster"
    return data


def frames(data):
    return torch.stack(data.tensors()).numpy() > 0


def test_spikes_in_any_order_with_repeats_and_other_columns(tmp_path):
    table = pd.concat([SPIKES, SPIKES[:7]]).sample(frac=1, random_state=0).assign(height=1.5)
    table.to_csv(tmp_path / "spikes.csv", index=False)
    data = read(tmp_path / "spikes.csv")
    assert np.array_equal(frames(data), ON)
    assert (data.names, data.dt, data.source["units"]) == (("9", "10", "11"), 20, {"time": "ms"})
    assert "height" in data.source["dropped"][0]


def test_a_time_on_an_edge_belongs_to_the_later_bin():
    table = SPIKES.assign(time_ms=(0.1 * BIN).round(1))
    assert np.array_equal(frames(read(table, dt=0.1)), ON)


def test_columns_with_other_names_or_none_are_named_by_options(tmp_path):
    np.savetxt(tmp_path / "spikes.txt", SPIKES.to_numpy())
    with pytest.raises(InputError, match="their times and then their units with --columns"):
        read(tmp_path / "spikes.txt")
    assert np.array_equal(frames(read(tmp_path / "spikes.txt", columns=[2, 3], track_column=1)), ON)
    named = SPIKES.set_axis(["a", "b", "c"], axis=1).assign(c=np.array(["x", "y", "z"])[UNIT])
    data = read(named, time_column="b", columns=["c"], track_column="a")
    assert np.array_equal(frames(data), ON)
    assert data.names == ("x", "y", "z")


def test_a_unit_that_is_silent_in_one_file_is_off_there():
    first, second = (SPIKES[SPIKES["trial"] == n] for n in (0, 1))
    expected = ON.copy()
    expected[0, :, 1] = False
    assert np.array_equal(frames(read([first[first["unit"] != 10], second])), expected)


def test_arrays_of_spikes_for_each_stimulus_and_trial(tmp_path):
    def cells(column):
        nested = np.empty((1, 2), object)
        for stimulus in range(2):
            nested[0, stimulus] = trials = np.empty((1, 2 + stimulus), object)
            for n in range(trials.size):
                trials[0, n] = SPIKES[column][SPIKES["trial"] == n % 2].to_numpy()
        return nested

    io.savemat(tmp_path / "cells.mat", {"times": cells("time_ms"), "IDs": cells("unit")})
    data = read(tmp_path / "cells.mat", columns=["times/1/*", "IDs/1/*"])
    assert np.array_equal(frames(data), ON)


def test_the_arrays_of_a_spike_sorter(tmp_path):
    one = SPIKES[SPIKES["trial"] == 0]
    np.savez(tmp_path / "sorted.npz", spike_times=one["time_ms"], spike_clusters=one["unit"])
    data = read(tmp_path / "sorted.npz", columns=["spike_times", "spike_clusters"])
    assert np.array_equal(frames(data), ON[:1])


def write_hdf5(path, values):
    with h5py.File(path, "w") as file:
        file["raster"] = values


@pytest.mark.parametrize("dtype", [bool, np.uint8, float])
@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("r.npy", np.save),
        ("r.npz", np.savez),
        ("r.mat", lambda path, x: io.savemat(path, {"raster": x})),
        ("r.h5", write_hdf5),
        ("r.pt", lambda path, x: torch.save(torch.as_tensor(x), path)),
        ("r.csv", lambda path, x: pd.DataFrame(x * 1, columns=[*"abc"]).to_csv(path, index=False)),
    ],
)
def test_a_column_for_each_unit(in_scratch, name, write, dtype):
    write(name, ON[0].astype(dtype))
    assert np.array_equal(frames(read(name)), ON[:1])


def test_frames_with_a_clock_tracks_and_a_gap():
    table = pd.DataFrame(ON.reshape(-1, 3), columns=["cell 1", "cell 2", "cell 3"])
    table = table.assign(time=np.tile(np.arange(60) / 2, 2), track=np.repeat([4, 7], 60))
    data = read(table.drop(30), dt=None)
    assert (data.tracks, data.steps, data.dt, data.dimensions) == (2, 116, 0.5, 3)
    assert np.array_equal(frames(read(ON)), ON)


def test_more_units_than_positions_may_have():
    x = np.random.default_rng(0).random((1200, 1100)) < 0.5
    assert np.array_equal(frames(read(x.astype(np.uint8))), x[None])


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        (SPIKES, {"dt": None}, "width of a bin"),
        (SPIKES, {"dt": 1e-9}, "too many"),
        (SPIKES, {"columns": ["unit", "time_ms"]}, "Name the times and the units"),
        (SPIKES, {"scale": 2}, "not to a raster"),
        (pd.DataFrame(ON[0] * 1).assign(counts=ON[1].sum(1)), {}, "just two values.*counts"),
        (ON[0] * np.array([1, 1, 2]), {}, "just two values"),
    ],
)
def test_refusals(source, options, cause):
    with pytest.raises(InputError, match=cause):
        read(source, **options)
