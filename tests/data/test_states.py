import numpy as np
import pandas as pd
import pytest
import torch

import torchep
from torchep.data.states import as_states
from torchep.data.visits import Visits

PATH = np.random.default_rng(0).choice([0, 1, 1, 2], 2000).cumsum() % 3
WORDS = np.array(["closed", "inactive", "open"])[PATH]


@pytest.fixture(scope="module")
def rate():
    return torchep.estimate(PATH, 0.5, dynamics="discrete").entropy_production


@pytest.mark.parametrize(
    "x",
    [
        WORDS,
        WORDS.tolist(),
        [WORDS],
        WORDS.astype("S"),
        WORDS[:, None],
        pd.Series(WORDS),
        pd.Categorical(WORDS),
    ],
)
def test_text_is_read_as_states_unasked(x, rate):
    report = torchep.estimate(x, 0.5)
    assert report.entropy_production == rate
    assert report.settings["states"] == ["closed", "inactive", "open"]


@pytest.mark.parametrize(
    "x",
    [PATH.tolist(), PATH * 1.0, 10**17 + PATH, torch.tensor(PATH)[None], PATH.reshape(1, -1, 1)],
)
def test_numbers_are_read_as_states_when_asked(x, rate):
    assert torchep.estimate(x, 0.5, dynamics="discrete").entropy_production == rate


def test_whole_numbers_stay_positions_otherwise():
    x = (100 * torchep.BeadSpring().simulate(3000, 0.01)).long()
    assert torchep.estimate(x, 0.01, kernel=False).settings["dynamics"] != "discrete"


@pytest.mark.parametrize(
    "x",
    [
        [["a", "a", "b", None, "b", "c"], ["c", "a", "a"]],
        [["a", "a", "b", np.nan, "b", "c"], ["c", "a", "a"]],
        ["a", "a", "b", "", "b", "c", None, "c", "a", "a"],
        [np.array([0, 0, 1, np.nan, 1, 2]), torch.tensor([2, 0, 0])],
        np.ma.masked_equal([0, 0, 1, 9, 1, 2, 9, 2, 0, 0], 9),
    ],
)
def test_gaps_and_ends_break_visits(x):
    visits = Visits.of(as_states(x))
    assert visits.state.tolist() == [0, 1, 1, 2, 2, 0]
    assert visits.dwell.tolist() == [2, 0, 1, 0, 1, 1]
    assert visits.remaining.tolist() == [1, 0] * 3


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        (np.arange(10_000), {}, "Too many distinct states: there are 10,000"),
        (np.arange(1000) % 200, {}, "Too many distinct states for so little data"),
        (np.arange(200) / 2, {}, "or a few levels, but the data holds 0.5"),
        (np.random.default_rng(0).random(10_000), {}, "whole numbers or text"),
        (np.append(PATH, np.inf), {}, "holds inf"),
        (PATH[:50], {}, "Too little data"),
        (np.zeros(1000), {}, "changes 0 times"),
        ([], {}, "no state"),
        (np.full(500, np.nan), {}, "no state"),
        (np.column_stack([np.arange(2000), PATH]), {}, "state_column"),
        (pd.DataFrame({"state": PATH}), {}, "torchep.read"),
        (PATH, {"period": 3}, "no period"),
        (WORDS, {"dynamics": "overdamped"}, "sequence of states"),
    ],
)
def test_bad_states_are_refused(x, options, message):
    with pytest.raises(torchep.InputError, match=message):
        torchep.estimate(x, 1, **{"dynamics": "discrete"} | options)
