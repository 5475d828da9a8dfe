"""Tables of states have the tracks, clocks, gaps and marks that tables of positions have."""

import numpy as np
import pandas as pd
import pytest

from tests.readers.examples import advice, read_with, shuffled, written
from tests.readers.state_examples import as_sequences, frames, said, sequences, visits
from torchep import InputError, read

pytestmark = pytest.mark.usefixtures("in_scratch")

STATES = frames(600)
TABLE = pd.DataFrame({"frame": range(600), "state": STATES})
TIMES = 0.04 * np.arange(600)


def states(content, flags=""):
    return read_with(written(content), f"--state_column auto {flags}")


@pytest.mark.parametrize(
    ("content", "flags", "dt"),
    [
        (TABLE.assign(frame=10 * TABLE.frame), "--dt 0.1", 0.1),
        ("# dt: 0.05\n" + TABLE.to_csv(index=False), "", 0.05),
        ("```\nSleep, scored\n\nState\n" + "\n".join(STATES) + "\n```\n", "--dt 2", 2),
        ("# 20 fps\n" + "\n".join(STATES), "", 0.05),
        (shuffled(TABLE.assign(time=TIMES)), "", 0.04),
        (TABLE[["state"]].assign(duration=30), "", 30),
        (TABLE[["state"]].assign(onset=30 * TABLE.frame, duration=30), "", 30),
    ],
)
def test_frames_get_their_time_step(content, flags, dt):
    data = states(content, flags)
    assert (sequences(data), data.dt) == (as_sequences(STATES), pytest.approx(dt))


@pytest.mark.parametrize("flags", ["", "--dt 0.04"])
def test_a_pause_among_inexact_stamps_is_a_gap(flags):
    times = TIMES + np.random.default_rng(0).uniform(-0.01, 0.01, 600) + 60 * (TABLE.frame >= 200)
    data = states(TABLE[["state"]].assign(time=times), flags)
    assert sequences(data) == as_sequences(STATES[:200], STATES[200:])
    assert data.dt == pytest.approx(0.04, rel=1e-3)


@pytest.mark.parametrize("title", ["", "sep=,\n", "Night 2,\n,\n"])
@pytest.mark.parametrize(
    "format", ["%H:%M:%S", "%I:%M:%S %p", "%d %b %Y %H:%M:%S", "%Y%m%d %H%M%S"]
)
def test_the_epochs_of_a_night_are_one_stretch(format, title):
    clock = pd.date_range("2020-01-31 22:00", periods=600, freq="30s").strftime(format)
    data = states(title + pd.DataFrame({"stage": STATES, "time": clock}).to_csv(index=False))
    assert (sequences(data), data.dt) == (as_sequences(STATES), 30)


def test_a_blank_line_among_words_and_dates_is_skipped():
    clock = pd.date_range("2020-01-31", periods=600, freq="30s")
    text = TABLE[["state"]].assign(time=clock).to_csv(index=False).replace("\n", "\n\n", 3)
    assert sequences(states(text)) == as_sequences(STATES)


def test_an_accent_is_one_label_however_it_is_composed():
    labels = TABLE.state.replace("walk", "\u00e9veil")
    mixed = labels.mask((TABLE.frame < 300) & (TABLE.state == "walk"), "e\u0301veil")
    assert sequences(states(TABLE.assign(state=mixed))) == as_sequences(labels)


@pytest.mark.parametrize("later", [0, 3])
def test_joined_files_may_use_the_same_tracks_and_times(later):
    parts = STATES.reshape(2, 2, 150)
    track, time = np.repeat([1, 2], 150), np.tile(TIMES[:150], 2)
    files = [
        pd.DataFrame({"track": track, "time": (time + start).round(2), "state": part.ravel()})
        for part, start in zip(parts, (0, later), strict=True)
    ]
    data = states("".join(file.to_csv(index=False) for file in files))
    assert sequences(data) == as_sequences(*parts.reshape(4, 150))
    assert data.dt == pytest.approx(0.04)


