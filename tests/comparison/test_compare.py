import csv
import json
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch

import torchep
from tests.tutorials import run_tutorial
from torchep import InputError
from torchep.cli import main
from torchep.comparison import trials

ROOT = Path(__file__).parents[2]
DT = 0.05
pytestmark = pytest.mark.usefixtures("in_scratch")


def beads(seed, frames=3000, **system):
    return torchep.BeadSpring(**system).simulate(frames, DT, seed=seed)[0].numpy()


def timed(seed, dt=DT, names="xy"):
    return pd.DataFrame(beads(seed, 300), columns=list(names)).assign(time=np.arange(300) * dt)


@pytest.fixture
def calls(monkeypatch):
    """The steps of each estimate. The third one is stopped, as by Ctrl-C."""
    steps = []

    def counted(data, **options):
        steps.append(data.steps)
        if len(steps) == 3:
            raise KeyboardInterrupt
        return torchep.estimate(data, **options)

    monkeypatch.setattr(trials, "estimate", counted)
    return steps


def test_the_tutorial_does_what_it_says():
    plt.switch_backend("agg")
    names, printed = run_tutorial("compare.md")
    plt.close("all")

    # Four standard errors, which chance passes in one of these 18 figures once in 500.
    t_cold = np.concatenate(list(names["baths"].values()))
    truth, result = (250 - t_cold) ** 2 / (1000 * t_cold), names["result"]
    assert truth.reshape(2, 6).mean(1).round(1).tolist() == [0.8, 2.1]
    assert (abs(result.table["value"] - truth) < 4 * result.table["stderr"]).all()
    assert result.table["recording"][0] == str(Path("control/cell1.npy"))
    [difference] = printed[0]["differences"]
    assert (
        0 < difference["ci95_low"] < truth[6:].mean() - truth[:6].mean() < difference["ci95_high"]
    )
    assert [(row["start"], row["stop"]) for row in printed[1]["table"]][2:] == [(400, 600)]
    for row in printed[1]["table"]:
        assert abs(row["value"] - truth[6]) < 4 * row["stderr"]
        assert row["control_value"] < 4 * row["control_stderr"] < row["value"]
    report = torchep.Report.load(Path("study/trials", result.table["trial"][0]))
    assert report.entropy_production.value == result.table["value"][0]
    assert Path("study/comparison.pdf").exists()
    assert not Path("in_time/groups.csv").exists()


def test_a_stopped_comparison_goes_on_and_notices_what_has_changed(calls):
    for seed in range(3):
        np.save(f"{seed}.npy", beads(seed, 3001 + seed))
    with pytest.raises(KeyboardInterrupt):
        torchep.compare("*.npy", DT, out="out")
    with pytest.raises(InputError, match="unfinished"):
        torchep.Comparison.load("out")
    first = torchep.compare("*.npy", DT, out="out")
    assert calls == [3000, 3001, 3002, 3002]

    record = Path("out/comparison.json").read_bytes()
    with pytest.raises(InputError, match="have changed"):
        torchep.compare("*.npy", DT, out="out", folds=4)
    np.save("1.npy", beads(7, 3002))
    with pytest.raises(InputError, match="have changed"):
        torchep.compare("*.npy", DT, out="out")
    assert Path("out/comparison.json").read_bytes() == record
    second = torchep.compare("*.npy", DT, out="out", overwrite=True)
    assert calls[4:] == [3001]
    assert (first.table["value"] == second.table["value"]).tolist() == [True, False, True]


def test_an_unreadable_file_costs_its_row_and_names_stay_text(capsys):
    group, names = "=$<b>x</b>\\frac$", ["+1.npy", "@&amp;.npy", "bad.npy"]
    for seed, name in enumerate(names[:2]):
        np.save(name, beads(seed))
    Path(names[2]).write_bytes(b"\x93NUMPY")
    assert main(["compare", "--group", group, *names, "--dt", str(DT), "--out", "out"]) == 1
    assert "No result in 1 of 3 rows (bad.npy)" in capsys.readouterr().out
    with open("out/recordings.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [(row["group"], row["recording"], bool(row["value"])) for row in rows] == [
        (f"'{group}", "'+1.npy", True),
        (f"'{group}", "'@&amp;.npy", True),
        (f"'{group}", "bad.npy", False),
    ]
    result = torchep.Comparison.load("out")
    assert result.groups[["count", "missing"]].values.tolist() == [[2, 1]]
    page = Path("out/comparison.html").read_text("utf-8")
    assert "<b>x" not in page
    assert "&lt;b&gt;x" in page
    assert "@&amp;amp;.npy" in page


