"""Binary files: layouts, lazy reading, preparation, and files that are damaged or lie."""

import io
import os
import pickle
import struct
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
import torch

from torchep import InputError, read
from torchep.readers import entry, recordings, timeline, views
from torchep.readers.trial import try_hdf5

BATCH = np.random.default_rng(0).normal(size=(6, 50, 2)).cumsum(1)
ONE = BATCH[0]
TIMES = 0.25 * np.arange(50)


@pytest.fixture(autouse=True)
def _in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    # Starting a process for every file is slow; one test below does.
    monkeypatch.setattr(entry, "try_hdf5", lambda files: None)


def values(data):
    return np.concatenate([track.numpy() for track in data.tensors()])


def save(kind, arrays, name="data"):
    """Write under a name that says nothing of the format."""
    if kind in ("hdf5", "v73"):
        with h5py.File(name, "w", userblock_size=512 * (kind == "v73")) as file:
            for key, array in arrays.items():
                file[key] = np.atleast_2d(array).T if kind == "v73" else array
        if kind == "v73":
            with open(name, "r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file")
        return name
    with open(name, "wb") as file:
        if kind == "npy":
            np.save(file, *arrays.values())
        elif kind == "npz":
            np.savez_compressed(file, **arrays)
        elif kind == "pt":
            torch.save({key: torch.tensor(np.array(a)) for key, a in arrays.items()}, file)
        elif kind in ("mat", "zmat"):
            scipy.io.savemat(file, arrays, do_compression=kind == "zmat")
        elif kind == "csv":
            pd.DataFrame(arrays).to_csv(file)
        else:
            getattr(pd.DataFrame(arrays), {"xlsx": "to_excel", "parquet": "to_parquet"}[kind])(file)
    return name


NAMED = ["npz", "pt", "mat", "zmat", "hdf5", "v73"]


@pytest.mark.parametrize("kind", ["npy", *NAMED])
def test_arrays_of_every_rank(kind):
    for array in (BATCH, ONE, ONE[:, 0], ONE.astype(np.float32), (100 * ONE).astype(np.int16)):
        data = read(save(kind, {"positions": array}))
        assert (data.tracks, data.dt) == (6 if array is BATCH else 1, None)
        np.testing.assert_array_equal(values(data), array.reshape(-1, data.dimensions))


@pytest.mark.parametrize("kind", NAMED)
def test_named_arrays(kind):
    data = read(save(kind, {"y": ONE[:, 1], "x": ONE[:, 0], "t": TIMES, "gain": [1.0, 2.0]}))
    assert (data.names, data.dt) == (("x", "y"), 0.25)
    np.testing.assert_array_equal(values(data), ONE)
    assert read(save(kind, {"trajectory": BATCH, "time": TIMES})).dt == 0.25
    assert read(save(kind, {"r": ONE, "frameRate": 8.0})).dt == 0.125
    with pytest.raises(InputError, match=r"contradicts.*frameRate"):
        read("data", dt=1)

    save(kind, {"a": ONE, "b": BATCH[1], "c": ONE[:, 0], "d": ONE[:, 1]})
    with pytest.raises(InputError, match=r"--columns.*--array.*a \(50×2\), b \(50×2\)"):
        read("data")
    np.testing.assert_array_equal(values(read("data", array="b")), BATCH[1])
    np.testing.assert_array_equal(values(read("data", columns=["d", "c"])), ONE[:, ::-1])
    assert read("data", array="[ab]").tracks == 2


def test_numbered_groups_cells_and_lists_are_tracks():
    tracks = [BATCH[i % 6, : 20 + i] for i in range(12)]
    cells = np.empty(12, object)
    cells[:] = tracks
    save("hdf5", {f"{i}/series": track for i, track in enumerate(tracks)}, "groups")
    save("npz", {f"track{i}": track for i, track in enumerate(tracks)}, "npz")
    save("mat", {"tracks": cells, "note": "text"}, "cells")
    structs = np.array([(t[:, 0], t[:, 1]) for t in tracks], [("x", object), ("y", object)])
    save("zmat", {"s": structs}, "structs")
    torch.save([torch.tensor(track) for track in tracks], "list")
    save("v73", {f"#refs#/{i}": track for i, track in enumerate(tracks)}, "v73")
    with h5py.File("v73", "r+") as file:
        file["c"] = np.array([[file[f"#refs#/{i}"].ref] for i in range(12)], h5py.ref_dtype)
    for name in ("groups", "npz", "cells", "structs", "list", "v73"):
        data = read(name)
        assert data.lengths.tolist() == list(range(20, 32))
        np.testing.assert_array_equal(values(data), np.concatenate(tracks))


