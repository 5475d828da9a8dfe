"""Recordings that lie in several files, such as one file for each frame or step.

Only the files that the user named are joined, and only those in one folder.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path
from typing import Any

import numpy as np

from torchep.errors import InputError
from torchep.readers.guards import about, counted
from torchep.readers.names import natural
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table

_NO_TIME = re.compile(r"(?i)(?<![a-z])(z|c|ch|channel|pos|position)[ _-]?$")


@dataclass(frozen=True)
class Part:
    """What one file holds of a recording that may go on in other files.

    Attributes:
        join: makes tables of the parts that belong together, given in the order of their names.
        series: what the parts of one recording have in common, besides their folder.
    """

    join: Callable[[list["Part"], ReadOptions], Sequence[Table]]
    series: Hashable
    content: Any
    label: str = ""
    path: Path = Path()


def file_numbers(parts: list[Part]) -> np.ndarray:
    """Return the frame of each file, from the one number in which their names differ."""
    pieces = [re.split(r"([0-9]{1,15})", part.path.name) for part in parts]
    differing = [i for i, same in enumerate(zip_longest(*pieces)) if len(set(same)) > 1]
    if len(differing) != 1 or differing[0] % 2 == 0 or _NO_TIME.search(pieces[0][differing[0] - 1]):
        raise InputError(
            "Each file holds one frame, but their names do not differ in a frame number alone. "
            "Name the files of one channel and plane, with each recording in a folder of its own."
        )
    rises = np.diff([int(piece[differing[0]]) for piece in pieces])
    # The numbers may be time stamps, which jitter.
    return np.append(0, np.ceil(rises / max(rises.min(), 1) - 0.2).cumsum()).astype(np.int64)


def joined_parts(parts: list[Part], options: ReadOptions) -> Iterator[tuple[str, Table]]:
    """Yield the tables that the parts make up, each with a name for its files."""
    groups = defaultdict(list)
    for part in parts:
        groups[part.join, part.path.absolute().parent, part.series].append(part)
    for group in groups.values():
        group.sort(key=lambda part: natural(part.path.name))
        label = group[0].label + f" and {counted(len(group) - 1, 'other file')}" * (len(group) > 1)
        with about(label), np.errstate(all="ignore"):
            tables = group[0].join(group, options)
        yield from ((label, table) for table in tables)
