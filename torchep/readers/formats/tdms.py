"""LabVIEW's TDMS files, through npTDMS. Each channel is an array called group/channel."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from torchep.limits import MAX_DATA_NESTING
from torchep.readers.arrays import array_table
from torchep.readers.guards import (
    check_contents,
    check_count,
    check_loaded,
    check_unpacked,
    damaged,
    extra,
    parsing,
    without_guesses,
)
from torchep.readers.options import ReadOptions
from torchep.readers.stated import states_dt
from torchep.readers.table import Table


def tables(path: Path, options: ReadOptions) -> list[Table]:
    nptdms, size = extra("nptdms", "tdms"), path.stat().st_size
    check_loaded(size)
    arrays: dict[str, Any] = {}
    # Given a name, the library would also open the index file beside it.
    with (
        parsing("TDMS"),
        without_guesses(["nptdms.reader", "nptdms.tdms_segment"]),
        nptdms.TdmsFile.open(io.BytesIO(path.read_bytes())) as file,
    ):
        if file.file_status.incomplete_final_segment:
            raise damaged("TDMS", "its last segment is incomplete")
        channels = {f"{g.name}/{c.name}": c for g in file.groups() for c in g.channels()}
        if not any(map(len, channels.values())):
            raise damaged("TDMS", "no channel holds values")
        check_contents(len(channels), 0)
        check_unpacked(8 * sum(map(len, channels.values())), size)
        for name, node in {"": file, **{g.name: g for g in file.groups()}, **channels}.items():
            scales = int(node.properties.get("NI_Number_Of_Scales", 0))
            check_count(scales, MAX_DATA_NESTING, "scalings of one channel", "Export it as text.")
            for key, value in node.properties.items():
                # LabVIEW writes an increment of 1 where it knows none.
                if states_dt(key) and (key, value) != ("wf_increment", 1):
                    arrays[f"{name}/{key}".lstrip("/")] = np.asarray(value)
        arrays |= {name: channel[:] for name, channel in channels.items() if len(channel)}
        starts = _starts({name: channel.properties for name, channel in channels.items()})
    return [array_table(arrays, "TDMS", options, starts)]


def _starts(channels: dict[str, Any]) -> dict[str, float]:
    """Return when each waveform begins, in seconds: its offset after its start time."""
    times = {name: p["wf_start_time"] for name, p in channels.items() if "wf_start_time" in p}
    first = next(iter(times.values()), None)
    seconds = {name: (time - first) / np.timedelta64(1, "s") for name, time in times.items()}
    return {
        name: float(seconds.get(name, 0) + properties.get("wf_start_offset", 0))
        for name, properties in channels.items()
    }
