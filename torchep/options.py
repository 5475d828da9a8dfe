"""Typed options, shared by the Python interface and configs. Importing this needs no torch."""

import os
from dataclasses import dataclass
from typing import Literal, get_args

from torchep.errors import InputError, positive, whole

Dynamics = Literal["auto", "overdamped", "general", "discrete"]
Layout = Literal["particles", "grid", "raster"]
# Each name but "auto" is a module of ``fields``.
Family = Literal["auto", "linear", "gaussian", "mlp"]
# Each name is a module of ``training.objectives``.
Objective = Literal["tur", "neep"]
Fit = Literal["auto", "closed_form", "lightning"]


@dataclass(frozen=True)
class FieldSpec:
    """A family of fields and its size, for the option ``field`` of ``estimate``.

    A field d(x) gives each step the current d(x) · Δx, and the fit looks within the family for the
    field whose current shows the most entropy production. A linear field is exact for linear
    forces. Gaussians add local features to it, and an MLP is a small neural network.

    Args:
        family: "auto" chooses between linear, Gaussian and network fields on training data.
        centres: number of Gaussians. By default it follows from the data.
        trainable_centres: let Lightning move the Gaussians.
        antisymmetric: impose d(-x) = -d(x) about the mean position.
        hidden: widths of the MLP's hidden layers.

    A linear field is enough for two beads on springs, whose rate is 2.025:

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=50_000, dt=0.02)
    >>> spec = torchep.FieldSpec("linear", antisymmetric=True)
    >>> rate = torchep.estimate(x, dt=0.02, field=spec).entropy_production
    >>> print(abs(rate.value - 2.025) < 4 * rate.stderr)
    True
    """

    family: Family = "auto"
    centres: int | None = None
    trainable_centres: bool = False
    antisymmetric: bool = False
    hidden: tuple[int, ...] = (64, 64)

    def __post_init__(self) -> None:
        if self.family not in get_args(Family):
            raise InputError(
                f"Unknown field {self.family!r}. Choose from {', '.join(get_args(Family))}, "
                "or pass a torch.nn.Module."
            )
        if self.centres is not None:
            whole("centres", self.centres, most=2048)
        whole("The number of hidden layers", len(self.hidden), most=32)
        for width in self.hidden:
            whole("A hidden layer's width", width, most=8192)
        if self.family != "gaussian" and (self.centres is not None or self.trainable_centres):
            raise InputError("centres and trainable_centres need the field family 'gaussian'.")


@dataclass(frozen=True)
class Training:
    """How Lightning trains a field, for the option ``training`` of ``estimate``.

    Each fold's field is trained on a part of that fold's training data, and the rest of it chooses
    the epoch to keep. The objective "tur" is the ratio 2⟨J⟩² / (τ Var J) of the current J over a
    window τ. "neep" is that of Kim, Bae, Lee and Jeong, Phys. Rev. Lett. 125, 140604 (2020).

    Args:
        max_epochs: the most epochs to train for. An epoch is 25 batches and one validation.
        patience: stop after this many epochs without a better validation ratio.
        batch_size: the most steps in a batch, over all processes. By default 4096, and more
            for long windows.
        learning_rate: Adam's step size, in the field's normalised coordinates.
        devices: processes on each node, one to a GPU if the data is on a GPU.
        nodes: machines that share the fit.
        folder: where checkpoints and CSV logs go. Without it, training writes no file.
        resume: go on from the checkpoints in the folder.
        objective: "tur" maximises the TUR ratio, and "neep" the likelihood ratio of each step.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
    >>> brief = torchep.Training(max_epochs=2)
    >>> options = {"field": "linear", "fit": "lightning", "folds": 2, "progress": False}
    >>> rate = torchep.estimate(x, dt=0.02, training=brief, **options).entropy_production
    >>> print(abs(rate.value - 2.025) < 4 * rate.stderr)  # The true rate is 2.025.
    True
    """

    max_epochs: int = 50
    patience: int = 10
    batch_size: int | None = None
    learning_rate: float = 1e-2
    devices: int = 1
    nodes: int = 1
    folder: str | None = None
    resume: bool = False
    objective: Objective = "tur"

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "max_epochs": whole("max_epochs", self.max_epochs),
            "patience": whole("patience", self.patience),
            "learning_rate": positive("learning_rate", self.learning_rate),
            "devices": whole("devices", self.devices, most=256),
            "nodes": whole("nodes", self.nodes, most=4096),
        }
        if self.batch_size is not None:
            checked["batch_size"] = whole("batch_size", self.batch_size, 16, 2**24)
        if self.folder is not None:
            if not isinstance(self.folder, str | os.PathLike) or self.folder == "":
                raise InputError(f"folder must be the path of a folder, not {self.folder!r}.")
            checked["folder"] = os.fspath(self.folder)
        if not isinstance(self.resume, bool):
            raise InputError(f"resume must be true or false, not {self.resume!r}.")
        if self.objective not in get_args(Objective):
            choices = ", ".join(get_args(Objective))
            raise InputError(f"Unknown objective {self.objective!r}. Choose from {choices}.")
        # A Path or a NumPy number would go into a checkpoint, and then fail to load from it.
        for name, value in checked.items():
            object.__setattr__(self, name, value)
