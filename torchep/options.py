"""Typed options, shared by the Python interface and configs. Importing this needs no torch."""

from dataclasses import dataclass
from typing import Literal, get_args

from torchep.errors import InputError, positive, whole

Family = Literal["auto", "linear", "gaussian", "mlp"]
Fit = Literal["auto", "closed_form", "lightning"]


@dataclass(frozen=True)
class FieldSpec:
    """A family of current fields and its size.

    Args:
        family: "auto" chooses between linear and Gaussian fields on validation data.
        centres: number of Gaussians. By default it follows from the data.
        trainable_centres: let Lightning move the Gaussians.
        antisymmetric: impose d(-x) = -d(x) about the mean position.
        hidden: widths of the MLP's hidden layers.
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
    """How Lightning trains a field."""

    max_epochs: int = 60
    learning_rate: float = 1e-2

    def __post_init__(self) -> None:
        whole("max_epochs", self.max_epochs)
        positive("learning_rate", self.learning_rate)
