"""Dates are a clock, marks for lost points are matched as written, and wide tables are read."""

import numpy as np
import pandas as pd
import pytest

from tests.readers.examples import advice, assert_holds, long_table, read_with, trapped, written
from tests.readers.state_examples import said
from torchep import InputError, read

pytestmark = pytest.mark.usefixtures("in_scratch")

X = trapped(1, 800)[0]
TABLE = pd.DataFrame(X, columns=["x", "y"])
KEPT = np.delete(np.arange(800), [300, 301])
STRETCHES = [X[:300], X[302:]]


def dated(step, **formats):
    dates = pd.date_range("2001-02-01 22:00", periods=800, freq=step)
    columns = {name: dates.strftime(format) for name, format in formats.items()}
    return pd.DataFrame(columns).join(TABLE).iloc[KEPT]


@pytest.mark.parametrize(
    ("table", "dt"),
    [
        (dated("D", year="%Y", month="%m", day="%d"), 86_400),
        (dated("h", Day="%d", Month="%m", Year="%Y", Hour="%H"), 3600),
        (dated("D", year="%Y", doy="%j"), 86_400),
        (dated("30s", hour="%H", minute="%M", second="%S", day="%d"), 30),
        (dated("MS", year="%Y", month="%m"), 86_400 * 365.25 / 12),
        (dated("30s", Date="%d.%m.%Y", Time="%H:%M:%S"), 30),
        (dated("h", date="%Y-%m-%d", time="%H:%M"), 3600),
        (dated("D", date="%d/%m/%y"), 86_400),
        (dated("D", YYYY="%Y", MM="%m", DD="%d"), 86_400),
        (dated("D", Y="%Y", M="%m", D="%d"), 86_400),
        (dated("30s", time="%d-%b-%Y %H:%M:%S"), 30),
        (dated("30s", time="%d/%m/%Y %H:%M:%S"), 30),
        (dated("30s", time="%m/%d/%Y %I:%M:%S %p"), 30),
    ],
    ids=range(13),
)
def test_dates_are_a_clock(table, dt):
    assert_holds(data := read(written(table)), STRETCHES)
    assert data.dt == pytest.approx(dt, rel=1e-3)


@pytest.mark.parametrize(
    "formats", ["D %Y %m %d", "D %d %m %Y", "D %m %d %Y", "h %Y %m %d %H", "MS %Y %m", "D %Y %j"]
)
@pytest.mark.parametrize("dt", [None, 1])
def test_dates_in_columns_without_names_are_a_clock(formats, dt):
    step, *parts = formats.split()
    text = dated(step, **dict(zip("abcd", parts, strict=False))).to_csv(
        sep=" ", header=False, index=False
    )
    assert_holds(read(written(text), dt=dt), STRETCHES)


def test_whole_pixels_are_no_year_and_day():
    pixels = np.round(3 * X + [1900, 100])
    assert_holds(read(pd.DataFrame(pixels, columns=["x", "y"])), [pixels])


def test_the_advice_on_dates_that_cannot_be_read_works():
    with pytest.raises(InputError, match="Write dates as") as refusal:
        read(written(dated("D", time="%B %d of %Y")))
    assert_holds(read_with("data", f"{advice(refusal.value)[0]} --dt 1"), [X[KEPT]])


def test_a_last_column_of_remarks_may_have_no_heading():
    rows = dated("D", a="%Y", b="%m", c="%d").assign(remark="final")
    text = "year, month, day, u, v\n" + rows.to_csv(sep=" ", header=False, index=False)
    assert_holds(read(written(text), columns=["u", "v"]), STRETCHES)


def test_the_day_of_a_recording_is_no_clock():
    table = long_table(positions := trapped(3, 100)).drop(columns="frame")
    assert_holds(read(table.assign(year=2020, month=5, day=table.track + 1)), positions)


