"""What a method must provide. The pipeline does everything else, once for all of them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from torch import nn

from torchep.data.blocks import Blocks
from torchep.data.splits import Split, shared_folds, split
from torchep.data.trajectories import Trajectories
from torchep.diagnostics import Evidence
from torchep.methods.request import Request
from torchep.methods.shares import Parts
from torchep.methods.witness.pairs import Part
from torchep.progress import tracked
from torchep.results import Curves
from torchep.stats.interval import Rate, Scores


@dataclass(frozen=True, kw_only=True)
class Model:
    """What one fold's training blocks gave.

    Attributes:
        in_sample: the rate on those blocks.
        memory: the time over which the data stays correlated.
        systematic: the relative error of the rate that more data would not remove.
        unresolved: a rate that may have been missed, which the interval's upper end allows for.
        trained: whether the model may hold a current that the method's ``odd_sums`` do not show.
        used: the options for networks that had an effect on it.
        ample: whether it took much work, and had more data than it could use.
    """

    in_sample: float
    memory: float
    systematic: float = 0.0
    unresolved: float = 0.0
    trained: bool = False
    used: Sequence[str] = ()
    ample: bool = False


M = TypeVar("M", bound=Model)


@dataclass(frozen=True)
class CrossFit(Generic[M]):
    """Each fold's model, the pooled rate, the p-value against reversibility, and the scores."""

    blocks: Blocks
    models: list[M]
    rate: Rate
    p_value: float
    held_out: Scores

    def facts(self) -> dict[str, Any]:
        """Return the attributes that every kind of ``Evidence`` has."""
        memory = max(model.memory for model in self.models)
        return {"blocks": self.blocks, "rate": self.rate, "p_value": self.p_value, "memory": memory}


@dataclass(frozen=True, kw_only=True)
class Extras:
    """What a method adds to its rate.

    Attributes:
        evidence: what the checks may look at.
        saved: the first fold's model, as users get it.
        figures: further attributes of ``Result``, by name.
        reasons: why any of those is missing.
        used: the options for networks that had an effect, apart from those on the folds' models.
        partial: whether the rate is at most a lower bound, whatever the checks find.
    """

    evidence: Evidence
    settings: dict[str, Any]
    saved: nn.Module | None = None
    curves: Curves = Curves()  # noqa: RUF009
    figures: dict[str, Any] = field(default_factory=dict)
    reasons: dict[str, str] = field(default_factory=dict)
    used: Sequence[str] = ()
    partial: bool = False


class Method(ABC, Generic[M]):
    """A way to estimate the rate.

    A method is built from the ``request``, which holds no recorded value, and from the ``first``
    fold's training blocks. So what the folds share has never met the data that measures the saved
    model. ``fit`` is handed one fold's training blocks and nothing else.
    """

    #: The name in a report's settings, and the values of the option ``dynamics`` that it answers.
    name: ClassVar[str]
    answers: ClassVar[Sequence[str]]
    #: The kinds of data that it takes; see ``Trajectories.kind``.
    kinds: ClassVar[Sequence[str]] = ("positions",)
    #: The options that it uses, as ``Request.given`` names them. A bare name allows every value.
    options: ClassVar[Sequence[str]]
    #: If there are any, it serves only a request that gives one of these options.
    needs: ClassVar[Sequence[str]] = ()
    #: What a refusal calls it, with the reason why it has no other options.
    described: ClassVar[str]
    #: Whether even a network's output weights are solved for, so that its fits count as quick.
    solves_networks: ClassVar[bool] = False
    #: Whether Lightning trains any network that is asked for by name.
    trains_with_lightning: ClassVar[bool] = False
    #: Whether its ``odd_sums`` may stay correlated for as long as the data does, as a rhythm's do.
    rings: ClassVar[bool] = False
    #: Whether the ``parts`` of a trained model are its own, and not those of its linear part.
    splits_networks: ClassVar[bool] = True

    def __init__(self, request: Request, first: Blocks) -> None:
        self.request = request
        #: Where coordinates have shares, ``score`` adds each fold's, or the reason for having none.
        self.parts: list[Parts | str] = []

    @classmethod
    def check(cls, request: Request, data: Trajectories) -> None:
        """Refuse ``data`` that the method cannot take, before any work."""

    @classmethod
    def split(cls, request: Request) -> Split:
        """Cut the request's outline into blocks and folds."""
        return split(request.outline, request.folds)

    def fit_folds(self, trainings: Sequence[Blocks]) -> list[M]:
        """Fit a model to each fold's training blocks."""
        alike = all(training.shares_frames_with(trainings[0]) for training in trainings)
        # Each fold's checkpoints must resume on their own.
        checkpointed = self.request.lightning or (
            self.request.trains and self.trains_with_lightning
        )
        models: list[M] = []
        for fold in tracked(range(len(trainings)), "Cross-fitting", self.request.progress):
            lead = models[0] if models and alike and not checkpointed else None
            groups = shared_folds(len(trainings), lead is not None and lead.ample)
            group = next(group for group in groups if fold in group)
            training = trainings[fold] & trainings[group[-1]]
            models.append(self.fit(training, fold, lead) if fold == group[0] else models[-1])
        return models

    def fit(self, training: Blocks, fold: int, lead: M | None) -> M:
        """Fit one model. The number of the ``fold`` serves only to name checkpoints.

        The first fold's model is the ``lead`` of the others, but has seen their held-out blocks.
        So they may take from it only decisions, and what is the same for the reversed recording.
        """
        raise NotImplementedError

    @abstractmethod
    def score(self, model: M, blocks: Blocks) -> Scores:
        """Sum the model's entropy over each of ``blocks``."""

    @abstractmethod
    def odd_sums(self, model: M, blocks: Blocks) -> Sequence[np.ndarray]:
        """Return (blocks, ...) sums that change sign under time reversal, the simplest first.

        They may use any part of the model that the reversed training data would give too.
        """

    @abstractmethod
    def extras(self, fit: CrossFit[M]) -> Extras:
        """Describe a finished ``fit``. No model changes any more, so all the data may be read."""

    def paired(self, fit: CrossFit[M]) -> Sequence[Part]:
        """Return each fold's held-out tracks and its field, for the witness, if that applies."""
        return ()

    def thinned(
        self, fit: CrossFit[M], stride: int, refit: Callable[[], Rate | None]
    ) -> Rate | None:
        """Return the rate from one frame in ``stride``, if it can be had. By default, refit."""
        return refit()
