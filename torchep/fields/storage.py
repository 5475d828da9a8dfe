"""Saving, loading and exporting fields.

A field file is a safetensors file. Its tensors are the field's state dict, and its metadata holds
one JSON document. Nothing in it names code to import.
"""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from copy import deepcopy
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchep.atomic import atomic_path
from torchep.devices import resolve_device
from torchep.errors import InputError, damage_errors
from torchep.fields.autoregression import Autoregression
from torchep.fields.base import Arguments, FittedModule, ScaledField, Stored
from torchep.fields.coordinates import Coordinates
from torchep.fields.families import OWN_MODULE, describe, skeleton
from torchep.fields.past import Past
from torchep.fields.portable import traced
from torchep.limits import MAX_FIELD_BYTES
from torchep.modules import copy_to
from torchep.typed_values import convert
from torchep.versions import check_format_version

FORMAT_VERSION = 1
_KEY = "torchep_field"
# The modules whose origin is an example of a position.
_ORIGINS = (Coordinates, Past)
_MAX_HEADER_BYTES = 2**24
_LIMITS = f"The limit is {MAX_FIELD_BYTES >> 30} GiB, with {_MAX_HEADER_BYTES >> 20} MiB of header."


def save_field(
    field: nn.Module,
    path: str | Path,
    *,
    overwrite: bool = False,
    info: Mapping[str, Any] | None = None,
) -> None:
    """Write ``field`` to a safetensors file, which ``load_field`` opens on any machine.

    The file holds the field's tensors, a description of its family and a checksum, and no code. Of
    your own module, only the weights are kept. ``info`` holds plain JSON values that describe the
    field, such as its columns. The file is written whole or not at all, and an existing one is
    replaced only with ``overwrite``.

    >>> import torch, torchep
    >>> x = torchep.BeadSpring().simulate(steps=5000, dt=0.02)
    >>> field = torchep.estimate(x, dt=0.02).field
    >>> torchep.save_field(field, "beads.safetensors", info={"columns": ["hot", "cold"]})
    >>> torch.allclose(torchep.load_field("beads.safetensors")(x), field(x))
    True
    """
    if not isinstance(field, nn.Module):
        raise InputError(f"Only a torch.nn.Module can be saved, not {type(field).__name__}.")
    tensors = _state(field)
    document = {"format_version": FORMAT_VERSION, **describe(field), "info": dict(info or {})}
    try:
        document = json.loads(json.dumps(document, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(f"info must hold plain, finite JSON values: {error}") from error
    document["sha256"] = _checksum(document, tensors)
    content = safetensors.torch.save(tensors, {_KEY: json.dumps(document)})
    if len(content) > MAX_FIELD_BYTES or int.from_bytes(content[:8], "little") > _MAX_HEADER_BYTES:
        raise InputError(f"The field is too large to save. {_LIMITS} Use a smaller one.")
    with atomic_path(path, overwrite=overwrite) as scratch:
        scratch.write_bytes(content)


def load_field(
    path: str | Path, *, module: nn.Module | None = None, device: str | torch.device = "cpu"
) -> nn.Module:
    """Return the field that ``save_field`` wrote, in the precision and the units that it had.

    ``path`` is the file, or a run folder that holds one. The field comes back on ``device``, in
    evaluation mode, and takes the same shapes as before. A file holds no code, so if the field was
    your own module, pass a new one of the same kind as ``module``. A copy of it gets the saved
    weights, and yours is left as it is. A damaged file raises an ``InputError``.

    >>> import torch, torchep
    >>> own = torch.nn.Linear(2, 2)
    >>> torchep.save_field(own, "own.safetensors")
    >>> loaded = torchep.load_field("own.safetensors", module=torch.nn.Linear(2, 2))
    >>> torch.equal(loaded.weight, own.weight)
    True
    """
    target = resolve_device(device)
    with _opened(path) as (file, document):
        names = file.keys()
        shapes = {name: tuple(file.get_slice(name).get_shape()) for name in names}
        field = _empty_field(path, document, shapes, module)
        # The reader's tensors map the file, which may be replaced while the field lives.
        tensors = {name: file.get_tensor(name).clone() for name in names}
        if document.get("sha256") != _checksum(document, tensors):
            raise ValueError("its checksum does not match")
        if not all(tensor.isfinite().all() for tensor in tensors.values()):
            raise ValueError("it holds values that are not finite")
        if module is None:
            field.load_state_dict(_usable(tensors), assign=True)
        else:
            # Replacing the data keeps both the saved precision and any tied weights.
            for name, tensor in field.state_dict(keep_vars=True).items():
                tensor.data = tensors[name].to(tensor.device)
    try:
        return field.to(target).eval()
    except TypeError as error:
        raise InputError(
            f"{target} cannot hold this field: {error} Load it on the CPU: apply takes it from "
            "there to any device."
        ) from error


def field_info(path: str | Path) -> dict[str, Any]:
    """The ``info`` that was saved with a field."""
    with _opened(path) as (_, document):
        return document["info"]


def export_field(
    field: nn.Module, path: str | Path, *, overwrite: bool = False, example: Tensor | None = None
) -> None:
    """Write a program that ``torch.export.load(path).module()`` runs without torchep.

    It maps (batch, dim) to (batch, dim), for any batch, in the precision of the training data.
    ``example`` positions set another precision; your own module needs them for its dim. The field
    of a layout maps (batch, *frame) to the same, for frames of any size. In a periodic box,
    particles also need its (dim,) lengths; with species, the box and each particle's species. A
    field that depends on time also takes (batch,) times. The general method's model maps (batch,
    frames, dim) tracks of two windows or more to each window's entropy. Gradients reach the input.

    >>> import torch, torchep
    >>> x = torchep.BeadSpring().simulate(steps=5000, dt=0.02)
    >>> field = torchep.estimate(x, dt=0.02).field
    >>> torchep.export_field(field, "beads.pt2")
    >>> program = torch.export.load("beads.pt2").module()
    >>> torch.allclose(program(x[0]), field(x[0]), atol=1e-5)
    True
    """
    if not isinstance(field, nn.Module):
        raise InputError(f"Only a torch.nn.Module can be exported, not {type(field).__name__}.")
    fitted = field if isinstance(field, FittedModule) else FittedModule()
    arguments = fitted.example(lambda: _example_rows(field, example))
    with atomic_path(path, overwrite=overwrite) as scratch:
        program = _program(field, arguments)
        with scratch.open("wb") as file:
            torch.export.save(program, file)


def _example_rows(field: nn.Module, example: Tensor | None) -> Tensor:
    if example is None:
        example = next((m.origin for m in field.modules() if isinstance(m, _ORIGINS)), None)
    if example is None or torch.as_tensor(example).ndim == 0:
        raise InputError("To export your own module, pass example=, positions of shape (n, dim).")
    positions = torch.as_tensor(example)
    # An example of one row would fix the batch at one.
    return positions.reshape(-1, positions.shape[-1])[:1].repeat(3, 1)


def _program(field: nn.Module, arguments: Arguments) -> torch.export.ExportedProgram:
    """Trace on the host, so that the file opens on a machine without the field's GPU."""
    frozen = deepcopy(field).eval().requires_grad_(False)
    # A user's module may hold tensors that do not move with it.
    with suppress(Exception):
        return traced(
            copy_to(frozen, torch.device("cpu")), [(x.cpu(), axes) for x, axes in arguments]
        )
    try:
        return traced(frozen, arguments, portable=False)
    except Exception as error:
        raise InputError(
            f"torch.export could not trace the field: {str(error).strip()[:300]} "
            "Remove branches on the values or the batch size, or use save_field."
        ) from error


def _state(field: nn.Module) -> dict[str, Tensor]:
    tensors = {}
    for name, value in field.state_dict().items():
        if not isinstance(value, Tensor) or value.layout != torch.strided or value.is_meta:
            raise InputError(f"Only dense tensors can be saved, and the field's {name} is not one.")
        if not value.isfinite().all():
            raise InputError(
                f"The field's {name} is not finite, so it was not saved. Fit it again."
            )
        tensors[name] = value.detach().cpu().clone(memory_format=torch.contiguous_format)
    return tensors


def _checksum(document: dict[str, Any], tensors: dict[str, Tensor]) -> str:
    described = {key: value for key, value in document.items() if key != "sha256"}
    digest = hashlib.sha256(json.dumps(described, sort_keys=True).encode())
    for name, tensor in sorted(tensors.items()):
        digest.update(f"{name} {tensor.dtype} {list(tensor.shape)}".encode())
        if tensor.numel():
            digest.update(tensor.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


@contextmanager
def _opened(path: str | Path) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The file and its checked document. Any fault found inside the block counts as damage."""
    path = Path(path, "field.safetensors") if os.path.isdir(path) else path
    if not os.path.isfile(path):
        raise InputError(
            f"There is no field file at {path}. Pass one, or the folder of a run that fitted a "
            "field. A run on discrete states fits none."
        )
    remedy = "Copy it again, or fit the field again."
    with damage_errors(path, "a torchep field", remedy, MAX_FIELD_BYTES):
        with open(path, "rb") as raw:
            if _MAX_HEADER_BYTES < int.from_bytes(raw.read(8), "little") < os.path.getsize(path):
                raise InputError(f"{path} is too large for a field file. {_LIMITS}")
        with safetensors.safe_open(path, "pt") as file:
            if _KEY not in (metadata := file.metadata() or {}):
                raise ValueError("it has no description")
            document = json.loads(metadata[_KEY])
            check_format_version(path, document, FORMAT_VERSION)
            convert(document["info"], dict[str, Any], "info", strict=True)
            yield file, document


def _empty_field(
    path: str | Path,
    document: dict[str, Any],
    shapes: dict[str, tuple[int, ...]],
    module: nn.Module | None,
) -> nn.Module:
    """A field whose tensors have the file's names and shapes."""
    own = document.get("family") == OWN_MODULE
    if own and not isinstance(module, nn.Module):
        raise InputError(
            f"{path} holds only the weights of a user's own module. In Python, pass a new one of "
            "the same class: load_field(path, module=YourModule())."
        )
    if module is not None and not own:
        raise InputError(f"{path} holds one of torchep's own fields. Leave out module.")
    scaled = document.get("scaled") is True
    inner = {name.removeprefix("module.") if scaled else name: s for name, s in shapes.items()}
    field = skeleton(Stored(document, inner)) if module is None else deepcopy(module)
    if scaled:
        field = ScaledField.around(field, document)
    elif own and "frames" in document:
        field = Autoregression.around(field, Stored(document, shapes))
    expected = {name: tuple(tensor.shape) for name, tensor in field.state_dict().items()}
    for name in sorted(expected.keys() | shapes.keys()):
        if expected.get(name) != shapes.get(name):
            fault = (
                f"the shape of {name!r} is {shapes.get(name, 'missing')} in the file "
                f"and {expected.get(name, 'missing')} in the field"
            )
            if own:
                raise InputError(
                    f"The module does not match {path}: {fault}. Build it as it was when saved."
                )
            raise ValueError(fault)
    return field


def _usable(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """``tensors``, once it is certain that one of our fields can compute with them."""
    precisions: dict[object, set[torch.dtype]] = {}
    for name, tensor in tensors.items():
        if not tensor.is_floating_point() or tensor.element_size() < 2:
            raise ValueError(f"{name!r} has the type {tensor.dtype}")
        if name.endswith("widths") and not (tensor > 0).all():
            raise ValueError("a Gaussian has no width")
        own = name.replace("inner.", "")
        if own.startswith("network.") and own != "network.whitening":
            if tensor.dtype != torch.float32:
                raise ValueError(f"{name!r} has the type {tensor.dtype}")
        elif name != "scale":
            part = name.count("inner."), "coordinates." in name
            precisions.setdefault(part, set()).add(tensor.dtype)
    if any(len(found) > 1 for found in precisions.values()):
        raise ValueError("its tensors differ in precision")
    return tensors