def test_tensor_views_and_narrow_floats():
    tensor = torch.tensor(BATCH)
    for saved in (
        tensor[2, 5:, 1],
        tensor.permute(2, 1, 0).contiguous().permute(2, 1, 0),
        tensor[0].bfloat16(),
        torch.nn.Parameter(tensor[0]),
    ):
        torch.save(saved, "data")
        np.testing.assert_array_equal(values(read("data")).ravel(), saved.detach().double().ravel())


@pytest.mark.parametrize("kind", ["npy", "hdf5"])
def test_record_arrays(kind):
    records = np.rec.fromarrays([TIMES, *ONE.T], names="t,x,y")
    data = read(save(kind, {"table": records}))
    assert (data.names, data.dt) == (("x", "y"), 0.25)


def test_a_clock_inside_an_array_is_no_coordinate():
    with_time = np.dstack([np.tile(TIMES, (6, 1)), BATCH, np.zeros((6, 50))])
    for array, expected in ((with_time, BATCH), (with_time[0], ONE)):
        for options in ({}, {"columns": ["r"]}):
            data = read(save("npz", {"r": array}), **options)
            assert data.dt == 0.25
            np.testing.assert_array_equal(values(data), expected.reshape(-1, 2))


@pytest.mark.parametrize(
    ("array", "axes", "expected"),
    [
        (ONE.T, "dim time", ONE),
        (BATCH.transpose(0, 2, 1), "batch dim time", BATCH),
        (
            BATCH.transpose(1, 0, 2) + 100 * np.arange(6)[:, None],
            "time batch dim",
            BATCH + 100 * np.arange(6)[:, None, None],
        ),
        (BATCH[..., 0], "batch time", BATCH[..., 0]),
    ],
)
def test_transposed_arrays_need_their_axes(array, axes, expected):
    with pytest.raises(InputError, match=r"looks transposed.*--axes"):
        read(save("npy", {"a": array}))
    np.testing.assert_array_equal(values(read("data", axes=axes.split())).ravel(), expected.ravel())


def test_one_matrix_for_each_coordinate():
    save("mat", {"x": BATCH[..., 0].T, "y": BATCH[..., 1].T})
    with pytest.raises(InputError, match="--axes time batch"):
        read("data")
    np.testing.assert_array_equal(
        values(read("data", axes=["time", "batch"])), BATCH.reshape(-1, 2)
    )


@pytest.mark.parametrize("kind", ["npy", "hdf5"])
def test_every_option_works_on_files_that_stay_on_disk(kind, monkeypatch):
    monkeypatch.setattr(recordings, "_SMALL_VALUES", 0)
    monkeypatch.setattr(views, "BLOCK_VALUES", 34)
    monkeypatch.setattr(timeline, "BLOCK_VALUES", 34)
    array = np.dstack([np.tile(TIMES, (6, 1)), BATCH])
    array[1, 20, 2] = np.nan
    files = [save(kind, {"r": array[:4]}, "a"), save(kind, {"r": array[4:]}, "b")]
    data = read(files, columns=[3, 2], scale=[2, 3], time_range=(1, 10))
    assert not isinstance(data.frames, np.ndarray)
    assert data.first_frame.tolist() == [4, 4, 21, 4, 4, 4, 4]
    expected = (array[:, 4:41, [2, 1]] * [2, 3]).reshape(-1, 2)
    np.testing.assert_array_equal(values(data), expected[~np.isnan(expected[:, 0])])
    np.testing.assert_array_equal(data.frames[30:170], expected[30:170])


def test_scale_and_time_range():
    frame = pd.DataFrame({"frame": 100 + np.arange(50), "x (px)": ONE[:, 0], "y (px)": ONE[:, 1]})
    data = read(frame, dt=0.1, scale=0.5, time_range=(10.3, 11))
    np.testing.assert_array_equal(values(data), 0.5 * ONE[3:11])
    assert (data.first_frame.tolist(), data.source["units"]) == ([103], {})
    assert "Dropped 42 frames outside the time range." in data.source["dropped"]
    for options, message in [
        ({"time_range": (0, 1)}, "--dt"),
        ({"time_range": (0, 1), "dt": 0.1}, "runs from 10 to 14.9"),
        ({"scale": (1, 2, 3)}, "3 numbers for 2 coordinates"),
    ]:
        with pytest.raises(InputError, match=message):
            read(frame, **options)


