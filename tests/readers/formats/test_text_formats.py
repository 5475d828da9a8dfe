"""The text that simulations and trackers write, plain and compressed."""

import gzip
import math
import tracemalloc

import numpy as np
import pytest

from tests.readers.examples import DT, assert_holds, long_table, trapped, written
from torchep import InputError, read

pytestmark = pytest.mark.usefixtures("in_scratch")

X = trapped(3, 80)
ONE = X[:1]


def rows(step, separator=" ", x=X[0]):
    return "".join(f"{step * i:g}{separator}{a}{separator}{b}\n" for i, (a, b) in enumerate(x))


def xvg(mark="@", separator=" ", axis="Time (ps)"):
    directives = ['title "Distances"', f'xaxis  label "{axis}"', "TYPE xy", "legend 0.78, 0.8"]
    directives += ['s0 legend "a"', 's1 legend "b"']
    return "# gmx\n" + "".join(f"{mark} {d}\n" for d in directives) + rows(10, separator)


def dump(columns="id type xu yu", box="pp pp pp"):
    text = ""
    for frame in range(80):
        text += f"ITEM: TIMESTEP\n{50 * frame}\nITEM: NUMBER OF ATOMS\n3\nITEM: BOX BOUNDS {box}\n"
        text += f"-9 9\n-8 8\n-1 1\nITEM: ATOMS {columns}\n"
        for atom in np.roll(range(3), frame):
            text += f"{atom + 1} 1 {X[atom, frame, 0]} {X[atom, frame, 1]}\n"
    return text


def ethovision():
    lines = ['"Number of header lines:";"5";', '"Start time";"1/2/2020 10:00:00";', '"";']
    lines += [
        '"Trial time";"Recording time";"X center";"Y center";"Area";',
        '"s";"s";"cm";"cm";"cm²";',
    ]
    lines += [f"{2 + DT * i:.2f};{DT * i:.2f};{a};{b};4.5;" for i, (a, b) in enumerate(X[0])]
    return "\r\n".join([*lines, '6.00;4.00;"-";"-";"-";', ""]).encode("utf-16")


def cellprofiler():
    table = long_table(X).sort_values(["frame", "x"])
    table.insert(0, "ObjectNumber", table.groupby("frame").cumcount() + 1)
    names = ["TrackObjects_Label_50", "ImageNumber", "Location_Center_X", "Location_Center_Y"]
    return table.set_axis(["ObjectNumber", *names], axis=1).to_csv(index=False)


def mtrackj():
    text = "MTrackJ 1.5.1 Data File\nAssembly 1 FF0000\n"
    for cluster, track in enumerate(X):
        text += f"Cluster {cluster + 1} FF0000\nTrack 1 FF0000 true\n"
        text += "".join(f"Point {i} {a} {b} 1.0 {i}.0 1.0\n" for i, (a, b) in enumerate(track, 1))
    return text + "End of MTrackJ Data File\n"


def trackmate_export():
    text = f'<?xml version="1.0"?>\n<Tracks spaceUnits="µm" frameInterval="{DT}" timeUnits="sec">\n'
    for track in X:
        spots = (
            f'<detection t="{i}" x="{a}" y="{b}" z="0.0"/>\n' for i, (a, b) in enumerate(track)
        )
        text += f"<particle>\n{''.join(spots)}</particle>\n"
    return text + "</Tracks>\n"


def trackmate_session(more_links="", visible=(0, 1, 2)):
    text = '<?xml version="1.0" encoding="UTF-8"?>\n<TrackMate version="7">'
    text += '<Model spatialunits="micron" timeunits="sec"><AllSpots>\n'
    for i, (track, frame, x, y) in enumerate(long_table(X).itertuples(index=False)):
        text += f'<Spot ID="{i}" name="{track}" FRAME="{frame}" POSITION_T="{DT * frame:.2f}" '
        text += f'POSITION_X="{x}" POSITION_Y="{y}" POSITION_Z="0.0"/>\n'
    text += "</AllSpots><AllTracks>"
    for track in range(3):
        ids = range(80 * track, 80 * track + 79)
        links = "".join(f'<Edge SPOT_SOURCE_ID="{i + 1}" SPOT_TARGET_ID="{i}"/>\n' for i in ids)
        text += f'<Track TRACK_ID="{track}">{links}{more_links * (track == 0)}</Track>'
    shown = "".join(f'<TrackID TRACK_ID="{track}"/>' for track in visible)
    return f"{text}</AllTracks><FilteredTracks>{shown}</FilteredTracks></Model></TrackMate>\n"


