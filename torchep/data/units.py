"""Single particles or sites as tracks of their own, and the scales that normalise them."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchep.data.conversion import from_rows
from torchep.data.layouts import Arranged
from torchep.data.sample import RUN_STEPS, SAMPLE_FRAMES
from torchep.data.scales import Scales, measure_scales
from torchep.data.trajectories import Trajectories
from torchep.devices import to_host
from torchep.errors import InputError

_SAMPLE_VALUES, _LEAST_SAMPLED_UNITS = 2**20, 8


def unit_tracks(data: Arranged, centred: bool = False) -> Trajectories:
    """Return some evenly spread units, each as a track of its own, for a look at their motion."""
    rows, components = int(data.lengths.sum()), len(data.names)
    count = min(max(_SAMPLE_VALUES // (rows * components), _LEAST_SAMPLED_UNITS), data.units)
    chosen = torch.as_tensor(np.linspace(0, data.units - 1, count).round(), dtype=torch.int64)
    chosen = chosen.to(data.device)
    values = torch.cat([data.by_unit(x).index_select(2, chosen) for x in data.whole_frames()], 1)
    values = values - values.mean(1, keepdim=True) if centred else values
    tracks = np.arange(count)[:, None] * (data.track.max() + 1) + data.track
    try:
        sampled = from_rows(
            values.permute(2, 1, 0).reshape(-1, components),
            np.tile(data.lengths, count),
            track=tracks.ravel(),
            first_frame=np.tile(data.first_frame, count),
            dt=data.dt,
            names=data.names,
        )
    except InputError:
        raise InputError("Too little data: hardly any particle is present.") from None
    track = np.unique(sampled.track, return_inverse=True)[1]
    return replace(sampled, track=track, period=data.unit_periods)


def unit_scales(data: Arranged) -> tuple[Scales, Tensor]:
    """Return the scales of one unit's motion, and the origin, spread and step of ``UnitField``."""
    tracks = unit_tracks(data)
    scales = measure_scales(tracks)
    before, after = tracks.sample(2 * SAMPLE_FRAMES, RUN_STEPS, scales.averaging.least).pairs()
    sizes = np.stack([scales.positions.std(0), np.sqrt(np.square(to_host(after - before)).mean(0))])
    rows = np.vstack([scales.positions.mean(0), np.where(sizes > 0, sizes, 1.0)])
    return scales, torch.as_tensor(rows, dtype=data.dtype, device=data.device)
