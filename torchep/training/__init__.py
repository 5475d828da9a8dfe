"""Training a field with Lightning. Only the names that need Lightning import it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchep.training.ranks import is_main_process

if TYPE_CHECKING:
    from torchep.training.data import CurrentData
    from torchep.training.fitting import History, train
    from torchep.training.module import CurrentModule

__all__ = ["CurrentData", "CurrentModule", "History", "is_main_process", "train"]

_HOMES = {
    "CurrentData": "data",
    "CurrentModule": "module",
    "History": "fitting",
    "train": "fitting",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
