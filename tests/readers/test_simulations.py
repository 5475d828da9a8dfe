"""One simulation reads alike in every style of position, in every format, and in many files."""

import gzip
import struct
from pathlib import Path

import gsd.hoomd
import numpy as np
import pytest

import torchep
from tests.readers.examples import written
from torchep import InputError, read

pytestmark = pytest.mark.usefixtures("in_scratch")

DT, SIDE = 0.002, 4.0
# The box is twice as long as it is wide, and its corner is not the origin.
BOX, LOW = np.array([2 * SIDE, SIDE, 1]), np.array([-SIDE, -SIDE / 2, -0.5])
SQUARE = torchep.OddParticles(particles=16, epsilon=4).simulate(300, DT, seed=0)[0].numpy()
SQUARE = np.unwrap(SQUARE.astype(float), period=SIDE, axis=0)
PLANE = np.concatenate([SQUARE, SQUARE + np.array([SIDE, 0])], 1)
X = np.concatenate([PLANE, np.zeros((*PLANE.shape[:2], 1))], -1) + np.array([0, 3 * SIDE, 0])
IMAGES = np.floor((X - LOW) / BOX)
WRAPPED = X - IMAGES * BOX
STYLES = {
    "x y z": WRAPPED,
    "xu yu zu": X,
    "xs ys zs": (WRAPPED - LOW) / BOX,
    "xsu ysu zsu": (X - LOW) / BOX,
    "x y z ix iy iz": np.concatenate([WRAPPED, IMAGES], -1),
    "xu y z": np.where([True, False, False], X, WRAPPED),
}
UPRIGHT = "pp pp pp\n" + "".join(f"{a} {b}\n" for a, b in zip(LOW, LOW + BOX, strict=True))
GENERAL = "abc origin pp pp pp\n8 0 0 -4\n0 4 0 -2\n0 0 1 -0.5\n"


def lines(labels, values):
    return "".join(
        f"{a} {' '.join(f'{v:.9g}' for v in b)}\n" for a, b in zip(labels, values, strict=True)
    )


def dump(style="x y z", frames=range(300), box=UPRIGHT, values=None, atoms=range(32)):
    values, text = STYLES[style] if values is None else values, ""
    for frame in frames:
        ids = np.roll(atoms, frame)
        text += f"ITEM: TIMESTEP\n{10 * frame}\nITEM: NUMBER OF ATOMS\n{len(ids)}\n"
        text += f"ITEM: BOX BOUNDS {box}ITEM: ATOMS id {style}\n" + lines(
            ids + 1, values[frame, ids]
        )
    return text


def xyz(frames=range(300), comment='Lattice="8 0 0 0 4 0 0 0 1" Step={}', name="CA"):
    return "".join(
        f"32\n{comment.format(10 * f)}\n" + lines([name] * 32, WRAPPED[f]) for f in frames
    )


def write_gsd(frames=range(300), name="data"):
    with gsd.hoomd.open(name, "w") as file:
        for number in frames:
            frame = gsd.hoomd.Frame()
            frame.configuration.step, frame.configuration.box = 10 * number, [8, 4, 0, 0, 0, 0]
            frame.particles.N, frame.particles.types = 32, ["big", "small"]
            frame.particles.typeid = np.arange(32) // 16
            frame.particles.position, frame.particles.image = WRAPPED[number], IMAGES[number]
            file.append(frame)
    return name


def particles(source, **options):
    return read(source, layout="particles", dt=DT, **options)


def assert_is_simulation(data, *stretches):
    assert data.box == (8, 4)
    for found, frames in zip(data.tensors(), stretches, strict=True):
        errors = found.numpy().reshape(-1, 32, 2) - X[frames, :, :2]
        np.testing.assert_allclose((errors + 1) % BOX[:2], 1, atol=1e-5)


def test_every_style_and_format_gives_one_rate():
    files = [written(dump(style), style) for style in STYLES]
    files += [written(dump(box=GENERAL), "general"), written(xyz(), "xyz"), write_gsd()]
    settings = {"fit": "closed_form", "progress": False}
    true = torchep.estimate(X[..., :2], DT, layout="particles", period=(8, 4), **settings)
    assert true.entropy_production.value > 0
    for file in files:
        assert_is_simulation(data := particles(file), range(300))
        rate = torchep.estimate(data, **settings).entropy_production.value
        assert rate == pytest.approx(true.entropy_production.value, rel=1e-3), file


WRITERS = {
    "dump": lambda frames, name: written(dump(frames=frames), name),
    "xyz": lambda frames, name: written(xyz(frames), name),
    "gsd": write_gsd,
}


