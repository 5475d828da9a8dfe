"""Every layout of an event table gives each state its own dwell time."""

import numpy as np
import pandas as pd
import pytest

import torchep
from tests.readers.examples import advice, read_with, shuffled, written
from tests.readers.state_examples import as_sequences, said, sequences, visits
from torchep import InputError

pytestmark = pytest.mark.usefixtures("in_scratch")

MORE = visits(401)
TRUE = MORE[:-1].assign(following=MORE.state.shift(-1), previous=MORE.state.shift(1))
DATES = pd.Timestamp("2020-03-01 23:55") + pd.to_timedelta(TRUE[["start", "stop"]].stack(), "s")


def columns(table=TRUE, **names):
    return pd.DataFrame({name: table[source] for name, source in names.items()})


def start_and_stop_rows(table):
    rows = [
        columns(table, time=when, behavior="state").assign(status=when.upper())
        for when in ("stop", "start")
    ]
    return pd.concat(rows).sort_values("time", kind="stable")


def states(content, flags=""):
    return read_with(written(content), f"--state_column auto {flags}")


LAYOUTS = {
    "from, to and dwell": columns(from_state="state", to_state="following", dwell="dwell"),
    "state and next state": columns(next_state="following", state="state", lifetime="dwell"),
    "start and end state": columns(
        end_state="following", start_state="state", holding_time="dwell"
    ),
    "previous state": columns(previous_state="previous", state="state", duration="dwell"),
    "times that start a row with the next state": columns(t="start", state="state", to="following"),
    "the time since the row before": columns(time="start", state="state").assign(
        duration=TRUE.dwell.shift()
    ),
    "times in any order": shuffled(columns(time="start", state="state")),
    "all of a jump": columns(time="stop", old="state", new="following", duration="dwell"),
    "the jumps' times": columns(time="stop", **{"from": "state", "to": "following"}),
    "times that end the durations": columns(time="stop", state="state", duration="dwell"),
    "times that start them": columns(time="start", state="state", duration="dwell"),
    "start and stop": TRUE[["start", "stop", "state"]],
    "start, stop and dwell in any order": shuffled(TRUE[["state", "dwell", "stop", "start"]]),
    "ends alone": columns(end_time="stop", state="state"),
    "durations in another unit": columns(onset="start", state="state").assign(
        duration_ms=1000 * TRUE.dwell
    ),
    "numbered events": columns(state="state", dwell="dwell").assign(step=range(400)),
    "bouts": columns(bout_start="start", bout_end="stop", state="state"),
    "the time in a state": columns(state="state", time_in_state="dwell"),
    "times of day past midnight": DATES.dt.strftime("%H:%M:%S.%f")
    .unstack()
    .assign(state=TRUE.state),
    "minutes and seconds": TRUE[["state"]].assign(
        time=[f"{t // 60:02.0f}:{t % 60:06.3f}" for t in TRUE.start]
    ),
    "point events among states": pd.concat(
        [
            TRUE[["start", "stop", "state"]].assign(type="STATE"),
            columns(TRUE[::50], start="stop", stop="stop").assign(state="sneeze", type="POINT"),
        ]
    ).sort_values("start"),
    "dates": DATES.unstack().assign(state=TRUE.state),
    "rows that start and stop": start_and_stop_rows(TRUE),
    "tabs around words": TRUE[["state", "dwell"]]
    .assign(day="day 1", **{"scored by": "one of two"})
    .to_csv(sep="\t", index=False),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_state_gets_its_own_dwell(layout):
    assert sequences(states(LAYOUTS[layout])) == as_sequences(TRUE)


def test_the_state_after_a_jump_does_not_get_the_dwell_before_it():
    data = read_with(written(LAYOUTS["from, to and dwell"]), "--state_column to_state")
    assert sequences(data) == as_sequences(MORE[1:])


def test_an_equilibrium_table_of_jumps_is_not_found_irreversible():
    table = visits(3001, seed=1).assign(to=lambda t: t.state.shift(-1))[:-1]
    data = states(columns(table, from_state="state", to_state="to", dwell="dwell"))
    assert torchep.estimate(data).p_value > 1e-3  # This fails once in a thousand tables.


RUNNING = columns(state="state", duration="stop")
# The table, the cause that is named, and the visits that the first advice must give.
ASKED = {
    "times that end the states": (columns(time="stop", state="state"), "next state", TRUE),
    "waits before the states": (
        columns(state="following", waiting_time="dwell"),
        "previous state",
        MORE[1:],
    ),
    "durations that add up": (RUNNING, "only rise", TRUE),
    "unnamed dwells": (columns(state="state", wug="dwell"), "may hold the dwell", TRUE),
    "dwells that are called times": (columns(state="state", time="dwell"), "are dwells", TRUE),
    "unnamed times": (columns(state="state", wug="start"), "rises as a time", TRUE),
    "a duration of something else": (
        columns(time="start", state="state").assign(duration=TRUE.dwell[::-1].to_numpy()),
        "Most events",
        TRUE,
    ),
    "one duration that is wrong": (
        TRUE[["start", "stop", "state"]].assign(dwell=TRUE.dwell + (TRUE.index == 7)),
        "line 9",
        TRUE,
    ),
    "events that overlap": (
        TRUE[["start", "state"]].assign(stop=TRUE.stop + 2 * (TRUE.index == 7)),
        "line 9 overlaps",
        TRUE,
    ),
}


@pytest.mark.parametrize("case", ASKED)
def test_the_advice_on_events_works(case):
    table, cause, true = ASKED[case]
    with pytest.raises(InputError, match=cause) as refusal:
        states(table)
    first, *others = advice(refusal.value)
    assert sequences(states(table, first)) == as_sequences(true)
    assert all(states(table, flags).steps == 399 for flags in others)


@pytest.mark.parametrize(
    "layout",
    [
        lambda t: columns(t, onset="start", duration="dwell", state="state"),
        lambda t: columns(t, time="stop", duration="dwell", state="state"),
        lambda t: t[["start", "stop", "state"]],
        start_and_stop_rows,
    ],
)
def test_unscored_time_breaks_the_track(layout):
    data = states(layout(TRUE.drop(index=[100, 250, 251])))
    assert sequences(data) == as_sequences(TRUE[:100], TRUE[101:250], TRUE[252:])
    assert (data.tracks, "2 gaps" in said(data)) == (1, True)


def test_a_missing_jump_or_dwell_breaks_the_track():
    data = states(LAYOUTS["from, to and dwell"].drop(index=100))
    assert sequences(data) == as_sequences(TRUE[:100], TRUE[101:])
    table = TRUE[["state"]].assign(dwell=TRUE.dwell.where(TRUE.index != 100, -1))
    with pytest.raises(InputError, match="line 102 is negative"):
        states(table)
    assert sequences(states(table, "--missing -1")) == as_sequences(TRUE[:101], TRUE[101:])


@pytest.mark.parametrize("timing", ["dwell", "start"])
def test_repeats_of_a_state_are_merged(timing):
    table = pd.concat([TRUE[:51], TRUE[50:]], ignore_index=True)
    table.loc[50:51, "dwell"] = 0.004, TRUE.dwell[50] - 0.004
    table.loc[51, "start"] += 0.004
    data = states(table[["state", timing]].rename(columns={"start": "time"}))
    assert sequences(data) == as_sequences(TRUE)
    assert "Merged 1 row" in said(data)


def test_short_whole_dwells_with_a_repeat_are_still_events():
    table = TRUE.assign(dwell=np.where(TRUE.dwell < 2, 10, 30))[["state", "dwell"]]
    data = states(pd.concat([table[:1], table]))
    assert (data.steps, len(data.starts)) == (399, 1)
    assert data.waits[0] * data.dt == pytest.approx(2 * table.dwell[0])


@pytest.mark.parametrize("last", [0, 1])
def test_events_that_count_frames_take_a_time_step(last):
    stop = np.ceil(10 * TRUE.dwell).cumsum().astype(int)
    table = TRUE[["state"]].assign(start_frame=stop.shift(fill_value=0), end_frame=stop - last)
    true = TRUE.assign(dwell=np.ceil(10 * TRUE.dwell) / 10)
    assert sequences(states(table, "--dt 0.1")) == as_sequences(true)


@pytest.mark.parametrize("name", ["molecule", "trace", "id", "cell", "trial", "sweep", "wug"])
def test_a_label_keeps_lists_of_dwells_apart(name):
    tracks = [visits(6, seed) for seed in range(40)]
    table = pd.concat([t[["state", "dwell"]].assign(**{name: i}) for i, t in enumerate(tracks)])
    assert sequences(states(table)) == as_sequences(*tracks)


@pytest.mark.parametrize("name", ["subject", "wug"])
def test_two_subjects_on_one_clock_stay_apart(name):
    tracks = {"A": visits(200, 1), "B": visits(200, 2)}
    table = pd.concat([t.assign(who=who) for who, t in tracks.items()])
    table = columns(table, time="start", behavior="state", **{name: "who"})
    data = states(table.sort_values("time", kind="stable"))
    assert sequences(data) == as_sequences(*tracks.values())


def test_a_time_range_keeps_the_events_that_start_in_it():
    data = states(LAYOUTS["times that end the durations"], "--time_range 100 300")
    assert sequences(data) == as_sequences(TRUE[TRUE.start.between(100, 300)])


def test_the_segments_of_a_dwt_file_are_tracks():
    tracks = [visits(50, seed).assign(state=[str(i % 3) for i in range(50)]) for seed in (0, 1)]
    text = "".join(
        f"Segment: {i} Dwells: 50 Sampling(ms): 1 Start(ms): 0 ClassCount: 3 0 1 2 1 4 1\n"
        + t[["state", "dwell"]].to_csv(sep="\t", header=False, index=False)
        for i, t in enumerate(tracks, 1)
    )
    data = states(text)
    assert (sequences(data), data.source["units"]) == (as_sequences(*tracks), {"time": "ms"})
    with pytest.raises(InputError, match="do not hold the dwells"):
        states(text[: text.rindex("\n", 0, -1) + 1])


def test_arrays_of_states_and_dwells_are_events():
    codes = TRUE.state.map({"groom": 0, "rest": 1, "walk": 2})
    np.savez("data.npz", state=codes, dwell=TRUE.dwell)
    data = torchep.read("data.npz", state_column="state")
    assert sequences(data) == as_sequences(TRUE.assign(state=codes.astype(str)))


def test_a_first_row_with_a_spoilt_dwell_is_no_header():
    table = TRUE[["state"]].assign(dwell=["about 2", *TRUE.dwell[1:]])
    assert sequences(data := states(table)) == as_sequences(TRUE[1:])
    assert "Skipped line 2" in said(data)


def test_a_first_row_without_a_time_does_not_vanish():
    table = columns(time="start", state="state")
    with pytest.raises(InputError, match="no time in line 2"):
        states(table.assign(time=table.time.where(table.index > 0)))


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        (LAYOUTS["from, to and dwell"][::-1], "oldest first"),
        (TRUE[["state", "dwell"]].sort_values("state"), "grouped by state"),
    ],
)
def test_dwells_that_are_not_in_order_of_time_are_refused(table, cause):
    with pytest.raises(InputError, match=cause):
        states(table)


def test_a_header_that_comes_again_begins_a_track():
    tracks = [visits(50, seed) for seed in range(4)]
    data = states("".join(t[["state", "dwell"]].to_csv(index=False) for t in tracks))
    assert sequences(data) == as_sequences(*tracks)
    assert "3 repeated headers" in said(data)
