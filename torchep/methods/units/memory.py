"""How long a shared field remembers its value at one unit.

The rate of a recording follows the slow swings of the field's strength, so blocks are independent
only if they outlast this time. A unit feels many modes, and its first lags show only the fastest.
"""

import numpy as np
import torch

from torchep.data.layouts import Arranged
from torchep.devices import to_host
from torchep.fields import Field
from torchep.fields.units import unit_values
from torchep.methods.units.frames import Reading

# The lags are followed from so many frames, fewer where these hold so many units in all.
_LEAST_ORIGINS, _MOST_ORIGINS, _UNITS = 4, 96, 2**14


@torch.no_grad()
def field_memory(field: Field, data: Arranged, reading: Reading) -> float:
    """Return the time after which the field's correlation has fallen to 1/e of that at one frame.

    Starting from one frame, as it is read, leaves out a camera's noise.
    """
    longest, stride = max((data.typical_length() - 1) // 2, 1), reading.stride
    lags = np.unique(np.minimum(stride * 2 ** np.arange(longest.bit_length() + 1), longest))
    room = np.maximum(data.lengths - longest, 0)
    count = int(np.clip(_UNITS // data.units, _LEAST_ORIGINS, _MOST_ORIGINS))
    places, ends = np.linspace(0, room.sum() - 1, count).astype(np.int64), np.cumsum(room)
    origins = places + (data.starts + room - ends)[np.searchsorted(ends, places, side="right")]

    together = max(_UNITS // data.units, 1)

    def values(rows: np.ndarray) -> np.ndarray:
        x = torch.cat([data._rows(row, row + 1) for row in rows]).reshape(-1, *data.shape)
        g = torch.cat(
            [unit_values([field], data, y, reading.step)[0] for y in x.split(together)], 1
        )
        return to_host(g.where(~data.by_unit(x).isnan().any(0), torch.nan))

    first = values(origins)
    centre = np.nansum(first, (1, 2), keepdims=True) / max(np.isfinite(first[0]).sum(), 1)
    products = []
    for lag in lags:
        product = (first - centre)[:, None] * (values(origins + lag) - centre)
        # The size of the whole matrix, because a field that only turns has not forgotten.
        size = np.linalg.norm(np.nansum(product, (2, 3)))
        products.append(size / max(np.isfinite(product).sum(), 1))
        if not products[-1] > products[0] / np.e:
            break
    return float(lag * data.time_step)
