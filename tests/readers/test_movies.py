"""Movies from TIFF stacks and from arrays. Every file is written here, with known pixels."""

import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import torchep
from torchep import InputError
from torchep.readers.formats import tiff_pages

pytestmark = pytest.mark.usefixtures("in_scratch")
PIXELS = np.random.default_rng(0).integers(0, 4000, (12, 2, 6, 7)).astype(np.uint16)
GREY = PIXELS[:, 0]


def pixels(data):
    return np.concatenate(data.tensors()).reshape(-1, *data.shape)


def imagej(values=PIXELS, axes="TCYX", name="m.tif", **metadata):
    tifffile.imwrite(name, values, imagej=True, metadata={"axes": axes, **metadata})
    return name


@pytest.mark.parametrize(
    ("metadata", "dt"),
    [
        ({"finterval": 6.5}, 6.5),
        ({"finterval": 20, "tunit": "ms"}, 0.02),
        ({"finterval": 2, "tunit": "min"}, 120),
        ({"fps": 7}, None),
    ],
)
def test_an_imagej_stack_is_a_grid_with_its_frame_interval(metadata, dt):
    data = torchep.read(imagej(**metadata))
    assert (data.layout, data.dt, data.tracks) == ("grid", dt, 1)
    assert data.source["units"] == ({"time": "s"} if dt else {})
    np.testing.assert_array_equal(pixels(data), PIXELS)


def test_a_dt_that_contradicts_the_file_is_refused_unless_its_time_is_ignored():
    name = imagej(finterval=0.5)
    with pytest.raises(InputError, match="contradicts the file"):
        torchep.read(name, dt=2)
    assert torchep.read(name, dt=2, time_column="none").dt == 2


def test_ome_gives_times_channel_names_and_a_track_for_each_position():
    metadata = {"axes": "CTYX", "TimeIncrement": 50, "TimeIncrementUnit": "ms"}
    with tifffile.TiffWriter("m.ome.tif") as file:
        for shift in (0, 1):
            channels = {"Channel": {"Name": ["actin", "rho"]}}
            file.write(PIXELS.swapaxes(0, 1) + shift, metadata=metadata | channels)
    data = torchep.read("m.ome.tif")
    assert (data.names, data.dt, data.tracks) == (("actin", "rho"), 0.05, 2)
    np.testing.assert_array_equal(pixels(data), np.concatenate([PIXELS, PIXELS + 1]))
    part = torchep.read("m.ome.tif", array="2", columns=["rho"], time_range=(0.1, 0.3))
    np.testing.assert_array_equal(pixels(part), PIXELS[2:7, 1:] + 1)


def test_the_times_of_ome_planes_are_used_with_their_gaps():
    times = 0.25 * np.arange(12)
    tifffile.imwrite("a.ome.tif", GREY, metadata={"axes": "TYX", "Plane": {"DeltaT": [*times]}})
    assert torchep.read("a.ome.tif").dt == 0.25
    times[6:] += 3
    tifffile.imwrite("b.ome.tif", GREY, metadata={"axes": "TYX", "Plane": {"DeltaT": [*times]}})
    data = torchep.read("b.ome.tif")
    assert (data.dt, data.lengths.tolist()) == (0.25, [6, 6])


@pytest.mark.parametrize(
    "options",
    [{}, {"metadata": None}, {"byteorder": ">"}, {"bigtiff": True}, {"compression": "zlib"}],
)
def test_plain_stacks(options):
    tifffile.imwrite("m.tif", GREY, **options)
    np.testing.assert_array_equal(pixels(torchep.read("m.tif")), GREY[:, None])


def test_colours_are_channels_and_appended_pages_are_frames():
    colours = np.moveaxis(PIXELS[:, [0, 1, 0]], 1, -1)
    for frame in colours:
        tifffile.imwrite("rgb.tif", frame, photometric="rgb", append=True)
        tifffile.imwrite("grey.tif", frame[..., 0], append=True)
    np.testing.assert_array_equal(pixels(torchep.read("rgb.tif")), PIXELS[:, [0, 1, 0]])
    np.testing.assert_array_equal(pixels(torchep.read("grey.tif")), GREY[:, None])


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_a_large_stack_stays_in_its_file(compression, monkeypatch):
    monkeypatch.setattr(tiff_pages, "_UNPACKED_BYTES", 0)
    monkeypatch.setattr("torchep.data.conversion.CHUNK_VALUES", 2**15)
    values = np.random.default_rng(1).integers(0, 8, (64, 2, 128, 128)).astype(np.float32)
    tifffile.imwrite("m.tif", values, compression=compression, metadata={"axes": "TCYX"})
    tracemalloc.start()
    data = torchep.read("m.tif")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < values.nbytes / 3
    np.testing.assert_array_equal(data.frames[30:33], values[30:33].reshape(3, -1))


