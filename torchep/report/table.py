"""The comparison table that ``print(report)`` shows. Its own words and signs are ASCII."""

import sys
import textwrap

from torchep.report import facts, wording
from torchep.report.formatting import aligned, printable
from torchep.results import Result

WIDTH = 99


def render(report: Result) -> str:
    best = wording.best(report)
    headline = f"{best} {wording.rate_unit(report)}" if best else "no estimate"
    lines = [f"Entropy production rate: {headline}"]
    lines += wrapped("  ", "; ".join(wording.evidence(report)))
    lines += wrapped("  ", f"Verdict: {report.verdict}. {wording.advice(report)}")
    lines += ["", *_comparison(report), ""]
    notes = facts.facts(report)
    for warning in report.warnings:
        notes.append(
            ("Warning", printable(f"[{warning.code}] {' '.join(warning.message.split())}"))
        )
    margin = max(len(label) for label, _ in notes) + 2
    for label, words in notes:
        lines += wrapped(f"{label}:".ljust(margin), words)
    return "\n".join(lines)


def _comparison(report: Result) -> list[str]:
    sections = wording.sections(report)
    first, *_ = sections
    table = [(first, "", "from the data", "exact" if wording.has_exact(report) else "")]
    for rows in sections.values():
        table += [(f"  {r.name}", _encodable(r.meaning), r.shown(), r.shown_exact()) for r in rows]
    header, *lined_up = aligned(table)
    lines = []
    for heading, rows in sections.items():
        lines += [header if heading == first else heading, *(lined_up.pop(0) for _ in rows)]
    return lines


def _encodable(words: str) -> str:
    # Names from a file may hold any character, and printing them must not fail.
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return words.replace("±", "+/-").encode(encoding, "backslashreplace").decode(encoding)


def wrapped(label: str, words: str) -> list[str]:
    return textwrap.wrap(
        _encodable(words),
        WIDTH,
        initial_indent=label,
        subsequent_indent=" " * len(label),
        break_on_hyphens=False,
    )