@pytest.mark.parametrize("kind", WRITERS)
def test_a_clock_that_starts_again_begins_a_recording(kind):
    for first in (range(10), range(20)):
        data = particles(WRITERS[kind]([*first, *range(20)], "data"))
        assert_is_simulation(data, first, range(20))


@pytest.mark.parametrize("kind", WRITERS)
def test_one_file_for_each_step(kind):
    Path("other").mkdir()
    files = [WRITERS[kind]([f], f"step.{10 * f}") for f in range(13) if f != 4]
    files += [WRITERS[kind]([f], f"other/step.{10 * f}") for f in range(3)]
    data = particles(sorted(files, reverse=True))
    assert_is_simulation(data, range(4), range(5, 13), range(3))
    assert particles(files[:3]).steps == 2


def test_one_file_for_each_step_and_processor():
    files = [
        written(dump(frames=[frame], atoms=range(half, 32, 2)), f"dump.{half}.{frame}")
        for half in (0, 1)
        for frame in range(9)
    ]
    assert_is_simulation(particles(files), range(9))


def test_one_file_for_each_processor_is_one_recording_and_two_runs_are_two():
    def share(cut, frame):
        return np.split(np.roll(range(32), frame), [10 + frame])[cut]

    texts = ["".join(dump(frames=[f], atoms=share(cut, f)) for f in range(9)) for cut in (0, 1)]
    assert_is_simulation(particles([*map(written, texts, "ab")]), range(9))
    runs = [written(dump(frames=range(9)), name) for name in "ab"]
    assert_is_simulation(particles(runs), range(9), range(9))


@pytest.mark.parametrize(("old", "new", "kept"), [(0, 3, range(1, 20)), (190, 185, range(19))])
def test_a_snapshot_off_the_grid_is_dropped(old, new, kept):
    text = dump(frames=range(20)).replace(f"TIMESTEP\n{old}\n", f"TIMESTEP\n{new}\n")
    assert_is_simulation(data := particles(written(text)), kept)
    assert "1 snapshot off the grid" in " ".join(data.source["dropped"])


def test_a_long_gap_between_snapshots_takes_no_memory():
    later = dump(frames=range(10, 20)).replace("TIMESTEP\n", "TIMESTEP\n1000000000")
    assert_is_simulation(
        data := particles(written(dump(frames=range(9)) + later)), range(9), range(10, 20)
    )
    assert (data.tracks, len(data.frames), data.first_frame.tolist()) == (1, 19, [0, 10**11 + 10])


def test_image_flags_that_hoomd_wrote_only_once_unwrap_nothing():
    with gsd.hoomd.open("data", "w") as file:
        for number in range(9):
            frame = gsd.hoomd.Frame()
            frame.configuration.box, frame.particles.N = [8 + number / 99, 4, 0, 0, 0, 0], 32
            frame.particles.position, frame.particles.image = WRAPPED[number], IMAGES[0]
            file.append(frame)
    with pytest.raises(InputError, match=r"image flags .* in every snapshot"):
        read("data")


@pytest.mark.parametrize(("name", "width"), [("C", 2), ("1", 2), ("", 3)])
def test_an_xyz_file_may_leave_out_the_names_or_z(name, width):
    frames = [*range(9), *range(10, 20)]
    text = "".join(f"32\nt= {f / 2}\n" + lines([name] * 32, X[f, :, :width]) for f in frames)
    data = read(written("\n" + text), layout="particles")
    assert (data.dt, data.lengths.tolist()) == (0.5, [9, 10])
    np.testing.assert_allclose(data.frames, X[frames, :, :2].reshape(19, -1), atol=1e-5)


@pytest.mark.parametrize("style", ["x y z", "xs ys zs"])
def test_an_atom_that_starts_at_the_origin_is_not_lost(style):
    values = STYLES[style].copy()
    values[0, 0, :2] = 0
    assert read(written(dump(style, range(100), values=values))).steps == 32 * 99


