"""Running the tutorial of a page as it is printed."""

import contextlib
import io
import json
import re
import shlex
from pathlib import Path

from torchep.cli import main


def run_tutorial(page):
    """Return the variables of its snippets, and the JSON that each of its commands prints."""
    text = (Path(__file__).parents[1] / "docs" / page).read_text("utf-8")
    tutorial = text.partition("## A tutorial")[2].partition("\n## ")[0]
    names, documents = {}, []
    for language, block in re.findall(r"```(\w+)\n(.*?)```", tutorial, re.DOTALL):
        if language == "python":
            exec(block, names)
            continue
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main([*shlex.split(block)[1:], "--json"]) == 0
        documents.append(json.loads(printed.getvalue()))
    return names, documents
