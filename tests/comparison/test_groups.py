"""The statistics of groups, on rows that are drawn directly, with no estimate."""

import numpy as np
import pytest
from scipy import stats

from torchep.comparison.groups import difference_rows, group_rows
from torchep.comparison.wording import notes

A, B = [1.0, 1.4, 0.7, 1.2, 0.9], [1.9, 2.9, 1.2, 2.2, 1.6]


def rows(group, values, stderr=0.01, **facts):
    plain = {"p_value": 1e-9, "verdict": "estimate", "duration": 100.0, "model": "m"}
    plain |= {"error": None, "warnings": "", "stderr": stderr, "group": group}
    return [
        plain | {"recording": str(n), "pair": n, "value": value} | facts
        for n, value in enumerate(values)
    ]


def said(table):
    found = {"groups": group_rows(table), "differences": difference_rows(table, False)}
    return " ".join(notes(found | {"table": table}))


@pytest.mark.parametrize("paired", [False, True])
def test_precise_rows_give_welchs_or_the_paired_test(paired):
    [found] = difference_rows(rows("a", A) + rows("b", B), paired)
    test = stats.ttest_rel(B, A) if paired else stats.ttest_ind(B, A, equal_var=False)
    expected = [test.pvalue, *test.confidence_interval()]
    assert [found[name] for name in ("p_value", "ci95_low", "ci95_high")] == pytest.approx(expected)


def test_a_groups_interval_is_students_and_no_narrower_than_its_own_errors_allow():
    scattered, agreeing = group_rows(rows("a", A) + rows("b", [2.0] * 4, stderr=0.4))
    expected = stats.ttest_1samp(A, 0).confidence_interval()
    assert (scattered["ci95_low"], scattered["ci95_high"]) == pytest.approx(expected)
    assert agreeing["stderr"] == pytest.approx(0.2)


def test_several_groups_are_corrected_for():
    [alone] = difference_rows(rows("a", A) + rows("b", B), False)
    first, *others = difference_rows(rows("a", A) + rows("b", B) + rows("c", A), False)
    assert [(row["group"], row["reference"]) for row in others] == [("c", "a"), ("c", "b")]
    assert first["p_value"] == pytest.approx(3 * alone["p_value"])
    assert first["ci95_low"] < 0 < alone["ci95_low"]


def test_a_pair_that_lacks_a_rate_is_left_out():
    table = rows("a", A) + rows("b", B)
    table[1] |= {"value": None, "verdict": "none", "error": "It is damaged."}
    [found] = difference_rows(table, True)
    assert found["p_value"] == pytest.approx(stats.ttest_rel(*np.delete([B, A], 1, 1)).pvalue)
    assert found["verdict"] == "estimate"


def test_rates_that_are_cut_off_at_zero_do_not_make_a_difference_at_equilibrium():
    """Welch's plain test finds one in most of these. At 5%, over 20 of 200 has a chance of 0.1%."""
    generator, alarms, plain = np.random.default_rng(0), 0, 0
    for _ in range(200):
        short, long = (np.maximum(generator.normal(0, s, 30), 0).tolist() for s in (1, 0.2))
        table = rows("a", short, 1.0, p_value=0.5) + rows("b", long, 0.2, p_value=0.5)
        alarms += difference_rows(table, False)[0]["p_value"] < 0.05
        plain += stats.ttest_ind(short, long, equal_var=False).pvalue < 0.05
        assert group_rows(table)[0]["ci95_low"] == 0
    assert alarms <= 20 < 100 < plain


@pytest.mark.parametrize(
    ("change", "verdict", "words"),
    [
        ({}, "estimate", ""),
        ({"duration": 200.0}, "estimate", "unequal lengths"),
        ({"verdict": "lower_bound"}, "between_bounds", "Lower bounds are being compared"),
        ({"verdict": "lower_bound", "duration": 50.0}, "between_bounds", "unequal lengths"),
        ({"verdict": "lower_bound", "duration": 200.0}, "doubtful", "unequal lengths"),
        ({"verdict": "lower_bound", "model": "witness"}, "doubtful", "witness stands in"),
        ({"verdict": "doubtful"}, "doubtful", "off either way"),
    ],
)
def test_a_difference_says_what_limits_it(change, verdict, words):
    table = rows("a", A) + rows("b", B, **change)
    assert difference_rows(table, False)[0]["verdict"] == verdict
    assert words in said(table) if words else said(table) == ""


def test_a_withheld_rate_puts_its_group_in_doubt():
    table = rows("a", A) + rows("a", [None], verdict="none")
    [group] = group_rows(table)
    assert (group["count"], group["missing"], group["verdict"]) == (5, 1, "doubtful")
    assert "No rate can be trusted in 1 of 6" in said(table)


def test_one_recording_gives_no_interval_and_no_test():
    table = rows("a", [1.0]) + rows("b", B)
    [difference] = difference_rows(table, False)
    assert group_rows(table)[0]["ci95_high"] is difference["p_value"] is None
    assert "Fewer than two recordings have a rate in the group a" in said(table)
