"""Movies as microscopes write them: in several files, stopped early, with gaps and with masks."""

import builtins
import json
import struct
from pathlib import Path

import numpy as np
import pytest
import tifffile

import torchep
from tests.readers.examples import advice, read_with
from torchep import InputError, read
from torchep.readers.formats import tiff_pages

pytestmark = pytest.mark.usefixtures("in_scratch")
# (position, time, channel, row, column)
PIXELS = np.random.default_rng(0).integers(0, 4000, (2, 30, 2, 6, 7)).astype("<u2")
GREY = PIXELS[0, :, 0]


def stretches(data):
    return [x.numpy().reshape(-1, *data.shape).tolist() for x in data.tensors()]


def micromanager(name, images, frames=30, late=0):
    """Write the (position, frame, channel) ``images`` in Micro-Manager's layout."""
    summary = {"MicroManagerVersion": "2.0.0", "Prefix": "a", "Frames": frames, "Interval_ms": 50}
    summary = json.dumps(summary | {"ChNames": ["actin", "rho"]}).encode()
    body, index, start = b"", b"", 40 + len(summary)
    for i, (position, frame, channel) in enumerate(images):
        at, pixels = start + len(body), PIXELS[position, frame, channel].tobytes()
        text = json.dumps({"ElapsedTime-ms": 100.0 * frame + late * (frame > 9)}).encode() + b"\0"
        tags = [(256, 4, 1, 7), (257, 4, 1, 6), (258, 3, 1, 16), (259, 3, 1, 1), (262, 3, 1, 1)]
        tags += [(273, 4, 1, at + 126), (277, 3, 1, 1), (278, 4, 1, 6), (279, 4, 1, len(pixels))]
        tags += [(51123, 2, len(text), at + 126 + len(pixels))]
        following = (at + 126 + len(pixels) + len(text)) * (i + 1 < len(images))
        body += struct.pack("<H", 10) + b"".join(struct.pack("<HHII", *tag) for tag in tags)
        body += struct.pack("<I", following) + pixels + text
        index += struct.pack("<5I", channel, 0, frame, position, at)
    head = (start, 54773648, start + len(body), 483765892, 0, 99384722, 0, 2355492, len(summary))
    index = struct.pack("<II", 3453623, len(images)) + index
    Path(name).write_bytes(b"II*\0" + struct.pack("<9I", *head) + summary + body + index)
    return name


def images(positions=(0,), frames=range(30)):
    return [(p, f, c) for f in frames for p in positions for c in (0, 1)]


def ome(times, name="m.ome.tif"):
    values = np.resize(GREY, (len(times), 6, 7))
    tifffile.imwrite(name, values, metadata={"axes": "TYX", "Plane": {"DeltaT": [*times]}})
    return name


def frame_files(numbers, pattern="frame_{}.tif", **options):
    for number in numbers:
        tifffile.imwrite(pattern.format(number), GREY[number], **options)
    return sorted(map(pattern.format, numbers))


def test_a_split_stack_is_read_once_even_if_the_split_is_within_a_frame():
    files = [
        micromanager("a_MMStack_1.tif", images()[31:]),
        micromanager("a_MMStack.tif", images()[:31]),
    ]
    data = read(files)
    assert (stretches(data), data.dt, data.names) == ([PIXELS[0].tolist()], 0.1, ("actin", "rho"))


def test_no_file_is_opened_that_was_not_named(monkeypatch):
    micromanager("a_MMStack.tif", images()[:30])
    named = [micromanager("a_MMStack_1.tif", images()[30:]), *frame_files(range(9))[:4]]
    opened, real = set(), builtins.open
    read(named[0])  # Modules are imported before files are watched.
    monkeypatch.setattr(
        builtins, "open", lambda f, *a, **k: opened.add(Path(f).name) or real(f, *a, **k)
    )
    assert stretches(read(named[0])) == [PIXELS[0, 15:].tolist()]
    assert read(named[1:]).steps == 3
    assert opened == set(named)


def test_a_stopped_stack_keeps_its_whole_frames():
    data = read(micromanager("a_MMStack.tif", images()[:41], frames=500))
    assert stretches(data) == [PIXELS[0, :20].tolist()]
    assert "Dropped 1 frame" in data.source["dropped"][0]