def test_a_frame_rate_that_changes_is_refused():
    times = np.where(TABLE.frame < 400, 0.04, 0.08).cumsum()
    with pytest.raises(InputError, match="uneven"):
        states(TABLE[["state"]].assign(time=times))


@pytest.mark.parametrize("values", [STATES, np.unique(STATES, return_inverse=True)[1]])
def test_columns_or_rows_may_be_the_tracks(values):
    wide = pd.DataFrame(values.reshape(-1, 6, order="F")).add_prefix("mol")
    true = as_sequences(*values.astype(str).reshape(6, -1))
    with pytest.raises(InputError) as refusal:
        states(wide)
    by_columns, by_rows = advice(refusal.value)[-2:]
    assert sequences(states(wide, by_columns)) == true
    assert sequences(states(wide.T.to_csv(index=False, header=False), by_rows)) == true
    timed = states(wide.assign(time=TIMES[:100]), by_columns)
    assert (sequences(timed), timed.dt) == (true, 0.04)


def test_idealised_levels_are_states():
    levels = TABLE.state.map({"groom": 0.2, "rest": 0.5, "walk": 0.8})
    narrow = TABLE.assign(state=levels.astype(np.float32))
    data = read([written(TABLE.assign(state=levels)), narrow], dt=1)
    assert sequences(data) == as_sequences(*[levels.astype(str)] * 2)


def test_doubtful_labels_are_pointed_out():
    table = TABLE.assign(state=TABLE.state.mask(TABLE.frame == 9, "Walk."))
    assert "'Walk.', 'walk' differ only in case" in said(states(table))
    table = TABLE.assign(state=TABLE.state.mask(TABLE.frame == 9, "-1"))
    assert "give --missing -1" in said(states(table))
    assert sequences(states(table, "--missing -1")) == as_sequences(STATES[:9], STATES[10:])
    assert "no value that --missing -2" in said(states(table, "--missing -2"))


@pytest.mark.parametrize("word", ["None", "none", "NA", "-"])
def test_a_word_for_nothing_may_be_a_state(word):
    table = TABLE.replace("rest", word)
    assert "without a state" in said(states(table))
    assert sequences(states(table, "--missing none")) == as_sequences(table.state)


def test_columns_that_restate_or_annotate_the_states_break_no_track():
    visit = (TABLE.state != TABLE.state.shift()).cumsum()
    other = TABLE.state.where(np.random.default_rng(0).random(600) < 0.9, "rest")
    table = TABLE.assign(
        id=visit, name=TABLE.state.str.upper(), label=other, hour=TABLE.frame // 99
    )
    assert sequences(states(table)) == as_sequences(STATES)


def test_the_advice_on_a_label_that_nothing_confirms_works():
    table = TABLE[["state"]].assign(wug=TABLE.frame // 300)
    with pytest.raises(InputError, match="'wug' fills one block") as refusal:
        states(table)
    apart, together = (sequences(states(table, flags)) for flags in advice(refusal.value))
    assert (apart, together) == (as_sequences(STATES[:300], STATES[300:]), as_sequences(STATES))


def test_no_advice_takes_the_frames_of_interleaved_tracks_for_tracks():
    table = pd.DataFrame({"wug": np.repeat(range(30), 20), "dax": np.tile(range(20), 30)})
    table = table.assign(dax="no " + table.dax.astype(str), state=STATES.reshape(20, 30).T.ravel())
    with pytest.raises(InputError, match="unrelated") as refusal:
        states(table)
    assert "--track_column wug" not in str(refusal.value)


def test_a_row_number_in_no_order_is_no_clock():
    table = TABLE[["state"]].assign(wug=np.random.default_rng(0).permutation(600))
    assert sequences(states(table)) == as_sequences(STATES)


def test_unrelated_states_are_read_if_no_column_orders_them():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"state": rng.permutation(STATES), "x": rng.random(600)})
    assert sequences(data := states(table)) == as_sequences(table.state)
    assert "Successive states are unrelated" in said(data)


