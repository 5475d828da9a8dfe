"""The LightningModule that maximises a field's TUR ratio."""

import warnings
from copy import deepcopy
from typing import Any, Self

import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from torchep.devices import full_precision
from torchep.errors import InputError, positive
from torchep.fields import as_field
from torchep.fields.autoregression import Autoregression
from torchep.modules import narrow_for
from torchep.options import Training
from torchep.training.data import CurrentData, FoldData
from torchep.training.loaders import ShuffledBatches
from torchep.training.objectives import Objective
from torchep.training.objectives.likelihood import Likelihood
from torchep.training.ranks import summed_over_ranks
from torchep.training.soap import Soap
from torchep.training.tasks import Task
from torchep.training.whitening import WhitenedAdam, whitening_basis
from torchep.training.windows import StretchBatch, Window

# Step t has the weight t ** _RECENCY in the average, so most of it is the last fifth of the fit.
_RECENCY = 4
_WHITENING_BATCHES = 8
_FLOAT32_STEP = 1e36


class CurrentModule(LightningModule):
    """A LightningModule that trains ``field`` in place, on batches from a ``CurrentData``.

    By default it maximises the TUR ratio 2⟨J⟩² / (τ Var J) of the field's current J over windows of
    duration τ. One batch's mean current is mostly noise, so the optimiser moves a copy,
    ``learner``, and ``field`` is the running average of that copy. Validation and testing measure
    ``field``.

    Each epoch logs ``train_ratio`` and ``val_ratio``, and a test logs ``test_ratio``: the TUR ratio
    per unit time, negative if the mean current runs backwards. ``train_loss``, ``val_loss`` and
    ``test_loss`` are the objective's, in k_B per window.

    Args:
        field: any module that suits the kind of data, as for ``estimate``. One for memory is put
            under a density when the Trainer starts, and ``field`` is then that whole model. It is
            trained by its likelihood, and its ratio is its rate.
        learning_rate: Adam's step size.
        objective: "tur" or "neep", as in ``Training``.

    >>> import lightning, torchep
    >>> x = torchep.BeadSpring().simulate(steps=10_000, dt=0.01, batch=50)
    >>> data = torchep.CurrentData(x, dt=0.01)
    >>> module = torchep.CurrentModule(torchep.build_field("linear", data.train))
    >>> quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    >>> trainer = lightning.Trainer(max_epochs=4, accelerator="cpu", **quiet)
    >>> trainer.fit(module, data)
    >>> [scores] = trainer.test(module, data, verbose=False)
    >>> round(scores["test_ratio"])  # The true rate is 2.025.
    2
    """

    def __init__(
        self,
        field: nn.Module,
        learning_rate: float = Training.learning_rate,
        objective: str = "tur",
    ) -> None:
        super().__init__()
        if not isinstance(field, nn.Module):
            raise InputError(
                f"A field must be a torch.nn.Module, not {type(field).__name__}. "
                "torchep.build_field makes one."
            )
        if not any(parameter.requires_grad for parameter in field.parameters()):
            raise InputError(
                "The field has no trainable parameters. To measure it as it is, use torchep.apply."
            )
        if (rate := positive("learning_rate", learning_rate)) > _FLOAT32_STEP:
            raise diverged("its first step overflows")
        self.save_hyperparameters({"learning_rate": rate, "objective": objective})
        self._objective = Objective(Training(objective=objective).objective)  # type: ignore[arg-type]
        self._hold(field)
        self._task: Task | None = None
        self._averaged: list[tuple[nn.Parameter, nn.Parameter]] = []
        self._sums: dict[str, tuple[Tensor, Window]] = {}

    def _hold(self, field: nn.Module) -> None:
        self._trainable = [name for name, p in field.named_parameters() if p.requires_grad]
        self.field = field
        self.learner: Any = deepcopy(field).train()

    def __setattr__(self, name: str, value: Any) -> None:
        # Lightning sets this some 40 times a step, and nn.Module's checks are much of its overhead.
        if name == "_current_fx_name":
            self.__dict__[name] = value
        else:
            super().__setattr__(name, value)

    def forward(self, x: Tensor, *times: Tensor) -> Tensor:
        one = torch.ones((), dtype=torch.float32, device="cpu")
        wrapped = self._task.wrapped if self._task else as_field
        return wrapped(self.field, one)(x, *times)

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move the fields as the Trainer asks, but never to a type narrower than float32.

        On a device that has no float64, they become float32.
        """
        asked = torch.empty(0, dtype=torch.float32, device=self.device).to(*args, **kwargs)
        narrow_for(self, asked.device)
        if asked.element_size() >= 4:
            return super().to(*args, **kwargs)
        warnings.warn(
            f"The field keeps its own precision, because {asked.dtype} cannot resolve a step.",
            stacklevel=2,
        )
        return self if asked.device == self.device else super().to(asked.device)

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        with full_precision():
            super().optimizer_step(*args, **kwargs)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # The loss is tiny when dt is, and the usual eps would then damp every step.
        options = {"lr": self.hparams["learning_rate"], "betas": (0.9, 0.99), "eps": 1e-15}
        if getattr(self.learner, "closed_form", False):
            return WhitenedAdam(self.learner, **options)
        # A user's own module may have any layers and any scales, so it gets plain Adam.
        optimizer = Soap if getattr(self.learner, "normalised", False) else torch.optim.Adam
        return optimizer([p for p in self.learner.parameters() if p.requires_grad], **options)

    def setup(self, stage: str) -> None:
        data = getattr(self.trainer, "datamodule", None)
        self._task = data._task if isinstance(data, FoldData) else None
        # ``estimate`` has prepared its own field already.
        if isinstance(data, CurrentData):
            with torch.inference_mode(False):
                self._prepare(data._task)
        # DDP wraps the module between this hook and on_fit_start, and would wait for the gradients
        # of the averaged weights, which have none.
        self._require_gradients(stage != "fit")

    @full_precision()
    def _prepare(self, task: Task) -> None:
        """Refuse a field that does not suit the data, and give one with memory its density."""
        if task.objective and self.hparams["objective"] != "tur":
            raise InputError("A model with memory has no field for an objective. Leave that out.")
        task.placed(self.field)
        if (whole := task.completed(self.field)) is not self.field:
            self._hold(whole)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        # One outlier's log-likelihood would throw the weights.
        if self._task and self._task.objective:
            nn.utils.clip_grad_norm_(self.learner.parameters(), 1.0)

    def on_fit_start(self) -> None:
        self._require_gradients(True)
        self._averaged = []

    def transfer_batch_to_device(
        self, batch: StretchBatch, device: torch.device, dataloader_idx: int
    ) -> StretchBatch:
        return batch if batch.before.device == device else batch.to(device)

    def on_train_epoch_start(self) -> None:
        self._sums.pop("train", None)
        optimizer, loader = self.trainer.optimizers[0], self.trainer.train_dataloader
        if isinstance(optimizer, WhitenedAdam) and isinstance(loader, ShuffledBatches):
            optimizer.epoch = self.current_epoch + 1
            # The features change only if their centres move, and the sample only with the tape.
            changing = len(self._trainable) > 1 or len(loader.windows.batches) > 1
            if optimizer.basis is None or changing:
                sample = (batch.to(self.device) for batch in loader.sample(_WHITENING_BATCHES))
                optimizer.basis = whitening_basis(self.learner, sample)

    def training_step(self, batch: StretchBatch, batch_idx: int = 0) -> Tensor:
        sums = self._add("train", self.learner, batch)
        if self._ranks > 1:
            # DDP waits for every gradient, and a user's module may leave a weight unused.
            sums = sums + 0 * sum(p.sum() for p in self.learner.parameters() if p.requires_grad)
        return self._objective.loss(summed_over_ranks(sums, self._ranks), batch.window)

    @torch.no_grad()
    def on_train_batch_end(self, outputs: Any, batch: StretchBatch, batch_idx: int) -> None:
        share = (_RECENCY + 1) / (_RECENCY + max(self.global_step, 1))
        if not self._averaged:
            pairs = zip(self.field.parameters(), self.learner.parameters(), strict=True)
            self._averaged = [pair for pair in pairs if pair[1].requires_grad]
        for mean, latest in self._averaged:
            mean.lerp_(latest, share)

    def on_train_epoch_end(self) -> None:
        self._copy_buffers()
        self._log("train")

    def on_validation_epoch_start(self) -> None:
        self._sums.pop("val", None)
        if self.trainer.state.fn == "fit":
            self._copy_buffers()

    def validation_step(self, batch: StretchBatch, batch_idx: int = 0) -> None:
        self._add("val", self.field, batch)

    def on_validation_epoch_end(self) -> None:
        self._log("val")

    def on_test_epoch_start(self) -> None:
        self._sums.pop("test", None)

    def test_step(self, batch: StretchBatch, batch_idx: int = 0) -> None:
        self._add("test", self.field, batch)

    def on_test_epoch_end(self) -> None:
        self._log("test")

    @property
    def _ranks(self) -> int:
        return self._trainer.world_size if self._trainer else 1

    def _require_gradients(self, required: bool) -> None:
        for name in self._trainable:
            self.field.get_parameter(name).requires_grad_(required)

    @torch.no_grad()
    def _copy_buffers(self) -> None:
        for kept, latest in zip(self.field.buffers(), self.learner.buffers(), strict=True):
            kept.copy_(latest)

    def _add(self, stage: str, field: nn.Module, batch: StretchBatch) -> Tensor:
        """Return the sums of ``field`` on a batch, and add them to those of the epoch."""
        if batch.task.objective:
            self._objective = Likelihood()
        sums = self._objective.sums(batch.task.wrapped(field), batch)
        earlier = self._sums[stage][0] if stage in self._sums else 0
        self._sums[stage] = earlier + sums.detach(), batch.window
        return sums

    def _log(self, stage: str) -> None:
        if stage not in self._sums:
            return
        local, window = self._sums.pop(stage)
        sums = summed_over_ranks(local, self._ranks)
        if not sums.isfinite().all():
            raise diverged("its currents are no longer finite")
        # ``apply`` compares other data with these moments of a model's entropy.
        if isinstance(self.field, Autoregression) and self.trainer.state.fn == "fit":
            for model in (self.field, self.learner) * (stage == "val"):
                model.moments.copy_(sums[1:3] / sums[0])
        for name, measure in (("ratio", self._objective.ratio), ("loss", self._objective.loss)):
            shown, value = name == "ratio", measure(sums, window)
            self.log(f"{stage}_{name}", value, prog_bar=shown, sync_dist=True, reduce_fx="max")


def diverged(symptom: str) -> InputError:
    return InputError(
        f"The fit diverged: {symptom}. Lower the learning_rate. If the field is your own module, "
        "check that it is finite wherever the data goes, and that it normalises its input."
    )