def test_a_tilted_box_is_unwrapped_by_its_flags_and_holds_no_particles():
    edges = np.array([[8, 0, 0], [1.5, 4, 0], [0, 0, 1]])
    box, true = (
        "xy xz yz pp pp pp\n-4 5.5 1.5\n-2 2 0\n-0.5 0.5 0\n",
        LOW + STYLES["xsu ysu zsu"] @ edges,
    )
    shares = np.concatenate([STYLES["xs ys zs"], IMAGES], -1)
    wrapped = np.concatenate([true - IMAGES @ edges, IMAGES], -1)
    for style, values in {"xs ys zs ix iy iz": shares, "x y z ix iy iz": wrapped}.items():
        data = read(written(dump(style, range(30), box, values)))
        np.testing.assert_allclose(data.tensors(), true[:30, :, :2].swapaxes(0, 1), atol=1e-6)
    for text in (
        dump("xu yu zu", range(9), box),
        dump(frames=[0, 1]) + dump(frames=[2], box=UPRIGHT.replace("4.0\n", "5\n")),
    ):
        with pytest.raises(InputError, match="tilted or changes"):
            particles(written(text))


@pytest.mark.parametrize(
    ("title", "box"),
    [
        ("pp fs mm", (8, None)),
        ("sm pp ff", (None, 4)),
        ("", (None, None)),
        ("xy xz yz pp ff pp", (8, None)),
        ("pp ff pp xy xz yz", (8, None)),
        ("xy xz yz", (None, None)),
    ],
)
def test_boundary_flags_say_which_axes_are_periodic(title, box):
    bounds = UPRIGHT.partition("\n")[2].replace("\n", " 0\n" if "xy" in title else "\n")
    assert particles(written(dump("xu yu zu", range(9), f"{title}\n{bounds}"))).box == box


@pytest.mark.parametrize(
    "flags", ["pq pp pp", "pf pp pp", "p p p", "PP PP PP", "pp pp", "pp pp pp pp", "xy xz yz pp"]
)
def test_garbled_boundary_flags_are_refused_in_any_snapshot(flags):
    good, bad = dump(frames=range(5)), dump(frames=[5], box=UPRIGHT.replace("pp pp pp", flags))
    for text in (bad, good + bad):
        with pytest.raises(InputError, match=f"BOUNDS {flags}'.* three boundary flags"):
            particles(written(text))


def test_what_an_xyz_comment_states_is_used():
    comment = 'Properties=species:S:1:pos:R:3 Lattice="8 0 0 0 4 0 0 0 1" pbc="T F F" Time={}'
    data = read(written(gzip.compress(xyz(range(20), comment, "NA").encode())), layout="particles")
    assert (data.box, data.dt, data.steps) == ((8, None), 10, 19)
    plain = particles(written(xyz(range(20), "", "1")))
    assert (plain.box, plain.steps) == ((None, None), 19)
    assert "give --period" in plain.source["preparation"][0]


def test_a_table_below_the_number_of_its_rows_is_no_xyz_file():
    for header, width in (("t x y z", 3), ("t x y", 2)):
        text = f"50\n{header}\n" + lines(0.5 * np.arange(-5, 45), PLANE[:50, :width, 0])
        assert read(written(text)).source["format"] == "text"


def test_the_types_of_a_gsd_file_are_species():
    assert particles(write_gsd(range(9)), species="type").species == ("big",) * 16 + ("small",) * 16


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (xyz(range(3))[:-200], "does not count the atoms"),
        (xyz(range(3)).replace("32", "999999999999", 1), "does not count the atoms"),
        (xyz(range(3)).rstrip().rpartition(" ")[0], "too short"),
        (xyz(range(3), "Properties=pos:R:3:more:R:99999999999"), "columns, and the limit"),
    ],
    ids=range(4),
)
def test_a_damaged_or_oversized_xyz_file_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        particles(written(text))


def test_the_limits_hold_for_snapshots(monkeypatch):
    with gsd.fl.open("huge", "w", application="a", schema="hoomd", schema_version=[1, 4]) as file:
        file.write_chunk("particles/N", np.array([2**31], np.uint32))
        file.end_frame()
    with pytest.raises(InputError, match="times its size"):
        particles("huge")
    files = [write(range(20), kind) for kind, write in WRITERS.items()]
    for limit, value in {"MAX_ARRAYS": 10, "MAX_LOADED_BYTES": 1000}.items():
        with monkeypatch.context() as patch:
            patch.setattr(torchep.limits, limit, value)
            for file in files:
                with pytest.raises(InputError, match="the limit is"):
                    particles(file)


def test_a_damaged_gsd_file_is_refused_or_read():
    content, refused = Path(write_gsd(range(5))).read_bytes(), 0
    spoilt = [
        content[:at] + struct.pack("<I", 2**31) + content[at + 4 :] for at in range(8, 500, 4)
    ]
    for raw in [*spoilt, *(content[:length] for length in range(20, len(content), 999))]:
        try:
            assert particles(written(raw, "spoilt")).steps <= 4
        except InputError:
            refused += 1
    assert refused > 20