def crowd():
    """Tracks that come and go, with gaps."""
    rng = np.random.default_rng(3)
    rows = [
        (track, start + i, *position)
        for track, start in enumerate(rng.integers(0, 60, 30))
        for i, position in enumerate(rng.normal(size=(40, 2)).cumsum(0))
        if rng.random() > 0.05
    ]
    return pd.DataFrame(rows, columns=["track", "frame", "x", "y"])


def test_removing_drift_from_a_fixed_set_subtracts_its_centre():
    data = read(save("npy", {"r": BATCH}), remove_drift=True)
    centre = BATCH.mean(0)
    np.testing.assert_allclose(
        values(data), (BATCH - centre + centre.mean(0)).reshape(-1, 2), atol=1e-12
    )


def test_removing_drift_leaves_no_trace_of_it_in_any_step():
    still = crowd()
    moved = still.assign(x=still.x + 0.7 * still.frame, y=still.y + 9 * np.sin(still.frame))
    a, b = (read(frame, remove_drift=True) for frame in (still, moved))
    assert 0 < a.steps < read(still).steps
    assert f"Dropped {read(still).steps - a.steps} steps" in " ".join(a.source["dropped"])
    for first, second in zip(a.tensors(), b.tensors(), strict=True):
        torch.testing.assert_close(first.diff(dim=0), second.diff(dim=0))


def test_removing_drift_commutes_with_reversing_time():
    forward = crowd()
    backward = forward.assign(frame=-forward.frame, track=-forward.track)
    a, b = (values(read(frame, remove_drift=True)) for frame in (forward, backward))
    np.testing.assert_allclose(a, b[::-1], atol=1e-12)


@pytest.mark.parametrize("tracks", [1, 4])
def test_few_tracks_cannot_measure_drift(tracks):
    with pytest.raises(InputError, match=f"at least 5 tracks.*at most {tracks}"):
        read(save("npy", {"r": BATCH[:tracks]}), remove_drift=True)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["npy", *NAMED, "parquet", "xlsx", "csv"])
def test_damage_is_refused_or_harmless(kind):
    arrays = {"r": ONE} if kind == "npy" else {"t": TIMES, "x": ONE[:, 0], "y": ONE[:, 1]}
    with open(save(kind, arrays), "rb") as file:
        good = np.frombuffer(file.read(), np.uint8)
    rng = np.random.default_rng(0)
    for case in range(50):
        bad = good[: rng.integers(len(good) - 8)] if case < 10 else good.copy()
        if case >= 10:
            bad[rng.choice(np.flatnonzero(good), 3)] = rng.integers(256, size=3)
        bad.tofile(f"bad{case}")
        try:
            data = read(f"bad{case}")
        except InputError:
            continue
        # Only text, and MATLAB files cut between two variables, can lose their end unnoticed.
        assert case >= 10 or kind in ("csv", "mat", "zmat")
        assert np.isfinite(values(data)).all()


def test_hdf5_is_tried_in_another_process_first(monkeypatch):
    monkeypatch.setattr(entry, "try_hdf5", try_hdf5)
    with h5py.File("good", "w", libver="earliest") as file:
        file["r"] = ONE
    assert read("good").steps == 49
    with open("good", "rb") as file:
        content = bytearray(file.read())
    # A free block that lists itself as the next makes the library allocate without end.
    free, address = struct.unpack_from("<QQ", content, content.find(b"HEAP") + 16)
    content[address + free] = free
    with open("loop", "wb") as file:
        file.write(content)
    with pytest.raises(InputError, match="loop: The HDF5 file is damaged"):
        read(["good", "loop"])


class Payload:
    def __reduce__(self):
        return os.mkdir, ("executed",)


