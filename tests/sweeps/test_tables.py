import io
import json
from pathlib import Path

import pytest

from tests.sweeps.helpers import table
from torchep.sweeps.plot import summary_figure
from torchep.sweeps.tables import SUMMARISED, figures_of, summarise, summary_text, write_csv


def test_a_row_holds_the_total_over_time_and_not_the_curve():
    path = Path(__file__).parents[1] / "stored/report_v1_driven/report.json"
    report = json.loads(path.read_text("utf-8"))
    figures = {key: value for key, value in figures_of(report).items() if "in_time" in key}
    assert figures["in_time.total.value"] == report["in_time"]["total"]["value"]
    assert all(key.startswith("in_time.total.") for key in figures)


@pytest.mark.parametrize("figure", ["entropy_production", "per_unit", "in_time.total"])
@pytest.mark.parametrize(
    ("values", "simulated", "expected"),
    [
        ([2.0], True, 0.04),
        ([1.993, 2.007], True, 0.04 / 2**0.5),
        # Seeds that share one recording share its error.
        ([1.993, 2.007], False, 0.04),
        ([1.5, 2.5], True, 0.5),
    ],
)
def test_a_mean_has_the_errors_of_its_trials(figure, values, simulated, expected):
    rows = [
        {"trial": "t", "seed": seed, "status": "ok", "verdict": "estimate", "version": "1"}
        | dict.fromkeys(SUMMARISED.values())
        | {"method": method, "simulated": simulated}
        | {f"{figure}.value": value, f"{figure}.stderr": 0.04}
        for seed, (value, method) in enumerate(zip(values, ["overdamped", "general"], strict=False))
    ]
    (summary,) = summarise(rows)
    assert summary[f"{figure}.stderr"] == pytest.approx(expected)
    assert summary["method"] == ("general overdamped" if values[1:] else "overdamped")
    header, line = summary_text(rows).splitlines()[1:]
    assert figure in header
    assert f"+/- {expected:.2g}" in line
    assert summary["method"] in line


def test_a_mean_has_the_worst_verdict_of_the_rates_in_it():
    groups = [("estimate", "none"), ("estimate", "lower_bound"), ("doubtful", "estimate"), ["none"]]
    rows = [
        {"trial": "t", "folds": index, "status": "ok", "verdict": verdict, "version": "1"}
        | dict.fromkeys(SUMMARISED.values(), None if verdict == "none" else 1.0 + index)
        for index, group in enumerate(groups)
        for verdict in group
    ]
    summaries = [(row["verdict"], row["doubtful"]) for row in summarise(rows)]
    assert summaries == [("estimate", 0), ("lower_bound", 0), ("doubtful", 1), ("none", 0)]
    assert "doubtful" in summary_text(rows).splitlines()[-2]
    lines = {line.get_label(): line.get_xydata() for line in summary_figure(rows).axes[0].lines}
    assert (lines["lower bound"].tolist(), lines["doubtful"].tolist()) == ([[1, 2]], [[2, 3]])


def test_names_stay_text_in_the_tables_and_the_plot(tmp_path):
    names = ["=1+1", "@a", "-b", "\t+c", r"$\nonsense{$"]
    figures = dict.fromkeys(SUMMARISED.values(), -1.5) | {"verdict": "estimate", "version": "1"}
    rows = [
        {"trial": "t", "data.array": name, "data.time_column": names[-1], "status": "ok"} | figures
        for name in names
    ]
    write_csv(tmp_path / "summary.csv", summarise(rows))
    written = table(tmp_path / "summary.csv")
    assert [row["data.array"] for row in written] == [f"'{n}" for n in names[:4]] + names[4:]
    assert written[0]["tur_bound.mean"] == "-1.5"
    figure = summary_figure(rows[-1:])
    figure.savefig(io.BytesIO(), dpi=20)
    assert figure.axes[0].get_xticklabels()[0].get_text() == names[-1]
