"""Cross-fitting, written once for every method.

The blocks are parted into folds. For each fold, a model is fitted to the other folds and scored on
that one, so every step is held out once and no model meets its own training data. See Chernozhukov
et al., Econometrics Journal 21, C1 (2018).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from torchep.data.blocks import Blocks
from torchep.data.trajectories import Trajectories
from torchep.errors import InputError
from torchep.methods.method import CrossFit, M, Method
from torchep.methods.request import Request
from torchep.options import FieldSpec, Training
from torchep.results import SIGNIFICANCE
from torchep.stats.interval import Scores, independent_groups, pooled_rate
from torchep.stats.jackknife import mean_rate
from torchep.stats.significance import combined, grouped_p_value, student_p_value


def cross_fit(method: Method[M], blocks: Blocks) -> CrossFit[M]:
    """Run ``method`` on every fold of the ``blocks``."""
    models = method.fit_folds([blocks.training(fold) for fold in range(blocks.split.folds)])
    scores = [method.score(model, blocks.held_out(fold)) for fold, model in enumerate(models)]
    memory = max(model.memory for model in models) * method.rings
    block_time = blocks.data.steps * blocks.data.time_step / len(blocks)
    groups = independent_groups(blocks.joined, block_time, memory)
    tests = [grouped_p_value(z, blocks.joined, groups) for z in method.odd_sums(models[0], blocks)]
    if any(model.trained for model in models):
        # The folds share training data, so each is tested alone.
        tests += [_forward_p_value(fold) for fold in scores]
    return pooled(blocks, models, scores, combined(tests))


def pooled(
    blocks: Blocks, models: list[M], scores: Sequence[Scores], p_value: float
) -> CrossFit[M]:
    """Pool the ``scores`` of the ``models``, which between them cover the ``blocks`` once."""
    joined = Scores(*map(np.concatenate, zip(*scores, strict=True)))
    memory = max(model.memory for model in models)
    groups = independent_groups(blocks.joined, float(joined.time.mean()), memory)
    each = [(model.in_sample, model.systematic, model.unresolved) for model in models]
    in_sample, systematic, unresolved = np.mean(each, 0).tolist()
    detected = p_value < SIGNIFICANCE
    rate = pooled_rate(joined, groups, in_sample, systematic, detected, max(unresolved, 0.0))
    return CrossFit(blocks, models, rate, p_value, joined)


def _forward_p_value(scores: Scores) -> float:
    """Return the chance that a held-out current runs so clearly the way that it was trained."""
    rate, error = mean_rate(scores.entropy, scores.time)
    return student_p_value(rate, error, int(np.count_nonzero(scores.time)))


def by_default(method: Method[M], blocks: Blocks) -> CrossFit[M]:
    """Run the method again with its default field in closed form, to compare a trained one with."""
    plain = replace(
        method.request, field=FieldSpec(), fit="closed_form", training=Training(), progress=False
    )
    return cross_fit(type(method)(plain, blocks.training(0)), blocks)


def trial(plan: type[Method[M]], request: Request, data: Trajectories) -> CrossFit[M] | None:
    """Run a method on other ``data``, quietly and in two folds. Return None if it is refused."""
    request = replace(request, outline=data._outline(), folds=2, progress=False)
    try:
        plan.check(request, data)
        blocks = Blocks(plan.split(request).holding(data))
        return cross_fit(plan(request, blocks.training(0)), blocks)
    except InputError:
        return None
