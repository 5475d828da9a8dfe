"""The tutorial's snippets and commands, run as they are printed."""

from pathlib import Path

from tests.tutorials import run_tutorial


def test_the_tutorial_does_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, reports = run_tutorial("driven.md")

    # Four standard errors, which chance passes about once in 5,000.
    for report, truth in zip(
        [names["report"].to_dict(), *reports], (0.81, 0.81, 5.03), strict=True
    ):
        total = report["in_time"]["total"]
        assert abs(total["value"] - truth) < 4 * total["stderr"] < 0.4 * truth
    assert Path("stiffened/figures/rate_in_time.png").exists()