def test_states_may_be_called_start_and_stop():
    motor = np.where(STATES == "rest", "stop", "start")
    assert sequences(states(pd.DataFrame({"t": TIMES, "motor": motor}))) == as_sequences(motor)


WORDS = ["wug", "blick", "dax", "fep", "toma", "zorp", "quan", "lorn", "mib", "pav", "sool"]
EXTRAS = {
    "row counter": lambda t, rng: np.arange(len(t)),
    "row number": lambda t, rng: rng.permutation(len(t)),
    "group of tracks": lambda t, rng: t.track // 2,
    "value for each track": lambda t, rng: rng.normal(size=99).round(2)[t.track],
    "brightness": lambda t, rng: rng.normal(200, 20, len(t)).round(1),
    "category": lambda t, rng: rng.integers(3, size=len(t)),
    "remark": lambda t, rng: rng.choice(["ok", "dim", "edge"], len(t)),
    "code of the state": lambda t, rng: t.state.str[0],
    "constant": lambda t, rng: np.full(len(t), 7.5),
}
TIMINGS = [["frame"], ["time"], ["start"], ["dwell"], ["start", "stop"], ["start", "dwell"]]


def disguised(seed):
    """The true stretches, their table with other names and more columns, and its true options."""
    rng = np.random.default_rng(seed)
    count, timing = rng.choice([1, 2, 5, 20]), TIMINGS[rng.integers(len(TIMINGS))]
    even, tracks, true = timing[0] in ("frame", "time"), [], []
    for track in range(count):
        table = visits(600 // count, [seed, track])
        if even:
            table = table.assign(state=frames(len(table), [seed, track]), frame=table.index)
            table = table.assign(time=(0.05 * table.frame).round(2)).drop(columns="dwell")
        if (even or timing[1:]) and rng.random() < 0.5:
            table = table.drop(index=rng.integers(2, len(table) - 2))
        stretches = table.groupby((table.index.diff() != 1).cumsum())
        true += [part.state if even else part for _, part in stretches]
        tracks.append(table[["state", *timing]].assign(track=track))
    table = pd.concat(tracks, ignore_index=True)
    if timing != ["dwell"]:
        by_time = table.sort_values(timing[0], kind="stable", ignore_index=True)
        table = [table, by_time, shuffled(table, seed)][rng.integers(3)]
    extras = rng.choice(list(EXTRAS), rng.integers(4), replace=False)
    table = table.assign(**{name: EXTRAS[name](table, rng) for name in extras})
    table.track = table.track.map([int, "no {}".format][rng.integers(2)])
    words = iter(rng.permutation(WORDS))
    names = {"track": rng.choice(["track", "molecule"]), "start": rng.choice(["start", "time"])}
    hidden = [*extras, *(name for name in ("track", "state", timing[0]) if rng.random() < 0.4)]
    names |= {name: str(next(words)) for name in hidden}
    table = table[list(rng.permutation(table.columns))].rename(columns=names)
    clock = f"{timing[0] if timing[0] in ('frame', 'dwell') else 'time'}_column"
    options = {"track_column": names["track"], clock: names.get(timing[0], timing[0])}
    return as_sequences(*true), table, names.get("state", "auto"), options


def outcome(seed):
    true, table, column, options = disguised(seed)
    try:
        data = read(table, state_column=column)
    except InputError as error:
        cause = str(error)
    else:
        assert sequences(data) == true, seed
        return "read"
    assert any(f"--{name}" in cause for name in options), seed
    assert sequences(read(table, state_column=column, **options)) == true, seed
    return "refused"


def test_a_disguised_table_is_read_rightly_or_refused_with_the_cause():
    outcomes = [outcome(seed) for seed in range(150)]
    assert outcomes.count("read") > 90
