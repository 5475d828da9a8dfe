"""The tutorial's snippets and commands, run as they are printed."""

import json
import re
import shlex
from pathlib import Path

from torchep.cli import main

PAGE = Path(__file__).parents[3] / "docs" / "driven.md"


def test_the_tutorial_does_what_it_says(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tutorial = PAGE.read_text("utf-8").partition("## A tutorial")[2].partition("\n## ")[0]
    names, reports = {}, []
    for language, block in re.findall(r"```(\w+)\n(.*?)```", tutorial, re.DOTALL):
        if language == "python":
            exec(block, names)
            continue
        capsys.readouterr()
        assert main([*shlex.split(block)[1:], "--json"]) == 0
        reports.append(json.loads(capsys.readouterr().out))

    # Four standard errors, which chance passes about once in 5,000.
    for report, truth in zip(
        [names["report"].to_dict(), *reports], (0.81, 0.81, 5.03), strict=True
    ):
        total = report["in_time"]["total"]
        assert abs(total["value"] - truth) < 4 * total["stderr"] < 0.4 * truth
    assert Path("stiffened/figures/rate_in_time.png").exists()
