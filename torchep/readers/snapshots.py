"""The snapshots of a simulation as one table: a row for each atom and step, with the box."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from torchep.errors import InputError
from torchep.readers.cells import CellTable
from torchep.readers.guards import check_loaded, counted
from torchep.readers.options import ParticleOptions, ReadOptions
from torchep.readers.parts import Part, file_numbers
from torchep.readers.table import Table
from torchep.readers.timeline import frame_stride

# The endings of LAMMPS' positions, best first: unwrapped, wrapped, and both as shares of the box.
_STYLES = ("u", "", "su", "s")


@dataclass(frozen=True)
class Snapshots:
    """What a file of a simulation holds.

    Attributes:
        atoms: a row for each atom of each snapshot. Its columns have the names that LAMMPS uses.
        counts: the number of atoms in each snapshot.
        clocks: the "step" and the time of each snapshot, as far as the file gives them.
        boxes: (snapshots, 4, 3) the three edges of the box, and then its origin.
        periodic: for each axis, whether the box wraps round.
    """

    format: str
    atoms: pd.DataFrame
    counts: np.ndarray
    clocks: dict[str, list[float]]
    boxes: np.ndarray
    periodic: tuple[bool, ...]

    def as_part(self) -> list[Part]:
        """A lone snapshot joins those of other files. A longer file may join some of its times."""
        alike = (self.format, *self.atoms.columns, *self.clocks, self.periodic)
        if len(self.counts) == 1:
            return [Part(_tables, alike, self)]
        times = tuple(map(tuple, self.clocks.values()))
        return [Part(_of_processors, (alike, times) if "id" in self.atoms else object(), self)]


def _of_processors(parts: list[Part], options: ReadOptions) -> Sequence[Table]:
    """Join files that each hold some of the atoms. Those that share atoms are separate runs."""
    ids = [i for p in parts for i in p.content.atoms.get("id", [])[: p.content.counts[0]]]
    runs = [[part] for part in parts] if len(set(ids)) < len(ids) else [parts]
    return [table for run in runs for table in _tables(run, options)]


def _tables(parts: list[Part], options: ReadOptions) -> Sequence[Table]:
    files: list[Snapshots] = [part.content for part in parts]
    check_loaded(8 * sum(file.atoms.size for file in files))
    atoms = pd.concat([file.atoms for file in files], ignore_index=True)
    counts = np.concatenate([file.counts for file in files])
    clocks = {name: np.concatenate([f.clocks[name] for f in files]) for name in files[0].clocks}
    clocks = {name: values for name, values in clocks.items() if np.ptp(values) > 0}
    clocks = clocks or {"step": file_numbers(parts) if parts[1:] else np.arange(len(counts))}
    if "id" not in atoms:
        if np.ptp(counts):
            raise InputError("The number of atoms changes, and they have no ids. Write their ids.")
        atoms["id"] = np.tile(np.arange(1, counts[0] + 1), len(counts))
    series = [atoms[name] for name in atoms] + [
        pd.Series(c.repeat(counts)) for c in clocks.values()
    ]
    table = CellTable([*atoms, *clocks], series, files[0].format)
    table.kinds = {c: "track" if name == "id" else "feature" for c, name in enumerate(atoms)}
    table.exact = True
    boxes = np.concatenate([file.boxes for file in files])
    _place_in_box(table, boxes, files[0].periodic, counts, options)
    clock = next(iter(clocks.values()))
    restarts = np.flatnonzero(np.diff(clock) < 0)
    # Files of one step each may have names in any order, and each processor may write its own.
    visits = atoms[["id"]].assign(clock=clock.repeat(counts))
    if len(restarts) and (not parts[1:] or visits.duplicated().any()):
        lengths = np.diff(np.cumsum(counts)[restarts], prepend=0, append=table.rows)
        table.lengths = lengths[lengths > 0]
        table.notes.append(f"Began a new recording at {counted(len(restarts), 'restart')} of time.")
    if "step" in clocks and len(odd := _off_the_grid(clocks["step"])):
        table.keep_rows(~np.isin(clocks["step"], odd).repeat(counts))
        table.notes.append(f"Dropped {counted(len(odd), 'snapshot')} off the grid of the others.")
    return [table]


def _off_the_grid(steps: np.ndarray) -> np.ndarray:
    """Return lone steps, such as a run's last, that would share a frame with a regular one."""
    steps = np.unique(steps)
    rises = np.diff(steps).astype(np.int64)
    odd = np.r_[True, rises % max(frame_stride(rises), 1) != 0, True]
    return steps[odd[1:] & odd[:-1] & (len(steps) > 1)]


def _place_in_box(
    table: CellTable,
    boxes: np.ndarray,
    periodic: tuple[bool, ...],
    counts: np.ndarray,
    options: ReadOptions,
) -> None:
    """Mark the best positions as the coordinates, turn shares into lengths, and set the periods."""

    def columns(names: str) -> dict[int, int]:
        wanted = {axis: names.format(letter) for axis, letter in enumerate("xyz")}
        return {a: table.headings.index(n) for a, n in wanted.items() if n in table.headings}

    styles = {style: found for style in _STYLES if (found := columns("{}" + style))}
    if not styles:
        return
    best = {axis: style for style in reversed(styles) for axis in styles[style]}
    flags, sides = columns("i{}"), np.diagonal(boxes, axis1=1, axis2=2)
    table.kinds |= {styles[style][axis]: "xyz"[axis] for axis, style in best.items()}
    wrapping = [axis for axis in best if periodic[axis]]
    tilted = np.count_nonzero(boxes[:, :3]) > np.count_nonzero(sides)
    plain = not wrapping or (
        not tilted and np.allclose(sides[:, wrapping], sides[0, wrapping], 1e-7)
    )
    flagged = flags.keys() >= {*wrapping}
    jumps = not flagged and not all(best[axis] for axis in wrapping)
    if not plain and (jumps or isinstance(options, ParticleOptions)):
        raise InputError(
            "The periodic box is tilted or changes in size. Distances between particles need a "
            "fixed, upright box. To read the atoms as separate tracks, leave out --layout, and "
            "write unwrapped positions (xu yu zu), or image flags (ix iy iz) in every snapshot."
        )
    for style, found in styles.items():
        unwrap = not plain and flagged and "u" not in style
        if not plain and not flagged and style == "s":
            table.periods |= {found[axis]: 1.0 for axis in wrapping if axis in found}
            continue
        if "s" in style or unwrap:
            # Shares of the box and image flags both count its edges.
            edges = [*(found.items() if "s" in style else ()), *(flags.items() if unwrap else ())]
            shares = [(edge, table.column(c)) for edge, c in edges]
            for axis, c in found.items():
                start = boxes[:, 3, axis].repeat(counts) if "s" in style else table.column(c)
                moves = (share * boxes[:, edge, axis].repeat(counts) for edge, share in shares)
                table.replace(c, start + sum(moves))
            if "s" in style and style in best.values():
                table.decisions.append("Turned the shares of the box into lengths.")
        if plain and not (options.centre_tracks and "u" in style):
            lengths = {c: sides[0, axis] for axis, c in found.items() if axis in wrapping}
            table.periods |= {c: float(side) for c, side in lengths.items() if 0 < side < np.inf}
    if not any(periodic):
        table.decisions.append("The file has no periodic box. If space wraps round, give --period.")
