"""Sequences of states whose right reading is known."""

import numpy as np
import pandas as pd

NAMES = np.array(["groom", "rest", "walk"])
# The states last for different times, so a dwell that goes to the wrong one shows.
MEAN_DWELLS = np.array([0.3, 1.0, 4.0])


def visits(count, seed=0):
    """One track of events at equilibrium, with the columns state, start, stop and dwell."""
    rng = np.random.default_rng(seed)
    codes = rng.integers(1, 3, count).cumsum() % 3
    dwell = (0.01 + rng.exponential(MEAN_DWELLS[codes])).round(3)
    stop = dwell.cumsum().round(3)
    columns = {"state": NAMES[codes], "start": (stop - dwell).round(3), "stop": stop}
    return pd.DataFrame(columns | {"dwell": dwell})


def frames(count, seed=0):
    """The state in each of ``count`` frames. It changes in one frame of five."""
    rng = np.random.default_rng(seed)
    return NAMES[(rng.integers(1, 3, count) * (rng.random(count) < 0.2)).cumsum() % 3]


def sequences(data):
    """Each stretch as its states and, for events, the dwell times of all but the last."""
    found = []
    for start, stop in zip(data.starts, data.stops, strict=True):
        states = [data.labels[int(code)] for code in data.frames[start:stop, 0]]
        waits = [] if data.waits is None else data.waits[start : stop - 1] * np.float64(data.dt)
        found.append((states, np.round(waits, 3).tolist()))
    return sorted(found)


def as_sequences(*tables):
    """What ``sequences`` gives for these stretches, each a table of visits or a row of states."""
    return sorted(
        (list(t.state), t.dwell[:-1].round(3).tolist()) if hasattr(t, "dwell") else (list(t), [])
        for t in tables
    )


def said(data):
    return " ".join(data.source["preparation"] + data.source["dropped"])