AVERAGES = "# Time-averaged data for fix 1\n# TimeStep c_p[1] c_p[2]\n"
# The content, its format, its tracks, their coordinates and dt.
FILES = {
    "plumed": ("#! FIELDS time d1 d2\n" + rows(DT), "PLUMED", ONE, ("d1", "d2"), DT),
    "xvg": (xvg(), "GROMACS xvg", ONE, ("a", "b"), 10),
    "xvg with tabs": (xvg(separator="\t") + "&\n", "GROMACS xvg", ONE, ("a", "b"), 10),
    "xvg in comments": (xvg("#"), "GROMACS xvg", ONE, ("a", "b"), 10),
    "prose": ("# mass of bead\n" + rows(DT), "text", ONE, ("x2", "x3"), DT),
    "ave/time": (AVERAGES + rows(100), "LAMMPS table", ONE, ("c_p[1]", "c_p[2]"), None),
    "dump": (dump(), "LAMMPS dump", X, ("xu", "yu"), None),
    "ethovision": (ethovision(), "EthoVision", ONE, ("X center", "Y center"), DT),
    "cellprofiler": (
        cellprofiler(),
        "CellProfiler",
        X,
        ("Location_Center_X", "Location_Center_Y"),
        None,
    ),
    "mtrackj": (mtrackj(), "MTrackJ", X, ("x", "y"), None),
    "export": (trackmate_export(), "TrackMate XML", X, ("x", "y"), DT),
    "session": (trackmate_session(), "TrackMate XML", X, ("POSITION_X", "POSITION_Y"), DT),
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_each_format(name, pack):
    content, format, tracks, names, dt = FILES[name]
    data = read(written(pack(content.encode() if isinstance(content, str) else content)))
    assert_holds(data, tracks)
    assert (data.source["format"], data.names, data.dt) == (format, names, dt)
    if dt:
        with pytest.raises(InputError, match="contradicts"):
            read("data", dt=2 * dt)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", [*FILES, "gzip"])
def test_damage_is_refused_or_harmless(name):
    content = FILES[name][0] if name in FILES else gzip.compress(xvg().encode())
    good = np.frombuffer(content.encode() if isinstance(content, str) else content, np.uint8)
    rng, refused = np.random.default_rng(0), 0
    for case in range(12):
        bad = good[: rng.integers(len(good))] if case < 4 else good.copy()
        if case >= 4:
            bad[rng.integers(200 if case < 8 else len(good), size=3)] = rng.integers(32, 127, 3)
        try:
            assert read(written(bad.tobytes())).steps <= 3 * 79
        except InputError:
            refused += 1
    assert refused


def test_plumed_periods_biases_and_restarts():
    header = "#! FIELDS time phi d metad.bias\n#! SET min_phi -pi\n#! SET max_phi pi\n"
    runs = [header + rows(DT, x=track).replace("\n", " 0.5\n") for track in X[:2]]
    data = read(written("".join(runs)), scale=2)
    assert_holds(data, 2 * X[:2])
    assert (data.names, data.period) == (("phi", "d"), (4 * math.pi, None))


def test_wrapped_atoms_get_the_period_of_their_box():
    assert read(written(dump("id type x y", "pp ff pp"))).period == (18, None)
    assert read(written(dump("id type xs ys"))).period == (18, 16)


def test_trackmate_branches_and_hidden_tracks():
    data = read(
        written(trackmate_session('<Edge SPOT_SOURCE_ID="9" SPOT_TARGET_ID="90"/>', [0, 1]))
    )
    assert_holds(data, [X[0, :10], X[0, 10:], X[1, :10], X[1, 10:]])
    assert "split or merge" in " ".join(data.source["dropped"])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (xvg(axis="r (nm)"), r"'r \(nm\)', so it is no series in time"),
        (xvg() + "&\n" + rows(10), "several data sets"),
        (dump()[:-20], "does not hold the atoms"),
        (dump("q type xu yu"), "without atom ids.*dump custom"),
        (dump("id type x y", "xy xz yz pp pp pp"), "tilted.*xu yu zu"),
        ("# Time-averaged data for fix 1\n# TimeStep Number-of-rows\n0 2\n", "LAMMPS.*scalar"),
        ("LAMMPS (2 Aug 2023)\nunits lj\n", "a LAMMPS log.*fix ave/time"),
        (b"\xda\xce\xbe\x0a \0\0\0", "Nikon ND2.*nd2_to_tiff"),
        (b"\xf6" + b"\xff" * 7 + b"DUMPCUSTOM\1\0", "LAMMPS dump in binary.*dump custom"),
        ("---\ncreator: LAMMPS\ntimestep: 0\n", "YAML.*dump custom"),
        (b"p\0\0\0\x10\x10\0\0*\5\x08\0\0<\0L\0M\0S\0", "Leica LIF.*TIFF stack"),
        ('{"x": [1, 2, 3]}\n', "JSON.*DataFrame"),
        ('<?xml version="1.0"?><root/>', "XML that TrackMate did not write.*CSV"),
        (b"\0\0\x07\xcb\0\0\0\x03", "GROMACS .xtc.*gmx traj"),
        (gzip.compress(b"X\n\0\0\0\x03\0\x04"), "R data.*write.csv"),
        (gzip.compress(b"\x93NUMPY\x01\0"), "binary format.*Unpack"),
        ("<Tracks>" + "<a>" * 99, "levels of nesting"),
        (b"\x89PNG\r\n\x1a\n", "a PNG, JPEG or GIF image.*TIFF stack"),
    ],
    ids=range(18),
)
def test_what_is_not_read_is_refused_by_name(content, message):
    with pytest.raises(InputError, match=message):
        read(written(content))


@pytest.mark.parametrize("entity", ['"0.05"', 'SYSTEM "beside"'])
def test_xml_entities_are_never_expanded(entity):
    written("0.05", "beside")
    declared = trackmate_export().replace(
        "<Tracks ", f"<!DOCTYPE t [<!ENTITY e {entity}>]><Tracks "
    )
    with pytest.raises(InputError, match="document type"):
        read(written(declared.replace("<particle>", "<particle>&e;")))


def test_gzip_that_unpacks_too_far_is_refused_before_memory_is_taken():
    written(gzip.compress(b"0\n" * 2**19) * 70)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="limit"):
            read("data")
        assert tracemalloc.get_traced_memory()[1] < 20 * 2**20
    finally:
        tracemalloc.stop()


def test_no_break_spaces_are_spaces():
    assert_holds(read(written(dump().replace(" ", "\u00a0"))), X)
    table = long_table(X)
    text = table.assign(track=table.track.map("cell {}".format)).to_csv(index=False)
    assert_holds(read(written(text.replace("cell 1", "cell\u00a0 1", 5))), X)
