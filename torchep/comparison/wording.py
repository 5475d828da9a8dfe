"""What a comparison says, in the notes and tables that its text and its page share."""

from collections import Counter
from collections.abc import Iterator

from torchep.report.formatting import aligned, interval_ends, number, printable, spelled, with_error
from torchep.report.table import wrapped
from torchep.results import SIGNIFICANCE
from torchep.sweeps.tables import Row

# Below this, a p-value rests on the assumed shape of a tail.
_LEAST_P = 1e-3
_MOST_NAMES = 5


def notes(document: Row) -> list[str]:
    """Return all that limits what may be said of the figures."""
    return list(_notes(document["table"], document["groups"], document["differences"]))


def _notes(table: list[Row], groups: list[Row], differences: list[Row]) -> Iterator[str]:
    def named(rows: list[Row]) -> str:
        names = [f"{row['group']}: " * (len(groups) > 1) + row["recording"] for row in rows]
        more = f"; and {len(rows) - _MOST_NAMES} more" * (len(rows) > _MOST_NAMES)
        return f"{len(rows)} of {len(table)} rows ({'; '.join(names[:_MOST_NAMES])}{more})"

    for error in dict.fromkeys(row["error"] for row in table if row["error"]):
        yield f"No result in {named([row for row in table if row['error'] == error])}. {error}"
    if rows := [row for row in table if row["verdict"] == "none" and not row["error"]]:
        biased = " They may be the highest or lowest, so the mean of the rest is doubtful."
        yield f"No rate can be trusted in {named(rows)}.{biased * bool(groups)}"
    if rows := [row for row in table if row["verdict"] == "doubtful"]:
        kept = " They count in their groups, since leaving them out could bias the means."
        yield f"The rate may be off either way in {named(rows)}.{kept * bool(groups)}"
    if rows := [row for row in table if "outvoted" in (row["warnings"] or "")]:
        yield (
            f"The general method was called for by only {named(rows)}, which are marked outvoted. "
            "To use it for all, give dynamics='general'."
        )
    if rows := [row for row in table if row["model"] == "witness"]:
        yield (
            f"The method failed in {named(rows)}, and the witness stands in. That is a looser "
            "bound, so those rows may be lower for this reason alone. Try dynamics='general'."
        )
    if bounds := sum(row["verdict"] == "lower_bound" for row in table):
        yield (
            f"Lower bounds are being compared, in {bounds} of {len(table)} rows. A higher bound "
            "means that more irreversibility is visible in these coordinates. It does not prove "
            "that more entropy is produced, and no upper end limits the true rate."
        )
    durations = {row["group"]: row["duration"] for row in groups}
    for row in (row for row in differences if row["unequal_lengths"]):
        ours, theirs = (
            f"{number(durations[row[k]], 3)} in {row[k]}" for k in ("group", "reference")
        )
        yield (
            f"The recordings last {ours}, but {theirs}, on average. A model finds more in more "
            "data, so unequal lengths could make a difference where there is none, above all "
            "between bounds. Cut them to one length with time_range, and compare again."
        )
    if few := [row["group"] for row in groups if row["count"] < 2]:
        yield (
            f"Fewer than two recordings have a rate in the group {' and '.join(few)}. The "
            "scatter between samples is then unknown, so there is no interval and no test."
        )
    if "control_p_value" in table[0]:
        tested = [row["control_p_value"] for row in table if row["control_p_value"] is not None]
        yield (
            f"Of the reversible controls, {sum(p < SIGNIFICANCE for p in tested)} of {len(tested)} "
            "have p < 0.05, where chance gives up to 1 in 20."
        )
    if not groups:
        yield (
            "Each stretch is taken for a steady state, and has a 95% interval of its own. A "
            "shorter rest at the end is left out. Stretches of one recording are not independent "
            "samples, so they are not tested against each other."
        )


def headline(document: Row) -> str:
    count, settings = len(document["table"]), document["settings"]
    if segment := settings["segment"]:
        return f"{count} stretches of {number(segment)} {settings['time_unit']}".rstrip()
    groups = len(document["groups"])
    return f"{count} recording{'s' * (count > 1)}" + f" in {groups} groups" * (groups > 1)


def method(document: Row) -> str:
    found = (code for row in document["table"] for code in (row["warnings"] or "").split())
    counts = ", ".join(f"{code} ({count})" for code, count in Counter(found).most_common())
    warnings = f" Warnings, with their numbers of rows: {counts}." * bool(counts)
    return printable(f"One method for all: {document['settings']['model']}.{warnings}")


def p_text(p: float | None) -> str:
    return "" if p is None else f"< {_LEAST_P}" if p < _LEAST_P else number(p, 2)


def sections(document: Row, typeset: bool = False) -> dict[str, list[list[str]]]:
    """Return each table under its heading, with its columns' titles as the first row."""

    def rate(row: Row, prefix: str = "") -> str:
        value, error = row[f"{prefix}value"], row[f"{prefix}stderr"]
        return "n/a" if value is None else with_error(value, error, typeset=typeset)

    def cells(row: Row, *names: str) -> list[str]:
        ends = row["ci95_low"], row["ci95_high"]
        shown = [] if None in ends else interval_ends(ends, row["stderr"], typeset=typeset)
        figures = rate(row), " to ".join(shown), p_text(row["p_value"]), spelled(row["verdict"])
        return [*(printable(name, 60) for name in names), *figures]

    table, groups, differences = (document[key] for key in ("table", "groups", "differences"))
    titles = ["95% interval", "p (reversible)", "verdict"]
    keys = ["group", "recording"][len(groups) < 2 :]
    rows = [[*keys[:-1], "recording" if groups else "time", "rate", *titles]]
    rows += [cells(row, *(row[key] for key in keys)) for row in table]
    if "control_value" in table[0]:
        for shown, words in zip(
            rows, ["control", *(rate(r, "control_") for r in table)], strict=True
        ):
            shown.append(words)
    how = "Paired differences" if document["settings"]["paired"] else "Differences"
    how += f", corrected for {len(differences)} tests" * (len(differences) > 1)
    found = {
        how: [["groups", "difference", "95% interval", "p (equal)", "verdict"]]
        + [cells(row, f"{row['group']} less {row['reference']}") for row in differences],
        "Groups": [["group", "n", "mean", *titles]]
        + [cells(row, row["group"], str(row["count"])) for row in groups],
        "Recordings" if groups else "Stretches": rows,
    }
    return {heading: rows for heading, rows in found.items() if rows[1:]}


def text(document: Row) -> str:
    lines = wrapped(
        "", f"Entropy production in {headline(document)}, in {document['settings']['unit']}"
    )
    lines += wrapped("  ", method(document))
    for heading, rows in sections(document).items():
        lines += ["", heading, *(f"  {line}" for line in aligned(rows))]
    lines += [""] * bool(document["notes"])
    for note in document["notes"]:
        lines += wrapped("Note: ", printable(" ".join(note.split())))
    return "\n".join(lines)