def test_a_z_stack_is_refused_with_the_axes_that_would_read_it():
    with pytest.raises(InputError, match=r"z-stack.*--axes time space space"):
        torchep.read(imagej(GREY, "ZYX"))
    data = torchep.read("m.tif", axes="time space space")
    np.testing.assert_array_equal(pixels(data), GREY[:, None])
    with pytest.raises(InputError, match=r"z-stack.*choose a plane"):
        torchep.read(imagej(PIXELS, "TZYX"))


@pytest.mark.parametrize(
    ("values", "axes"), [(GREY[0], "YX"), (PIXELS[0], "CYX"), (GREY[:2], "TYX")]
)
def test_too_few_frames(values, axes):
    with pytest.raises(InputError, match="Too few frames"):
        torchep.read(imagej(values, axes))


@pytest.mark.parametrize(
    "options",
    [
        {"imagej": True, "metadata": {"axes": "TYX"}},
        {"ome": True, "metadata": {"axes": "TYX"}},
        {"compression": "zlib"},
        {"metadata": None},
    ],
)
def test_a_truncated_stack_is_refused_or_read_whole(options, tmp_path):
    tifffile.imwrite("whole.tif", GREY, **options)
    content, refused = (tmp_path / "whole.tif").read_bytes(), 0
    for index, length in enumerate(np.linspace(6, len(content) - 1, 20).astype(int)):
        (tmp_path / f"{index}.tif").write_bytes(content[:length])
        try:
            found = pixels(torchep.read(f"{index}.tif"))
        except InputError as error:
            refused += "damaged or truncated" in str(error)
        else:
            np.testing.assert_array_equal(found, GREY[:, None])
    assert refused >= 5


def test_oversized_stacks_are_refused_before_they_are_unpacked():
    tifffile.imwrite(
        "wide.tif",
        np.zeros((3, 3000, 3000), np.uint8),
        compression="zlib",
        photometric="minisblack",
    )
    with pytest.raises(InputError, match=r"values in a frame.*bin its pixels"):
        torchep.read("wide.tif")
    tifffile.imwrite("long.tif", np.zeros((70, 1024, 1024), np.uint8), compression="zlib")
    with pytest.raises(InputError, match="times its size"):
        torchep.read("long.tif")


def test_a_missing_extra_is_named(monkeypatch):
    name = imagej()
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(InputError, match=r"pip install 'torchep\[tiff\]'"):
        torchep.read(name)


def test_movies_of_one_size_are_tracks_and_options_for_tables_are_refused():
    names = [imagej(name="a.tif"), imagej(name="b.tif"), imagej(PIXELS[..., :5], name="c.tif")]
    assert torchep.read(names[:2]).tracks == 2
    with pytest.raises(InputError, match="not movies of one size"):
        torchep.read(names)
    with pytest.raises(InputError, match="--remove_drift does not apply"):
        torchep.read("a.tif", remove_drift=True)


def test_arrays_in_files_are_movies_when_asked():
    np.save("m.npy", PIXELS)
    with h5py.File("m.h5", "w") as file:
        file["movie"], file["dt"], file["notes"] = PIXELS, 0.1, np.arange(50.0)
    scipy.io.savemat("m.mat", {"movie": PIXELS.transpose(2, 3, 1, 0), "dt": 0.1})
    for data in (
        torchep.read("m.npy", layout="grid", dt=0.1),
        torchep.read("m.h5", layout="grid"),
        torchep.read("m.mat", axes="space space channel time"),
    ):
        assert data.dt == 0.1
        np.testing.assert_array_equal(pixels(data), PIXELS)
    with pytest.raises(InputError, match="--layout grid"):
        torchep.read("m.npy")


@pytest.mark.parametrize(
    ("shape", "tracks", "frame"),
    [
        ((50, 9), 1, (1, 9)),
        ((50, 8, 9), 1, (1, 8, 9)),
        ((20, 32, 32), 1, (1, 32, 32)),
        ((50, 2, 16), 1, (2, 16)),
        ((5, 50, 2, 16), 5, (2, 16)),
        ((3, 50, 1, 8, 9), 3, (1, 8, 9)),
        ((32, 32, 20), None, None),
        ((8, 9, 50), None, None),
        ((50, 8, 9, 3), None, None),
    ],
)
def test_only_an_evident_order_of_axes_is_assumed(shape, tracks, frame):
    if frame is None:
        with pytest.raises(InputError, match="--axes"):
            torchep.read(np.zeros(shape), layout="grid")
    else:
        data = torchep.read(np.zeros(shape), layout="grid")
        assert (data.tracks, data.shape) == (tracks, frame)
