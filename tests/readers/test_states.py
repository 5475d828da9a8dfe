import json

import numpy as np
import pandas as pd
import pytest

import torchep
from torchep.cli import main

NAMES = np.array(["C1", "C2", "O"])


@pytest.fixture(scope="module")
def events():
    return torchep.MarkovJump([[0, 2, 1], [1, 0, 2], [2, 1, 0]]).events(2000, seed=0)


def rate(source, dt=None, **options):
    return torchep.estimate(torchep.read(source, **options), dt).entropy_production.value


def test_events_read_alike_in_every_form(events, tmp_path):
    expected = pytest.approx(rate(events, state_column="state"), rel=1e-6)
    words = events.assign(state=NAMES[events.state])
    words.rename(columns={"time": "t (ms)", "state": "level"}).to_csv(tmp_path / "a.csv")
    np.save(tmp_path / "b.npy", events.to_numpy())
    assert rate(events) == rate(words) == expected
    assert rate(tmp_path / "a.csv") == expected
    assert "k_B/ms" in str(torchep.estimate(torchep.read(tmp_path / "a.csv")))
    assert rate(tmp_path / "b.npy", time_column=1, state_column=2) == expected
    dwells = pd.DataFrame({"state": words.state, "dwell": np.diff(events.time, append=1e9)})
    assert rate(dwells, state_column="state") == expected


@pytest.mark.parametrize("header", ["", "state\n"])
def test_a_file_of_words_is_one_state_a_frame(events, tmp_path, header):
    (path := tmp_path / "states.txt").write_text(header + "\n".join(NAMES[events.state]))
    assert rate(path, 0.5) == torchep.estimate(NAMES[events.state], 0.5).entropy_production.value


def test_files_and_interleaved_tracks_share_their_states():
    first = pd.DataFrame({"track": [1, 2, 1, 2], "t": [0, 0.3, 1, 5], "state": list("bcca")})
    second = pd.DataFrame({"t": [0, 1.7, 2], "state": list("dad")})
    data = torchep.read([first, second], state_column="auto")
    assert [x[:, 0].tolist() for x in data.tensors()] == [[1, 2], [2, 0], [3, 0, 3]]
    assert data.dt == pytest.approx((1 + 4.7 + 2) / 4)


def test_frames_break_where_they_are_missing():
    table = pd.DataFrame({"time": [0, 1, 2, 5, 6, 7, 8, 9], "state": [0, 0, 1, 1, 2, -1, 0, 0]})
    data = torchep.read(table, state_column="state", missing=-1)
    assert [x[:, 0].tolist() for x in data.tensors()] == [[0, 0, 1], [1, 2], [0, 0]]
    assert (data.dt, data.tracks) == (1, 1)


def test_samples_at_uneven_times_are_not_taken_for_events():
    # A long wait comes before a change, which would look irreversible as a dwell time.
    x = torchep.MarkovJump(np.ones((3, 3))).simulate(400_000, 0.01, seed=0)[0, :, 0].numpy()
    kept = np.flatnonzero(np.random.default_rng(0).random(len(x)) < 0.03)
    data = torchep.read(pd.DataFrame({"time": kept / 100, "state": x[kept]}), state_column=2)
    assert torchep.estimate(data).p_value > 1e-4
    assert "Only the rows' order" in data.source["preparation"][0]


def test_events_that_were_read_as_frames_with_gaps_are_refused(events):
    frames = np.random.default_rng(0).choice([1, 1, 1, 2, 5], len(events)).cumsum()
    data = torchep.read(pd.DataFrame({"frame": frames, "x": events.state}), dt=1, missing="none")
    with pytest.raises(torchep.InputError, match="table of events"):
        torchep.estimate(data, dynamics="discrete")


def test_the_command_reads_whole_numbers_as_states_when_asked(events, tmp_path, capsys):
    np.save(path := tmp_path / "states.npy", events.state)
    assert main(["estimate", str(path), "--dt", "1", "--dynamics", "discrete", "--json"]) == 0
    assert len(json.loads(capsys.readouterr().out)["markov"]["pairs"]) == 3


def test_the_command_says_that_states_have_no_field(events, tmp_path, capsys):
    events.to_csv(path := tmp_path / "events.csv")
    assert main(["estimate", str(path), "--export", str(tmp_path / "f.pt2")]) == 2
    assert "fits no field. Leave out --export" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t.iloc[[0, 2, 1, *range(3, 2000)]], {}, "out of order.* row 3"),
        (lambda t: t.assign(time=t.time.where(t.index != 5)), {}, "no time in row 6"),
        (lambda t: t.assign(time=t.index // 2), {}, "hardly advances"),
        (lambda t: t.assign(state=t.state + t.time), {}, "whole numbers"),
        (lambda t: t.rename(columns={"state": "a"}).assign(b=1), {}, "not clear which column"),
        (lambda t: t, {"dt": 1}, "leave out --dt"),
        (lambda t: t, {"scale": 2}, "applies to positions"),
    ],
)
def test_bad_tables_are_refused(events, change, options, message):
    with pytest.raises(torchep.InputError, match=message):
        torchep.read(change(events), state_column="auto", **options)