def test_no_advice_scrambles_rows_that_are_in_order():
    table = dated("D", frame="%j", wug="%d").assign(frame=lambda t: t.index // 30)
    with pytest.raises(InputError) as refusal:
        read(written(table))
    assert "--track_column wug" not in str(refusal.value)


@pytest.mark.parametrize(
    ("cell", "mark"),
    [
        ("9.99999962E+35", 1e36),
        ("9.96921e+36", 9.969209968386869e36),
        ("9.969209968386869e36", 9.97e36),
        ("-999.900024", -999.9),
    ],
)
def test_a_mark_is_matched_to_the_precision_that_it_was_written_with(cell, mark):
    table = TABLE.astype(object)
    table.iloc[[300, 301]] = cell
    assert_holds(data := read(written(table), missing=mark), STRETCHES)
    assert "Found no value" not in said(data)


def test_a_mark_that_matches_nothing_is_reported_and_leaves_the_guard_on():
    data = read(TABLE, missing=[-99, "lost"])
    assert all(f"no value that --missing {mark} " in said(data) for mark in (-99, "lost"))
    table = TABLE.copy()
    table.iloc[300], table.iloc[301] = -99, 9999
    with pytest.raises(InputError, match="jumps to 9999") as refusal:
        read(written(pd.concat([table, table.iloc[[301]]])), missing=-99)
    drop, keep = advice(refusal.value)
    assert_holds(read_with("data", drop), STRETCHES)
    assert read_with("data", keep).steps == 798


def test_many_named_channels_are_taken_whole():
    names = ["Fz", "Cz", "Pz", "Oz", "signal", "x"]
    values = np.concatenate(trapped(3, 200), 1)
    table = pd.DataFrame(values, columns=names).assign(time=0.5 * np.arange(200), note="awake")
    with pytest.raises(InputError) as refusal:
        read(written(table))
    data = read_with("data", advice(refusal.value)[-1])
    assert_holds(data, [values])
    assert (data.names, data.dt) == (tuple(names), 0.5)
    np.savez("data.npz", **table.drop(columns="note"))
    assert set(read("data.npz", columns="all").names) == set(names)


@pytest.mark.parametrize("header", [True, False])
def test_a_time_column_serves_repeats_in_columns(header):
    repeats = trapped(6, 50)[..., :1]
    table = pd.DataFrame(repeats[..., 0].T, 0.01 * np.arange(50)).add_prefix("trial")
    data = read(written(table.rename_axis("time").to_csv(header=header)), axes=["time", "batch"])
    assert_holds(data, repeats)
    assert data.dt == 0.01


def test_of_two_times_the_one_with_a_unit_of_time_is_used():
    times = {"time (pixels)": range(800), "time (seconds)": 0.05 * np.arange(800)}
    assert read(pd.DataFrame(times).join(TABLE)).dt == 0.05


def test_a_comment_in_prose_is_no_header():
    rows = TABLE.set_axis(0.01 * np.arange(800)).to_csv(sep=" ", header=False)
    assert read(written("# time vs position\n" + rows)).names == ("x2", "x3")


def test_a_row_without_numbers_below_the_header_is_noted():
    assert "Skipped line 2" in said(
        read(written("x,y\n?,?\n" + TABLE.to_csv(index=False, header=False)))
    )


def test_times_of_day_go_on_past_midnight_only_in_rows_that_are_in_order():
    assert_holds(read(written(dated("30s", time="%H:%M:%S"))), STRETCHES)
    day = TABLE.assign(time=pd.date_range("2001", periods=800, freq="100s").strftime("%H:%M:%S"))
    assert_holds(read(written(day.sample(frac=1, random_state=0))), [X])


def test_a_dash_in_the_row_of_units_leaves_the_unit_in_the_heading():
    rows = TABLE.assign(t=0.5 * TABLE.index).to_csv(index=False, header=False)
    assert read(written("x,y,time (ms)\n-,-,-\n" + rows)).source["units"]["time"] == "ms"
