"""Lumicks Bluelake's HDF5 exports, in which each dataset is a channel.

A fast channel is a vector with the attribute "Sample rate (Hz)". A slow one is a record of a
Timestamp, in nanoseconds since 1970, and a Value.
"""

from dataclasses import replace

import numpy as np

from torchep.errors import InputError
from torchep.readers.arrays import array_table
from torchep.readers.formats.hdf5_index import Index
from torchep.readers.guards import check_loaded, listing
from torchep.readers.names import lookup
from torchep.readers.options import ReadOptions
from torchep.readers.table import Table

_GROUPS = ("Force HF/", "Force LF/", "Distance/", "Trap position/", "Bead position/")


def table(index: Index, options: ReadOptions) -> Table | None:
    arrays = index.arrays
    if not any(name.startswith(_GROUPS) for name in arrays):
        return None
    slow = [name.removesuffix("/Timestamp") for name in arrays if name.endswith("/Timestamp")]
    slow = [name for name in slow if f"{name}/Value" in arrays]
    # A name that both kinds of channel have means the fast one.
    fast = [name for name in arrays if name.rpartition("/")[0] not in slow]
    picks = [lookup(name, slow) for name in options.columns or () if not lookup(name, fast)]
    if not picks or any(len(found) != 1 for found in picks) or options.array:
        origin = min(index.starts.values(), default=0)
        starts = {name: (start - origin) / 1e9 for name, start in index.starts.items()}
        return array_table(arrays, "Bluelake", options, starts)
    names = [found[0] for found in picks]
    check_loaded(8 * sum(arrays[f"{name}/Timestamp"].shape[0] for name in names))
    first, *others = (arrays[f"{name}/Timestamp"][(...,)] for name in names)
    if len(names) < len(options.columns or ()) or any(not np.array_equal(first, o) for o in others):
        raise InputError(
            f"The channels {listing(map(str, options.columns or ()))} were not sampled at the same "
            "times. Choose channels of one group with --columns, and write the group's name too."
        )
    channels = {name: arrays[f"{name}/Value"] for name in names}
    channels["time (s)"] = (first - first[:1]) / 1e9
    return array_table(channels, "Bluelake", replace(options, columns=tuple(names)))
