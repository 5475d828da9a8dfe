"""Checks of a system's parameters."""

from typing import Any

import numpy as np
from torch import Tensor

from torchep.devices import to_host
from torchep.errors import InputError


def finite_array(name: str, value: Any) -> np.ndarray:
    """A float64 copy of ``value``, which must hold finite real numbers only."""
    try:
        array = np.asarray(to_host(value) if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        array = np.asarray(None)
    if array.dtype.kind not in "iuf" or not np.isfinite(array).all():
        raise InputError(
            f"{name} must hold finite numbers only, in rows of equal length, not {value!r:.200}."
        )
    return array.astype(np.float64)


def finite(name: str, value: Any) -> float:
    """Return ``value`` as a float, or refuse it unless it is finite."""
    array = finite_array(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number, not {value!r:.200}.")
    return float(array)


def one_each(name: str, value: Any, count: int) -> np.ndarray:
    """Return ``count`` numbers. ``value`` holds that many, or one that is repeated."""
    array = finite_array(name, value)
    if array.shape not in ((), (count,)):
        raise InputError(f"{name} must be one number or a list of {count}, not {value!r:.200}.")
    return np.broadcast_to(array, count).copy()


def box_limits(box: Any, dimensions: int) -> np.ndarray:
    """Return the checked low and high ends of a box, with the shape (dimensions, 2)."""
    limits = finite_array("box", box)
    if limits.shape != (dimensions, 2) or (limits[:, 0] >= limits[:, 1]).any():
        raise InputError(
            f"box must hold (low, high), with low < high, for each of {dimensions} coordinates, "
            f"not {limits.tolist()}. Leave out constant coordinates."
        )
    return limits


def diffusion_matrix(value: Any, dimensions: int) -> np.ndarray:
    """Return the checked matrix D, given as one number, its diagonal or the whole matrix."""
    matrix = finite_array("diffusion", value)
    if matrix.shape in ((), (dimensions,)):
        matrix = np.eye(dimensions) * matrix
    if matrix.shape != (dimensions, dimensions):
        raise InputError(
            f"diffusion must be one number, {dimensions} numbers or a {dimensions}×{dimensions} "
            f"matrix, but it has shape {matrix.shape}."
        )
    if (matrix.diagonal() > 0).all():
        # Judged by its correlations, so that the coordinates' units do not matter.
        scale = np.sqrt(matrix.diagonal())
        correlation = matrix / np.outer(scale, scale)
        symmetric = np.allclose(correlation, correlation.T, rtol=0, atol=1e-6)
        if symmetric and np.linalg.eigvalsh(correlation + correlation.T)[0] > 1e-12:
            return (matrix + matrix.T) / 2
    raise InputError(
        "diffusion must be symmetric and positive definite: in an overdamped system every "
        "direction has noise. For noise F dW, pass D = F Fᵀ / 2."
    )