def test_each_position_is_a_track():
    apart = [micromanager(f"a_MMStack_Pos{p}.tif", images([p])) for p in (0, 1)]
    for source in (apart, micromanager("a_MMStack.tif", images([0, 1]))):
        assert stretches(read(source)) == PIXELS.tolist()
    assert stretches(read("a_MMStack.tif", array=2)) == PIXELS[1:].tolist()


def test_a_stack_breaks_at_a_missing_or_late_frame():
    data = read(
        micromanager("a_MMStack.tif", images(frames=[*range(20), *range(21, 30)]), late=700)
    )
    assert (data.lengths.tolist(), data.dt) == ([10, 10, 9], 0.1)


TAGGED = {"extratags": [(51123, "s", 0, '{"Camera": "Micro-Manager"}', True)]}


@pytest.mark.parametrize(
    "options", [{}, {"ome": True}, {"imagej": True}, {"compression": "zlib"}, TAGGED]
)
@pytest.mark.parametrize("in_memory", [0, 2**28])
def test_one_file_for_each_frame(options, in_memory, monkeypatch):
    monkeypatch.setattr(tiff_pages, "_UNPACKED_BYTES", in_memory)
    data = read(frame_files([*range(8), *range(9, 13)], "run2_t{}_c1.tif", **options))
    assert stretches(data) == [GREY[:8, None].tolist(), GREY[9:13, None].tolist()]


def test_frames_whose_names_give_no_order_in_time_are_refused():
    both = frame_files(range(5), "t{}_c1.tif") + frame_files(range(5), "t{}_c2.tif")
    for files in (both, frame_files(range(5), "cell_z{}.tif")):
        with pytest.raises(InputError, match="frame number alone"):
            read(files)


def test_the_limits_hold_for_movies_in_several_files(monkeypatch):
    for number in range(70):
        tifffile.imwrite(f"{number}.tif", np.zeros((1024, 1024), np.uint8), compression="zlib")
    with pytest.raises(InputError, match="times its size"):
        read([f"{number}.tif" for number in range(70)])
    monkeypatch.setattr(torchep.limits, "MAX_ARRAYS", 10)
    with pytest.raises(InputError, match="the limit is"):
        read(micromanager("a_MMStack.tif", images()))


@pytest.mark.parametrize("options", [{"imagej": True}, {"ome": True}])
def test_the_advice_on_frames_that_are_called_channels_works(options):
    tifffile.imwrite("m.tif", GREY, **options)
    with pytest.raises(InputError, match="30 channels are frames") as refusal:
        read("m.tif")
    assert stretches(read_with("m.tif", advice(refusal.value)[0])) == [GREY[:, None].tolist()]


@pytest.mark.parametrize("options", [{}, {"time_column": "none", "dt": 0.1}])
def test_a_dropped_frame_is_a_gap_among_inexact_times(options):
    times = 0.1 * np.delete(np.arange(201), 80) + np.random.default_rng(0).uniform(0, 0.02, 200)
    data = read(ome(times), **options)
    assert (data.lengths.tolist(), data.dt) == ([80, 120], pytest.approx(0.1, rel=3e-3))


@pytest.mark.parametrize("slow", [0.06, 0.1, 0.5])
def test_a_frame_rate_that_changes_is_refused_and_each_part_can_be_read(slow):
    name = ome(np.append(0, np.repeat([0.05, slow], 100).cumsum()))
    with pytest.raises(InputError, match=r"uneven.*--time_range"):
        read(name)
    for span, dt in (((0, 5), 0.05), ((5, 100), slow)):
        data = read(name, time_range=span)
        assert (data.steps, data.dt) == (100, pytest.approx(dt))


@pytest.mark.parametrize(
    ("unit", "dt"), [("hour", 1800), ("hrs", 1800), ("day", 43_200), ("minute", 30), ("usec", 5e-7)]
)
def test_every_unit_of_time_is_converted(unit, dt):
    metadata = {"axes": "TYX", "finterval": 0.5, "tunit": unit}
    tifffile.imwrite("m.tif", GREY, imagej=True, metadata=metadata)
    assert read("m.tif").dt == dt