def test_pickles_never_run():
    objects = np.array([Payload(), Payload()])
    save("npy", {"a": objects}, "npy")
    save("npz", {"a": objects}, "npz")
    torch.save({"x": torch.tensor(ONE), "extra": Payload()}, "pt")
    torch.save(Payload(), "legacy", _use_new_zipfile_serialization=False)
    with open("plain", "wb") as file:
        pickle.dump(Payload(), file)
    for name in ("npy", "npz", "pt", "legacy", "plain"):
        with pytest.raises(InputError, match="pickle"):
            read(name)
    assert not os.path.exists("executed")


def test_hdf5_never_leaves_its_file():
    save("hdf5", {"r": ONE}, "other")
    ONE.tofile("raw")
    with h5py.File("link", "w") as file:
        file["r"] = h5py.ExternalLink("other", "r")
        file["soft"] = h5py.SoftLink("/r")
    with h5py.File("external", "w") as file:
        file.create_dataset("r", ONE.shape, "f8", external=[("raw", 0, ONE.nbytes)])
    with h5py.File("virtual", "w") as file:
        layout = h5py.VirtualLayout(ONE.shape, "f8")
        layout[:] = h5py.VirtualSource("other", "r", ONE.shape)
        file.create_virtual_dataset("r", layout)
    for name in ("link", "external", "virtual"):
        with pytest.raises(InputError, match="not followed"):
            read(name)
    with h5py.File("cycle", "w") as file:
        file["group/r"] = ONE
        file["group/again"] = file["/"]
        file["group/soft"] = h5py.SoftLink("/group")
    assert read("cycle").steps == 49


def npy_header(shape):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    return header.getvalue()


def write(content):
    with open("data", "wb") as file:
        file.write(content)


def zip_bomb(name):
    with zipfile.ZipFile("data", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("[Content_Types].xml", "")
        archive.writestr(name, npy_header((9 * 2**20,)) + bytes(72 * 2**20))


def matlab_bomb():
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8) + bytes(1000))
    write(b"MATLAB 5.0".ljust(124) + b"\0\1IM" + struct.pack("<II", 15, len(packed)) + packed)


def matlab_shape():
    with open(save("mat", {"r": ONE}), "rb") as file:
        write(file.read().replace(struct.pack("<ii", 50, 2), struct.pack("<ii", 2**31 - 1, 2**20)))


def unwritten(rows, chunks):
    with h5py.File("data", "w") as file:
        dataset = file.create_dataset("r", (rows, 2), "f8", chunks=chunks)
        if chunks:
            dataset[:50] = ONE


def far_cell():
    import openpyxl

    book = openpyxl.Workbook()
    book.active["XFD1"] = book.active["A1048576"] = 1
    book.save("data")


def endless_lists():
    nested = [torch.tensor(ONE)]
    nested.append(nested)
    torch.save(nested, "data")


HUGE = {
    "npy": lambda: write(npy_header((10**12, 2)) + bytes(64)),
    "npz": lambda: zip_bomb("r.npy"),
    "xlsx": lambda: zip_bomb("xl/sharedStrings.xml"),
    "xlsx-cell": far_cell,
    "mat": matlab_bomb,
    "mat-shape": matlab_shape,
    "hdf5": lambda: unwritten(10**11, (50, 2)),
    "hdf5-contiguous": lambda: unwritten(10**11, None),
    "hdf5-partial": lambda: unwritten(500, (50, 2)),
    "parquet": lambda: pd.DataFrame({"x": np.zeros(10**7, np.int8)}).to_parquet("data"),
    "pt": lambda: torch.save(torch.zeros(1, 2).expand(10**12, 2), "data"),
    "pt-cycle": endless_lists,
    "dimensions": lambda: save(
        "npy", {"r": np.random.default_rng(0).integers(99, size=(1100, 1050), dtype=np.int8)}
    ),
}


@pytest.mark.parametrize("kind", HUGE)
def test_what_is_too_large_is_refused_before_memory_is_taken(kind):
    HUGE[kind]()
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"limit|declares|damaged"):
            read("data")
        assert tracemalloc.get_traced_memory()[1] < 40 * 2**20
    finally:
        tracemalloc.stop()


def test_what_is_not_a_data_file():
    write(b"\x93NUMPY\x09\x00" + bytes(100))
    for source, message in [
        ("data", "newer"),
        ("missing.csv", "no such file"),
        (".", "folder"),
        (ONE, "torchep.estimate"),
        ([], "nothing to read"),
    ]:
        with pytest.raises(InputError, match=message):
            read(source)
