"""Thinning: a true rate changes little when every second frame is dropped.

What an instrument adds, by a filter or a delay between channels, falls away, and a wrong correction
changes too. So frames are dropped again for as long as the rate keeps changing, and the interval is
widened to hold the last figure. If that has not settled, it holds 2 rₙ − rₙ₋₁, which is the true
rate if the instrument adds a fixed entropy to each frame. The signal must outlast a few frames.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from torchep.diagnostics import Evidence
from torchep.methods.crossfit import trial
from torchep.methods.method import CrossFit, Method
from torchep.stats.interval import Rate
from torchep.stats.tolerances import MATERIAL

# A rate of so many times its resolution has an error of 5%. One block in so many is always used.
_RESOLUTIONS, _SPARSEST = 1600, 4
# The share of the variance that lies in the dropped frames, even where the errors are alike.
_UNSHARED = 0.1


def tested(method: Method, fit: CrossFit, evidence: Evidence) -> Evidence:
    """Return the ``evidence``, with an interval that allows for thinning and for its ambiguity."""
    rate, thinned = fit.rate, _disagreeing(method, fit, evidence)
    low, high = rate.ci95[0] / (1 + evidence.ambiguity), rate.ci95[1]
    if thinned:
        *_, before, last = rate, *thinned
        ends = _extrapolated(before, last) if _differ(before, last) else last.ci95
        low, high = max(min(low, ends[0]), 0.0), max(high, ends[1])
        rate = replace(rate, stderr=rate.stderr * (high - low) / (rate.ci95[1] - rate.ci95[0]))
    return replace(evidence, rate=replace(rate, ci95=(low, high)), thinned=thinned)


def _extrapolated(before: Rate, last: Rate) -> list[float]:
    """Return the interval of 2 rₙ − rₙ₋₁. The two fits' own misfits do not cancel in it."""
    added = 3 * (last.systematic * last.value) ** 2 + (before.systematic * before.value) ** 2
    reach = np.hypot(np.subtract(last.ci95, last.value), 2 * np.sqrt(added))
    return (2 * last.value - before.value + reach * [-1, 1]).tolist()


def _disagreeing(method: Method, fit: CrossFit, evidence: Evidence) -> list[Rate]:
    """Return the rates from every 2nd, 4th, … frame, if one of them contradicts the ``fit``."""
    rates, contradicted = [fit.rate], False
    while evidence.detected and evidence.outlasts(stride := 2 ** len(rates)):
        if (found := method.thinned(fit, stride, partial(_refitted, method, fit, stride))) is None:
            break
        before, halvings = rates[-1], len(rates)
        rates.append(found)
        contradicted |= _differ(fit.rate, found, halvings)
        # A filter that spans a few frames goes slowly at first, so a hint is followed up.
        hinted = found.value < before.value and _differ(before, found, sigmas=1)
        if contradicted and (not _differ(before, found) or 2 * found.ci95[0] < before.value):
            break
        if not (contradicted or hinted):
            break
    return rates[1:] if contradicted else []


def _differ(whole: Rate, thinned: Rate, halvings: int = 1, sigmas: int = 2) -> bool:
    """Whether they differ by more than chance allows, and than a true rate would lose.

    They share most of their scatter, so their difference has the difference of their variances
    (Hausman, Econometrica 46, 1251, 1978). The noise of the fitted weights is not shared. What a
    true rate loses grows with the time between the frames.
    """
    own = 2 * whole.resolution * whole.overfit + (whole.systematic * whole.value) ** 2
    variance = abs(thinned.stderr**2 - whole.stderr**2) + 2 * own + _UNSHARED * whole.stderr**2
    change, chance = thinned.value - whole.value, sigmas * np.sqrt(variance)
    allowed = MATERIAL * whole.value * (2**halvings - 1)
    return not -2 * allowed - chance <= change <= allowed + chance


def _refitted(method: Method, fit: CrossFit, stride: int) -> Rate | None:
    """Run the method again, with no richer models, on as many of the blocks as the test needs."""
    request, blocks = method.request, fit.blocks
    if not (trained := any(model.used for model in fit.models if model.trained)):
        enough = fit.rate.value / (_RESOLUTIONS * stride / 2 * fit.rate.resolution)
        blocks = blocks.select(np.arange(len(blocks)) % int(np.clip(enough, 1, _SPARSEST)) == 0)
    if request.may_train and not any(model.trained for model in fit.models):
        request = replace(request, fit="closed_form")
    if request.training.folder is not None:
        folder = Path(request.training.folder, f"every-{stride}-frames")
        request = replace(request, training=replace(request.training, folder=str(folder)))
    found = trial(type(method), request, blocks.data._thinned(stride))
    # Half of the frames may be too few for a network, and a simpler model would see less anyway.
    return found.rate if found and (not trained or all(m.used for m in found.models)) else None
