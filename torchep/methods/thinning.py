"""Thinning: a true rate changes little when every second frame is dropped.

What an instrument adds, by a filter or a delay between channels, falls away, and a wrong correction
changes too. So frames are dropped again for as long as the rate keeps changing, and the interval is
widened to hold the last figure. If that has not settled, it holds 2 rₙ − rₙ₋₁, which is the true
rate if the instrument adds a fixed entropy to each frame. The signal must outlast a few frames.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from torchep.diagnostics import Evidence
from torchep.methods.crossfit import trial
from torchep.methods.method import CrossFit, Method
from torchep.stats.interval import Rate
from torchep.stats.tolerances import MATERIAL

# A rate of so many times its resolution has an error of 5%. One block in so many is always used.
_RESOLUTIONS, _SPARSEST = 1600, 4


def disagreeing(method: Method, fit: CrossFit, evidence: Evidence) -> list[Rate]:
    """Return the rates from every 2nd, 4th, … frame, if the first contradicts the ``fit``."""
    rates = [fit.rate]
    while evidence.detected and evidence.outlasts(stride := 2 ** len(rates)):
        if (found := method.thinned(fit, stride, partial(_refitted, method, fit, stride))) is None:
            break
        rates.append(found)
        if not _differ(*rates[-2:]) or 2 * found.ci95[0] < rates[-2].value:
            break
    return rates[1:] if len(rates) > 1 and _differ(*rates[:2]) else []


def _differ(whole: Rate, thinned: Rate) -> bool:
    """Whether they differ by more than both their errors, and than a true rate would lose."""
    below, above = np.hypot(
        np.subtract(thinned.ci95, thinned.value), np.subtract(whole.ci95[::-1], whole.value)
    )
    low, high = thinned.value - below, thinned.value + above
    return bool(high < (1 - 2 * MATERIAL) * whole.value or low > (1 + MATERIAL) * whole.value)


def widened(rate: Rate, thinned: list[Rate]) -> Rate:
    """Return the ``rate`` with an interval that allows for the ``thinned`` ones."""
    *_, before, last = rate, *thinned
    ends = np.add(last.ci95, (last.value - before.value) * _differ(before, last)).tolist()
    low, high = max(min(rate.ci95[0], ends[0]), 0.0), max(rate.ci95[1], ends[1])
    stretch = (high - low) / (rate.ci95[1] - rate.ci95[0])
    return replace(rate, stderr=rate.stderr * stretch, ci95=(low, high))


def _refitted(method: Method, fit: CrossFit, stride: int) -> Rate | None:
    """Run the method again, with no richer models, on as many of the blocks as the test needs."""
    request, blocks = method.request, fit.blocks
    if not (trained := any(model.used for model in fit.models if model.trained)):
        enough = fit.rate.value / (_RESOLUTIONS * stride / 2 * fit.rate.resolution)
        blocks = blocks.select(np.arange(len(blocks)) % int(np.clip(enough, 1, _SPARSEST)) == 0)
    if request.may_train and not any(model.trained for model in fit.models):
        request = replace(request, fit="closed_form")
    found = trial(type(method), request, blocks.data.thinned(stride))
    # Half of the frames may be too few for a network, and a simpler model would see less anyway.
    return found.rate if found and (not trained or all(m.used for m in found.models)) else None
