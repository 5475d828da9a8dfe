"""A fold's folder: its checkpoint, its best field and its CSV log."""

import hashlib
import io
import json
import zipfile
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO
from torch import nn

from torchep.atomic import atomic_path, write_text
from torchep.data.layouts import Arranged
from torchep.data.trajectories import Trajectories
from torchep.errors import InputError
from torchep.fields.families import describe
from torchep.fields.storage import save_field
from torchep.limits import LONGEST_WINDOW, MAX_FIELD_BYTES
from torchep.training import loaders
from torchep.training.selection import COLUMNS, Selection
from torchep.versions import check_format_version

FORMAT_VERSION = 1
LAST, BEST, LOG = "last.ckpt", "best.safetensors", "metrics.csv"
# The learner, its average, the best average, and Adam's two moments.
_MAX_BYTES = 5 * MAX_FIELD_BYTES
_START_AGAIN = "Choose another folder, or remove this one to start again."


def identity(field: nn.Module, parts: list[Trajectories], **settings: Any) -> dict[str, Any]:
    """Return the hashes and settings that must match for a fit to resume from a checkpoint."""
    data = hashlib.sha256()
    for part in parts:
        data.update(repr((part.dt, part.period, part.dimensions)).encode())
        data.update(part.lengths.tobytes())
        if isinstance(part, Arranged):
            data.update(repr((part.shape, part.box, getattr(part, "species", ()))).encode())
        for chunk in part.chunks():
            data.update(chunk.x.cpu().contiguous().numpy().data)
    # Initial weights are left out: their last digits depend on the machine.
    structure = [
        describe(field),
        [type(module).__name__ for module in field.modules()],
        [(name, str(t.dtype), list(t.shape)) for name, t in field.state_dict().items()],
        [p.requires_grad for p in field.parameters()],
    ]
    shape = hashlib.sha256(json.dumps(structure).encode())
    return {"data": data.hexdigest(), "field": shape.hexdigest(), **settings}


class FoldWriter(Checkpoint):
    """Writes the fold's files after every epoch, from the main rank."""

    def __init__(self, folder: Path, fit: dict[str, Any], selection: Selection) -> None:
        self.folder, self.fit, self.selection = folder, fit, selection

    def on_save_checkpoint(
        self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        checkpoint["torchep"] = {"format_version": FORMAT_VERSION, "fit": self.fit}

    def on_train_epoch_end(self, trainer: Trainer, module: LightningModule) -> None:
        # The checkpoint goes last: whatever a kill leaves, resuming writes the other files again.
        if trainer.is_global_zero:
            rows = enumerate(self.selection.rows, 1)
            lines = [f"{epoch}," + ",".join(f"{v:.7g}" for v in row) for epoch, row in rows]
            write_text(self.folder / LOG, "\n".join([",".join(["epoch", *COLUMNS]), *lines, ""]))
            if self.selection.best == len(lines) - 1:
                field = module.get_submodule("field")
                save_field(field, self.folder / BEST, overwrite=True, info={"epoch": len(lines)})
        trainer.save_checkpoint(self.folder / LAST, weights_only=False)


class CheckpointFiles(TorchCheckpointIO):
    """Writes atomically, and hands Lightning the checkpoint that has already been checked."""

    def __init__(self, checked: dict[str, Any] | None) -> None:
        super().__init__()
        self.checked = checked

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        # torch's own file writer reports a full disk as a RuntimeError.
        content = io.BytesIO()
        torch.save(checkpoint, content)
        with atomic_path(path) as scratch:
            scratch.write_bytes(content.getbuffer())

    def load_checkpoint(self, path: Any, *args: Any, **kwargs: Any) -> dict[str, Any]:
        assert self.checked is not None
        return self.checked


def earlier_stride(folder: Path, default: int) -> int:
    """Return how many frames the fit in ``folder`` averaged into one.

    A resumed fit must keep that stride, even if this release would choose another.
    """
    fit = read_checkpoint(folder / LAST)["torchep"]["fit"] if (folder / LAST).exists() else {}
    match fit.get("window"):
        case [_, int(stride)] if 1 <= stride <= LONGEST_WINDOW:
            return stride
    return default


def earlier_checkpoint(folder: Path, fit: dict[str, Any], resume: bool) -> dict[str, Any] | None:
    """The checkpoint to go on from, or None to start afresh. Nothing is overwritten unasked."""
    path = folder / LAST
    if not resume and any((folder / name).exists() for name in (LAST, BEST, LOG)):
        raise InputError(
            f"{folder} holds an earlier fit. Set resume to go on with it. {_START_AGAIN}"
        )
    if not path.exists():
        return None
    checkpoint = read_checkpoint(path)
    saved = checkpoint["torchep"]["fit"]
    if changed := [name for name, value in fit.items() if saved.get(name) != value]:
        raise InputError(
            f"{path} comes from another fit, which differs in its {', '.join(changed)}. "
            f"Resume with the same data and settings. {_START_AGAIN}"
        )
    return checkpoint


def read_checkpoint(path: Path) -> dict[str, Any]:
    """A checkpoint of a known version whose checksums hold. Loading it runs no code."""
    try:
        size = path.stat().st_size
        if not path.is_file() or size > _MAX_BYTES:
            raise ValueError(f"it is not a file of at most {_MAX_BYTES >> 30} GiB")
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > size:
                raise ValueError("it declares more data than it holds")
            if archive.testzip() is not None:
                raise ValueError("a checksum does not match")
        checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        header = checkpoint["torchep"]
    except Exception as error:
        # torch's message for a forbidden object advises loading it unsafely.
        raise damaged(path, str(error) if type(error) is ValueError else "") from error
    check_format_version(path, header, FORMAT_VERSION)
    if not isinstance(header.get("fit"), dict):
        raise damaged(path, "it does not describe its fit")
    return checkpoint


def restore(
    path: Path, checkpoint: dict[str, Any], module: LightningModule, selection: Selection
) -> None:
    """Load the weights and the history, and refuse a checkpoint that Lightning would trip over."""
    try:
        selection.load_state_dict(checkpoint["callbacks"][selection.state_key])
        module.get_submodule("field").load_state_dict(selection.weights)
        module.load_state_dict(checkpoint["state_dict"])
        optimizer: Any = module.configure_optimizers()
        optimizer.load_state_dict(checkpoint["optimizer_states"][0])
        moments = [
            (parameter, state[name])
            for parameter, state in optimizer.state.items()
            for name in ("exp_avg", "exp_avg_sq")
        ]
        rows = torch.tensor(selection.rows)
        loop = checkpoint["loops"]["fit_loop"]
        epochs = loop["epoch_progress"]["current"]["processed"]
        batches = loop["epoch_loop.batch_progress"]["total"]["processed"]
        tensors = [rows, *selection.weights.values(), *module.parameters()]
        sound = (
            rows.shape == (epochs, len(COLUMNS))
            and batches == epochs * loaders.EPOCH_BATCHES
            and selection.best in range(epochs)
            and selection.improved in range(epochs)
            and all(parameter.shape == moment.shape for parameter, moment in moments)
            and all(t.isfinite().all() for t in [*tensors, *(moment for _, moment in moments)])
            and {"epoch", "global_step", "lr_schedulers"} <= checkpoint.keys()
        )
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError, AttributeError) as error:
        raise damaged(path, "a part is missing or has the wrong shape") from error
    if not sound:
        raise damaged(path, "its parts do not fit together")


def damaged(path: Path, cause: str = "") -> InputError:
    return InputError(
        f"{path} is damaged, or is not a torchep checkpoint{cause and ': '}{cause}. {_START_AGAIN}"
    )
