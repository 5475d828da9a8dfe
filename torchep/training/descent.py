"""Gradient descent for the fits that take seconds, and so need no checkpoints and no Lightning.

A fit runs in rounds. In each, the learning rate warms up, holds and cools down to zero, and the
network is then scored on validation examples. The best round is kept. ``Training`` sets this loop
as it sets Lightning's: an epoch is 25 batches in both.
"""

import math
from collections.abc import Callable, Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchep.data.sample import RUN_STEPS, SAMPLE_FRAMES
from torchep.options import Training
from torchep.progress import tracked
from torchep.results import Curve, Curves
from torchep.stats.delta import differentiable
from torchep.stats.tolerances import MATERIAL, NEGLIGIBLE
from torchep.training import loaders
from torchep.training.soap import BETAS, Soap

# Tensors with one example in each row.
Examples = Sequence[Tensor]
# The options of ``Training`` that this loop has.
DESCENT_OPTIONS = tuple(
    f"training.{name}" for name in ("max_epochs", "patience", "batch_size", "learning_rate")
)
# The examples to train on, and to score a round with.
TRAINING_EXAMPLES, VALIDATION_EXAMPLES = 2**18, SAMPLE_FRAMES
# The examples in a batch, unless the options say.
_BATCH = 3072
# The batches over which the learning rate warms up, and the share of a round over which it cools.
_WARM_UP, _COOLING = 10, 0.6
# A rate that cools to zero in every round may start higher than Lightning's steady one.
_HASTE = 3


def is_ample(steps: float) -> bool:
    """Whether so many training ``steps`` would still fill a network's sample, less a quarter."""
    return 3 * steps >= 4 * TRAINING_EXAMPLES


class Progress(NamedTuple):
    """How a fit went.

    Attributes:
        history: the mean score in each round, and the score on validation after it.
        gain, share: the part of the best validation score that another round should add, and
            that all did.
        best: that score.
    """

    history: Curves
    gain: float = 0.0
    share: float = 0.0
    best: float = 0.0

    def scaled(self, factor: float) -> "Progress":
        """Return the same with every score multiplied by ``factor``."""
        curves = {name: getattr(self.history, name) for name in ("train", "validation")}
        scaled = {name: replace(curve, y=curve.y * factor) for name, curve in curves.items()}
        return self._replace(history=replace(self.history, **scaled))


@dataclass(frozen=True)
class Descent:
    """How to train.

    Attributes:
        batch, run: a batch has so many examples, unless the ``options`` say, in runs of so many.
        epochs: the length of a round.
        polish: the times that a fit which has stopped gaining goes on at half the learning rate.
        optional: whether the network stays as it began, if no round does better.
        likelihood: whether the score is a gain in log-likelihood. The gradient's length is then
            limited, so that no outlier throws the weights, and the fit ends where validation could
            not see what is left to gain.
    """

    options: Training
    seed: int
    batch: int = _BATCH
    run: int = RUN_STEPS
    epochs: int = 4
    polish: int = 0
    optional: bool = False
    likelihood: bool = False

    @differentiable()
    def maximise(
        self,
        score: Callable[..., Tensor],
        network: nn.Module,
        examples: Callable[[], Examples],
        validation: Examples,
        to_beat: float = 0.0,
        after_step: Callable[[int, float], None] = lambda step, pace: None,
    ) -> Progress:
        """Train ``network`` in place, for the largest ``score`` of some rows of the examples.

        ``examples`` is called in every round, and may give new ones. The fit ends when the next
        round is expected to gain little. But a network can sit on a plateau before it finds a
        hidden current, so one that has not passed ``to_beat`` goes on until its patience is spent.
        """
        options, generator = self.options, torch.Generator().manual_seed(self.seed)
        optimiser = Soap(network.parameters(), betas=BETAS)
        rate, halved = _HASTE * options.learning_rate, 0
        steps = loaders.EPOCH_BATCHES * min(self.epochs, options.max_epochs)
        best, train, scores = deepcopy(network.state_dict()), [], [scored(score, validation)]
        # The best score so far, counted from what a simpler model gives, halfway and after rounds.
        marks = [max(scores[0], to_beat)]
        for number in range(1, max(options.max_epochs // self.epochs, 1) + 1):
            rows, values = examples(), []
            batches = self._batches(rows[0], steps, generator).unbind()
            for step, batch in enumerate(tracked(batches, "Training a network")):
                pace = min((step + 1) / _WARM_UP, 1, (1 - step / steps) / _COOLING)
                optimiser.param_groups[0]["lr"] = rate * pace / 2**halved
                optimiser.zero_grad()
                (-(value := score(*(part.index_select(0, batch) for part in rows)))).backward()
                if self.likelihood:
                    nn.utils.clip_grad_norm_(network.parameters(), 1.0)
                optimiser.step()
                after_step(step, pace)
                values.append(value.detach())
                if number == 1 and step == steps // 2:
                    marks.append(max(scored(score, validation), marks[0]))
            latest, before = scored(score, validation), max(scores)
            gain = (latest - before) / max(abs(latest), latest - before) if latest > before else 0.0
            if gain or (number == 1 and not self.optional):
                best = deepcopy(network.state_dict())
            train.append(float(torch.stack(values).mean()))
            scores.append(latest)
            waited = number > math.ceil(options.patience / self.epochs)
            marks.append(max(latest, marks[-1]))
            # If the last two stretches gained a and then b, the next is expected to gain b²/a.
            a, b = np.diff(marks[-3:])
            expected = gain if not a > b else min(gain, b * b / (a * (marks[-1] - scores[0])))
            # n examples measure a gain δ in log-likelihood to √(2δ/n).
            blind = self.likelihood and MATERIAL**2 * max(scores) * len(validation[0]) < 2 * 4
            halved += (expected < NEGLIGIBLE or blind) and (max(scores) > to_beat or waited)
            if halved > self.polish:
                break
        network.load_state_dict(best)
        network.requires_grad_(False)
        rounds = np.arange(1.0, len(scores))
        curves = Curve(rounds, np.array(train)), Curve(rounds, np.array(scores[1:]))
        history = Curves(train=curves[0], validation=curves[1], history_axis="round")
        top = max(scores if self.optional else scores[1:])
        return Progress(history, expected, min(1 - scores[0] / top, 1.0) if top > 0 else 0.0, top)

    def _batches(self, rows: Tensor, steps: int, generator: torch.Generator) -> Tensor:
        """Return the (steps, batch) places of random runs among the ``rows``."""
        batch = self.options.batch_size or self.batch
        shape = steps, max(batch // self.run, 1), 1
        starts = torch.randint(len(rows), shape, generator=generator, device="cpu")
        along = torch.arange(min(self.run, batch), device="cpu")
        return ((starts + along) % len(rows)).flatten(1).to(rows.device)


@torch.no_grad()
def scored(score: Callable[..., Tensor], examples: Examples) -> float:
    """Return the mean score of all ``examples``, from pieces that bound the memory."""
    pieces = zip(*(part.split(VALIDATION_EXAMPLES) for part in examples), strict=True)
    return float(sum(score(*p) * len(p[0]) for p in pieces)) / max(len(examples[0]), 1)
