"""Whether intervals and p-values keep their promises over independent runs.

Counting misses needs about 250 runs to tell a coverage of 95% from one of 85%. These checks use
how far each run lies from the truth, and need far fewer.
"""

import numpy as np
from scipy import stats

FALSE_ALARMS = 1e-3


def standard_scores(rates, truth):
    """Each error, scaled so that the end of its own 95% interval lies at ±1.96."""
    value, (low, high) = np.array([r.value for r in rates]), np.transpose([r.ci95 for r in rates])
    reach = np.where(value > truth, value - low, high - value)
    return stats.norm.isf(0.025) * (value - truth) / reach


def assert_covers(rates, truth, false_alarms=FALSE_ALARMS):
    """Test the sum of the squared scores, which grows with their mean and with their spread.

    By default, a true coverage of 95% fails once in 1,000 seeds. One of 82% has a mean score of
    1.03 or a spread of 1.46: 80 runs catch it 96% of the time or more, and 100 runs 99%.
    Intervals that are over twice as wide as they need to be fail too.
    """
    z = standard_scores(rates, truth)
    seen = f"The scores have the mean {z.mean():.2f} and the spread {z.std():.2f}."
    assert np.sum(z**2) < stats.chi2.isf(false_alarms, len(z)), seen
    assert z.std() > 0.5, seen


def assert_no_excess_alarms(p_values):
    """Test p-values of reversible data by Fisher's method: −2 Σ ln p is χ² if they are uniform.

    Valid p-values fail at most once in 1,000 seeds. Let their normal scores be shifted so that 15%
    lie below 0.05, in place of 5%: 60 runs catch that 89% of the time, and 100 runs 99%.
    """
    pooled = stats.combine_pvalues(p_values, method="fisher").pvalue
    assert pooled > FALSE_ALARMS, f"{np.mean(np.less(p_values, 0.05)):.0%} lie below 0.05."
