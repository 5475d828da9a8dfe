"""The mean of each group of rows, and the differences between the means.

The samples are the units, so an error comes from the scatter between their rates, and is never less
than their own errors imply. Means follow Student's t. Differences follow Welch, Biometrika 34, 28
(1947), or are means over pairs, and are corrected by Bonferroni's rule for the number of them.

A rate that would be negative is reported as zero, which lifts a mean near equilibrium, and most in
short recordings. Each zero stands for a figure that was lower by 0.8 of its error at most, on
average. So an interval reaches further by one error for each, and a test must clear that as well.
"""

from itertools import combinations
from statistics import fmean

import numpy as np
from scipy import special

from torchep.results import SIGNIFICANCE, worst
from torchep.stats.tolerances import TINY
from torchep.sweeps.tables import Row, grouped, mean_of

_FIGURES = ("value", "stderr", "ci95_low", "ci95_high", "p_value", "verdict")
GROUP_COLUMNS = ("group", "count", "missing", *_FIGURES, "std", "duration")
DIFFERENCE_COLUMNS = ("group", "reference", *_FIGURES, "unequal_lengths")
# Groups whose mean durations differ by more than this factor count as unequal.
_UNEQUAL = 1.25


def group_rows(table: list[Row]) -> list[Row]:
    return [_group(rows) for rows in grouped(table, ["group"])]


def difference_rows(table: list[Row], paired: bool) -> list[Row]:
    """Return each later group less each earlier one."""
    pairs = list(combinations(grouped(table, ["group"]), 2))
    return [_difference(later, earlier, paired, len(pairs)) for earlier, later in pairs]


def _group(members: list[Row]) -> Row:
    rows = _measured(members)
    found = dict.fromkeys(GROUP_COLUMNS) | {"group": members[0]["group"], "verdict": "none"}
    found |= {"count": len(rows), "missing": len(members) - len(rows)}
    if not rows:
        return found
    mean = _mean(rows)
    # Fisher's rule combines the tests against time-reversal symmetry.
    logs = np.log([max(row["p_value"], TINY) for row in rows])
    p_value = float(special.chdtrc(2 * len(rows), -2 * logs.sum()))
    # A rate may have been withheld for being too high, which would bias the mean of the rest.
    withheld = any(row["value"] is None and not row["error"] for row in members)
    unsure = withheld or len(rows) < 2
    verdict = worst([*(row["verdict"] for row in rows), "doubtful" if unsure else "estimate"])
    found |= {"value": mean["mean"], "std": mean["std"], "p_value": p_value, "verdict": verdict}
    found["duration"] = fmean(row["duration"] for row in rows)
    if len(rows) > 1:
        reach = float(special.stdtrit(len(rows) - 1, 1 - SIGNIFICANCE / 2)) * mean["stderr"]
        low = max(mean["mean"] - reach - _lift(rows), 0.0) if p_value < SIGNIFICANCE else 0.0
        found |= {"stderr": mean["stderr"], "ci95_low": low, "ci95_high": mean["mean"] + reach}
    return found


def _difference(group: list[Row], reference: list[Row], paired: bool, tests: int) -> Row:
    first, second = _group(group), _group(reference)
    found = dict.fromkeys(DIFFERENCE_COLUMNS) | {"verdict": "none", "unequal_lengths": False}
    found |= {"group": first["group"], "reference": second["group"]}
    ours, theirs = _measured(group), _measured(reference)
    if paired:
        whole = {row["pair"] for row in ours} & {row["pair"] for row in theirs}
        ours, theirs = ([row for row in rows if row["pair"] in whole] for rows in (ours, theirs))
    if min(len(ours), len(theirs)) < 2:
        return found
    means = _mean(ours), _mean(theirs)
    value, variances = means[0]["mean"] - means[1]["mean"], [m["stderr"] ** 2 for m in means]
    error, parts = sum(variances) ** 0.5, zip(variances, (ours, theirs), strict=True)
    freedom = error**4 / sum(variance**2 / (len(rows) - 1) for variance, rows in parts)
    if paired:
        pairs = list(zip(ours, theirs, strict=True))
        errors = [float(np.hypot(a["stderr"], b["stderr"])) for a, b in pairs]
        error = mean_of([a["value"] - b["value"] for a, b in pairs], errors, True)["stderr"]
        freedom = len(pairs) - 1
    low, high = value - _lift(ours), value + _lift(theirs)
    reach = float(special.stdtrit(freedom, 1 - SIGNIFICANCE / (2 * tests))) * error
    p_value = min(2 * tests * float(special.stdtr(freedom, -max(low, -high, 0) / error)), 1.0)

    longer = fmean(row["duration"] for row in ours) / fmean(row["duration"] for row in theirs)
    unequal = max(longer, 1 / longer) > _UNEQUAL
    verdict: str = worst([first["verdict"], second["verdict"]])
    if verdict == "lower_bound":
        # A bound tightens with more data, and the witness is looser than a method.
        mixed = len({row["model"] == "witness" for row in ours + theirs}) > 1
        favoured = unequal and (longer > 1) == (value > 0)
        verdict = "doubtful" if mixed or favoured else "between_bounds"
    figures = value, error, low - reach, high + reach, p_value, verdict
    return found | dict(zip(_FIGURES, figures, strict=True)) | {"unequal_lengths": unequal}


def _measured(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row["value"] is not None]


def _mean(rows: list[Row]) -> Row:
    return mean_of([row["value"] for row in rows], [row["stderr"] for row in rows], True)


def _lift(rows: list[Row]) -> float:
    """Return the most that the rates of zero have added to the mean."""
    return fmean(row["stderr"] * (row["value"] == 0) for row in rows)