def test_workers_give_the_same_rows_and_the_tracks_of_one_file_can_be_pairs():
    np.save("before.npy", [beads(0), beads(1)])
    groups = {"before": "before.npy", "after": torch.tensor(np.stack([beads(2), beads(3)]))}
    options = {"dt": DT, "each_track": True, "paired": True, "out": "out"}
    here = torchep.compare(groups, **options).table
    shutil.rmtree(folder := Path("out/trials", here["trial"][3]))
    there = torchep.compare(groups, **options, workers=2).table
    assert (folder / "log.txt").exists()
    assert here["pair"].tolist() == [1, 2, 1, 2]
    assert here["value"][1] == torchep.estimate(beads(1), DT).entropy_production.value
    assert there["value"].tolist() == pytest.approx(here["value"].tolist())


def test_stretches_follow_a_change_and_a_gap_costs_its_row():
    x = np.concatenate([beads(0, t_cold=250), np.full((3000, 2), np.nan), beads(1, 3500)])
    result = torchep.compare(x, DT, segment=150, time_unit="ms", temperature=300)
    table = result.table
    assert result.settings["unit"] == "k_B/ms"
    assert table["power.value"][2] / table["value"][2] / 1.380649e-23 == pytest.approx(300_000)
    assert table["start"].tolist() == [0, 150, 300]
    assert table["error"][1] == "It holds no step."
    assert (abs(table["value"] - [0, 0, 2.025]) < 4 * table["stderr"])[[0, 2]].all()


def test_events_are_cut_by_their_times():
    generator = np.random.default_rng(0)
    waits = np.concatenate([generator.exponential(1 / rate, 1000 * rate) for rate in (1, 4)])
    states = np.where(generator.random(5000) < 0.75, 1, -1).cumsum() % 3
    events = pd.DataFrame({"time": waits.cumsum(), "state": np.array(list("abc"))[states]})
    table = torchep.compare(events, segment=900, dynamics="discrete").table
    # A stretch lacks up to one wait at each end.
    assert table["duration"].tolist() == pytest.approx([900, 900], abs=2 * waits.max())
    late = ((events["time"] > 900) & (events["time"] < 1800)).sum() / 900
    assert (abs(table["value"] - np.log(3) / 2 * np.array([1, late])) < 4 * table["stderr"]).all()


@pytest.mark.parametrize(
    ("x", "options", "message"),
    [
        ({"a": [beads(0)], "b": []}, {}, "The group b is empty"),
        ({"a": [beads(0)], "b": "none/*.csv"}, {}, "The group b lacks recordings"),
        ({}, {}, "one group or more"),
        ([beads(0), beads(1, beads=3)], {}, "x1, x2, x3, but the recording 1"),
        ([timed(0), timed(1, names="xz")], {"dt": None}, "columns x, z, but"),
        ([timed(0), timed(1, 2 * DT)], {"dt": None}, "Frames are 0.1 apart in the recording 2"),
        ({"a": beads(0), "b": beads(0)}, {}, "would count twice"),
        ({"a": [beads(0), beads(1)], "b": beads(2)}, {"paired": True}, "2 in a, 1 in b"),
        (beads(0), {"segment": 2}, "A segment of 2 is too short. Too little data: 39 steps"),
        (beads(0), {"segment": 1e-9}, "too short"),
        (beads(0), {"segment": 100}, "too long: the recording lasts 150"),
        ([beads(0), beads(1)], {"segment": 50}, "one recording, and there are 2"),
        (beads(0), {"dt": None}, "time between frames is not known"),
        (beads(0), {"pared": True}, "Did you mean paired"),
        (beads(0), {"folds": 1}, "folds must be"),
        (beads(0), {"training": torchep.Training(folder="fits")}, "no folder of checkpoints"),
    ],
)
def test_what_cannot_be_compared_is_refused(x, options, message):
    with pytest.raises(InputError, match=message):
        torchep.compare(x, **{"dt": DT} | options)


def test_a_folder_of_other_files_is_left_alone():
    Path("groups.csv").write_text("mine")
    with pytest.raises(InputError, match="not a comparison's"):
        torchep.compare(beads(0), DT, out=".", overwrite=True)
    assert Path("groups.csv").read_text() == "mine"


@pytest.mark.parametrize("line", ["", "a.npy --group b b.npy", "--group a a.npy --group a b.npy"])
def test_the_command_needs_files_or_distinct_groups(line, capsys):
    assert main(["compare", *line.split()]) == 2
    assert "each group once" in capsys.readouterr().err


def test_the_stored_sample_loads_and_a_newer_or_damaged_one_is_refused():
    shutil.copytree(ROOT / "tests/stored/comparison_v1", "out")
    result = torchep.Comparison.load("out")
    means = result.table.groupby("group", sort=False)["value"].mean()
    assert result.differences["value"][0] == pytest.approx(means.iloc[1] - means.iloc[0])
    assert "treated less control" in str(result)
    assert "data:image/png" in result._repr_html_()
    record = json.loads(Path("out/comparison.json").read_text())
    for change, message in ({"format_version": 2}, "Upgrade"), ({"table": [{}]}, "damaged"):
        Path("out/comparison.json").write_text(json.dumps(record | change))
        with pytest.raises(InputError, match=message):
            torchep.Comparison.load("out")
