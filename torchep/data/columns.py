"""Arithmetic on (..., rows, few) tensors that keeps them column by column in memory.

With two or three coordinates in each row, torch's loops do not vectorise; along the rows they do,
and run several times as fast. Shapes and values are the same in either layout.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_FEW_COLUMNS = 16
# So few ranges are copied faster one by one than through an index of their rows.
_FEW_RANGES = 64


def by_columns(rows: Tensor) -> Tensor:
    """``rows``, stored column by column."""
    if rows.shape[-1] > _FEW_COLUMNS or _is_by_columns(rows):
        return rows.mT.contiguous().mT
    return torch.stack(rows.unbind(-1), -2).mT


def fastest(rows: Tensor) -> Tensor:
    """``rows``, stored column by column if there are few of those."""
    return rows if rows.shape[-1] > _FEW_COLUMNS else by_columns(rows)


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """``rows @ matrix``, in the layout of ``rows``."""
    return _from_left(matrix.T, rows.mT).mT if _is_by_columns(rows) else rows @ matrix


def affine(rows: Tensor, layer: torch.nn.Module) -> Tensor:
    """Apply a linear ``layer`` with a bias, in the layout and the precision of ``rows``."""
    weight, bias = (layer.get_parameter(name).to(rows.dtype) for name in ("weight", "bias"))
    if not _is_by_columns(rows):
        return torch.nn.functional.linear(rows, weight, bias)
    return _from_left(weight, rows.mT).add_(bias[:, None]).mT


def joined(parts: Sequence[Tensor]) -> Tensor:
    """The parts side by side, in the layout of the widest. A compiler chooses its own layout."""
    if not torch.compiler.is_compiling() and _is_by_columns(max(parts, key=lambda p: p.shape[-1])):
        return torch.cat([part.mT for part in parts], -2).mT
    return torch.cat(list(parts), -1)


def take_rows(rows: Tensor, indices: Tensor) -> Tensor:
    """``rows[indices]`` of a matrix, in its layout."""
    if _is_by_columns(rows):
        return torch.stack([column.index_select(0, indices) for column in rows.T]).T
    return rows.index_select(0, indices)


def take_ranges(
    matrices: Sequence[Tensor], starts: np.ndarray, lengths: np.ndarray
) -> list[Tensor]:
    """Return the same ranges of rows of each of ``matrices`` end to end, in its layout."""
    if len(starts) > _FEW_RANGES:
        shifts = np.repeat(starts - np.cumsum(lengths) + lengths, lengths)
        indices = torch.as_tensor(shifts + np.arange(len(shifts)), device=matrices[0].device)
        return [take_rows(rows, indices) for rows in matrices]
    ranges = [slice(a, a + n) for a, n in zip(starts.tolist(), lengths.tolist(), strict=True)]
    if len(ranges) == 1:
        return [rows[ranges[0]] for rows in matrices]
    if _is_by_columns(matrices[0]):
        return [torch.cat([rows[r].T for r in ranges], 1).T for rows in matrices]
    return [torch.cat([rows[r] for r in ranges]) for rows in matrices]


def row_sums(rows: Tensor) -> Tensor:
    return rows.sum(-1) if _is_by_columns(rows) else rows @ rows.new_ones(rows.shape[-1])


def _from_left(matrix: Tensor, columns: Tensor) -> Tensor:
    # Given a lone matrix that is a parameter, torch would copy a batch into rows, and back.
    return matrix.expand(*columns.shape[:-2], -1, -1) @ columns


def _is_by_columns(rows: Tensor) -> bool:
    return rows.ndim > 1 and rows.stride(-2) == 1
