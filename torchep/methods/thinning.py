"""Thinning: a true rate changes little when every second frame is dropped.

What an instrument adds, by a filter or a delay between channels, falls to a third or less, and a
wrong correction changes too. If the whole figure r₁ and the thinned r₂ disagree, the interval is
widened to hold r₂ + (r₂ − r₁) / 2, which is where further thinning would lead if each change were a
third of the last. This test needs a signal that outlasts a few frames.
"""

from dataclasses import replace

import numpy as np

from torchep.diagnostics import Evidence
from torchep.methods.crossfit import trial
from torchep.methods.method import CrossFit, Method
from torchep.stats.interval import Rate
from torchep.stats.tolerances import MATERIAL

# A rate of so many times its resolution has an error of 5%. One block in so many is always used.
_RESOLUTIONS, _SPARSEST = 1600, 4


def disagreeing(method: Method, fit: CrossFit, evidence: Evidence) -> Rate | None:
    """Return the thinned rate, if it contradicts that of the ``fit``."""
    if not (evidence.detected and evidence.slow):
        return None
    if (thinned := method.thinned(fit, lambda: _refitted(method, fit))) is None:
        return None
    value = fit.rate.value
    below, above = np.hypot(
        np.subtract(thinned.ci95, thinned.value), np.subtract(fit.rate.ci95[::-1], value)
    )
    low, high = thinned.value - below, thinned.value + above
    return thinned if high < (1 - 2 * MATERIAL) * value or low > (1 + MATERIAL) * value else None


def widened(rate: Rate, thinned: Rate) -> Rate:
    """Return the ``rate`` with an interval that allows for the ``thinned`` one."""
    ends = np.add(thinned.ci95, (thinned.value - rate.value) / 2).tolist()
    low, high = max(min(rate.ci95[0], ends[0]), 0.0), max(rate.ci95[1], ends[1])
    stretch = (high - low) / (rate.ci95[1] - rate.ci95[0])
    return replace(rate, stderr=rate.stderr * stretch, ci95=(low, high))


def _refitted(method: Method, fit: CrossFit) -> Rate | None:
    """Run the method again, with no richer models, on as many of the blocks as the test needs."""
    request, blocks = method.request, fit.blocks
    if not (trained := any(model.used for model in fit.models if model.trained)):
        enough = fit.rate.value / (_RESOLUTIONS * fit.rate.resolution)
        blocks = blocks.select(np.arange(len(blocks)) % int(np.clip(enough, 1, _SPARSEST)) == 0)
    if request.may_train and not any(model.trained for model in fit.models):
        request = replace(request, fit="closed_form")
    found = trial(type(method), request, blocks.data.thinned())
    # Half of the frames may be too few for a network, and a simpler model would see less anyway.
    return found.rate if found and (not trained or all(m.used for m in found.models)) else None
