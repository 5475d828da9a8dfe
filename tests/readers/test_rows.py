"""Rows that are no steps: lost points, summaries, splits and copies. Frames that skip."""

import numpy as np
import pandas as pd
import pytest

from tests.readers.array_files import save
from tests.readers.examples import assert_holds, long_table, shuffled, stretches, trapped, written
from torchep import InputError, read

pytestmark = pytest.mark.usefixtures("in_scratch")

X = trapped(3, 200)
TABLE = long_table(X)
LOST = [0, 50, 51, 333]


@pytest.mark.parametrize("mark", ["-", "--", "inf", "-Infinity"])
def test_dashes_and_infinities_are_lost_points(mark):
    table = TABLE.astype(object)
    table.loc[LOST, ["x", "y"]] = mark
    data = read(written(table))
    assert_holds(data, stretches(TABLE.drop(index=LOST)))
    assert "Dropped 4 frames" in " ".join(data.source["dropped"])


@pytest.mark.parametrize("kind", ["npy", "hdf5"])
def test_lost_points_in_arrays(kind):
    x = X.astype(np.float32)
    x[0, 9], x[1, 30:33], x[2, 70] = np.inf, -999.9, -999.9
    with pytest.raises(InputError, match=r"--missing -999\.9\. "):
        read(save(kind, {"r": x}))
    assert read("data", missing=-999.9).lengths.tolist() == [9, 190, 30, 167, 70, 129]


def test_a_mark_in_one_coordinate_counts_only_where_it_is_no_position():
    table = TABLE.copy()
    table.loc[LOST, ["x", "y"]] = 0
    table.loc[100, "x"] = 0
    assert_holds(read(table, missing=0), stretches(table.drop(index=LOST)))
    table = TABLE.assign(x=TABLE.x.mask(TABLE.index.isin(LOST), -99))
    assert_holds(read(table, missing=[0.123456, -99]), stretches(table.drop(index=LOST)))


def test_values_that_really_repeat_are_no_marks():
    rng = np.random.default_rng(0)
    reset = np.zeros((3000, 2))
    for t in range(1, 3000):
        reset[t] = (reset[t - 1] + rng.normal(size=2)) * (rng.random() > 0.01)
    states = np.cumsum(rng.random(3000) < 0.02) % 2
    lengths = (3 * trapped(1, 3000)[0, :, 0] + 4).round()
    angles = (30 * trapped(1, 3000)[0]).round() % 360
    for x in (
        reset,
        states,
        angles,
        np.c_[trapped(1, 3000)[0, :, 0], 2 * states - 1],
        lengths * (lengths > 1),
        (3 * trapped(1, 3000)[0]).round(),
        trapped(1, 3000)[0].clip(0),
    ):
        assert read(x).steps == 2999


@pytest.mark.parametrize(
    ("rows", "count"),
    [
        ("Total,19900,5.5,3.1\n", 1),
        ("\nMean,,0.1,0.2\nSD,,1,1\nMin,,-3,-3\nMax,,3,3\n", 4),
        ("Grand total,600\n", 1),
        (",Average,0.1,0.2\n", 1),
        (f"Gesamt,,{TABLE.x.sum():.2f},{TABLE.y.sum():.2f}\n", 1),
    ],
)
def test_summary_rows_are_dropped_and_reported(rows, count):
    data = read(written(TABLE.to_csv(index=False) + rows))
    assert_holds(data, X)
    assert f"Dropped {count} summary row" in " ".join(data.source["dropped"])


def test_subtotals_are_dropped_but_a_mouse_called_max_is_kept():
    table = TABLE.assign(track=np.array(["Max", "Min", "Moe"])[TABLE.track], note="ok")
    table.loc[77, "note"] = "max"
    parts = [part.to_csv(index=False, header=False) for _, part in table.groupby("track")]
    text = "track,frame,x,y,note\n" + "".join(f"{p}{p[:3]} total,7,9.5,9.5,\n" for p in parts)
    assert_holds(read(written(text)), X)


@pytest.mark.parametrize("clock", ["frame", "time"])
@pytest.mark.parametrize("shared", [range(190, 200), range(80, 120), range(130)])
def test_a_track_is_broken_where_it_splits_or_merges(clock, shared):
    branch = TABLE[(TABLE.track == 1) & TABLE.frame.isin(shared)]
    table = shuffled(pd.concat([TABLE, branch.assign(x=branch.x + 1)]))
    data = read(table.rename(columns={"frame": clock}))
    assert_holds(data, stretches(TABLE.drop(index=branch.index)))
    assert f"split or merge (1), and dropped {2 * len(shared)} rows" in data.source["dropped"][0]


def test_copies_and_spots_without_a_track_are_dropped():
    strays = long_table(trapped(2, 30, seed=4)).assign(track=-1).iloc[:50]
    assert_holds(read(pd.concat([TABLE, TABLE.iloc[40:45], strays], ignore_index=True)), X)


def test_rows_that_all_repeat_are_no_split():
    with pytest.raises(InputError, match="both frame 0 of track 0"):
        read(long_table(trapped(4, 50)).eval("track = track % 2"))


@pytest.mark.parametrize("stride", [2, 100])
def test_frames_that_rise_by_a_constant_step(stride):
    true = TABLE.drop(index=LOST)
    data = read(shuffled(true.assign(frame=stride * true.frame + true.track)), dt=0.1)
    assert_holds(data, stretches(true))
    assert data.dt == 0.1
    assert f"rise by {stride}, so dt is the time between the rows" in data.source["preparation"][0]


def test_a_last_frame_off_the_grid_is_no_step():
    table = long_table(X[:1])
    data = read(table.assign(frame=np.minimum(10 * table.frame, 1985)))
    assert data.lengths.tolist() == [199, 1]


def test_a_header_that_comes_again_breaks_each_column_that_is_a_track():
    halves = np.split(X[..., :1], 2, axis=1)
    files = [pd.DataFrame(half[..., 0].T, columns=["a", "b", "c"]) for half in halves]
    joined = "".join(file.to_csv(index=False) for file in files)
    assert_holds(read(written(joined), axes=["time", "batch"], dt=1), [*halves[0], *halves[1]])