def test_masked_pixels_are_held_constant_and_an_empty_frame_is_a_gap():
    values = GREY.astype(np.float32)
    values[:, :2, :3] = values[12] = values[5, 4, 4] = np.nan
    tifffile.imwrite("m.tif", values, imagej=True, metadata={"axes": "TYX"})
    data = read("m.tif")
    found, true = np.concatenate(stretches(data))[:, 0], np.delete(values, 12, 0)
    masked = np.isnan(true).any(0)
    assert (data.lengths.tolist(), np.ptp(found[:, masked])) == ([12, 17], 0)
    np.testing.assert_array_equal(found[:, ~masked], true[:, ~masked])
    assert "7 masked pixels" in data.source["dropped"][0]


@pytest.mark.parametrize("brief", [0.02, 0.13])
def test_a_brief_change_of_frame_rate_is_refused(brief):
    with pytest.raises(InputError, match="uneven"):
        read(ome(np.repeat([0.1, brief, 0.1], [90, 25, 90]).cumsum()))


def test_a_clock_that_starts_again_is_a_gap():
    data = read(ome(np.tile(0.1 * np.arange(50), 2)))
    assert (data.lengths.tolist(), data.dt) == ([50, 50], 0.1)


def test_files_may_be_named_by_stamps_that_jitter():
    frames = [*range(8), *range(9, 20)]
    names = [f"at_{1000 + 100 * f + f % 3}ms.tif" for f in frames]
    for name, frame in zip(names, frames, strict=True):
        tifffile.imwrite(name, GREY[frame])
    assert stretches(read(names)) == [GREY[:8, None].tolist(), GREY[9:20, None].tolist()]


def test_a_black_frame_is_a_gap_unless_other_frames_have_black_pixels():
    for values, lengths in ((GREY + 100, [12, 12]), (GREY // 3000, [30])):
        values[12] = values[25:] = 0
        tifffile.imwrite("m.tif", values)
        assert read("m.tif").lengths.tolist() == lengths


def described(change):
    """An OME-TIFF of 30 frames whose metadata has been changed."""
    name = ome(0.1 * np.arange(30))
    tifffile.tiffcomment(name, change(tifffile.tiffcomment(name)))
    return name


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("<OME ", '<!DOCTYPE OME [<!ENTITY a "30">]><OME ', "document type"),
        ("</OME>", "<a>" * 99 + "</a>" * 99 + "</OME>", "levels of nesting"),
        ('PlaneCount="30"', 'PlaneCount="2000000"', "the limit is"),
        ('SizeT="30"', 'SizeT="2000000"', "the limit is"),
    ],
    ids=range(4),
)
def test_the_limits_hold_for_ome_metadata(old, new, message):
    with pytest.raises(InputError, match=message):
        read(described(lambda xml: xml.replace(old, new, 1)))


def test_the_layout_that_the_nd2_package_exports_is_read():
    xml = '<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:1">'
    for position in (0, 1):
        xml += f'<Image ID="Image:{position}"><Pixels DimensionOrder="XYCZT" Type="uint16" '
        xml += 'SizeX="7" SizeY="6" SizeZ="1" SizeC="2" SizeT="30">'
        xml += (
            '<Channel Name="actin" SamplesPerPixel="1"/><Channel Name="rho" SamplesPerPixel="1"/>'
        )
        for page, (_, t, c) in enumerate(images(), 60 * position):
            xml += f'<TiffData IFD="{page}" FirstZ="0" FirstT="{t}" FirstC="{c}" PlaneCount="1">'
            xml += '<UUID FileName="m.ome.tif">urn:uuid:1</UUID></TiffData>'
            xml += f'<Plane TheZ="0" TheT="{t}" TheC="{c}" DeltaT="{50 * t + 9}" DeltaTUnit="ms"/>'
        xml += "</Pixels></Image>"
    settings = {"metadata": {"axes": "TCYX"}, "description": xml + "</OME>"}
    with tifffile.TiffWriter("m.ome.tif", bigtiff=True, ome=False) as file:
        for movie in PIXELS:
            file.write(movie, photometric="minisblack", **settings)
    data = read("m.ome.tif")
    assert (stretches(data), data.dt, data.names) == (PIXELS.tolist(), 0.05, ("actin", "rho"))
