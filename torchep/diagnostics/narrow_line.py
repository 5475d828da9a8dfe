"""A sharp line in the spectrum, such as mains hum or a pump gives.

A line that reaches two channels with different phases is irreversible, and says nothing about the
sample. Welch's periodogram is compared with its own running median.
"""

import numpy as np
from scipy import ndimage, special

from torchep.data.sample import sample_size
from torchep.devices import to_host
from torchep.diagnostics.evidence import Finding, ModelEvidence, SeriesEvidence
from torchep.stats.tolerances import STRICT, TINY

# The frames in a segment of the periodogram, and the fewest segments.
_LONGEST, _SHORTEST, _SEGMENTS = 2**16, 2**8, 8
# A line must stand this many times above the median of the bins around it. A resonance does so
# only if it is about as narrow as a bin, and so keeps its phase for a whole segment.
_HEIGHT, _BINS = 10.0, 17
# Below this bin, a line has made too few turns to be told from a sample's own oscillation.
_LEAST_TURNS = 50


def check(evidence: SeriesEvidence | ModelEvidence) -> Finding | None:
    data = evidence.data
    length = min(_LONGEST, data.typical_length(), data.steps // _SEGMENTS)
    if not evidence.detected or length < _SHORTEST:
        return None
    runs = data.sample(max(sample_size(data.dimensions), _SEGMENTS * length), 2 * length)
    x, ends = to_host(runs.x) @ evidence.scales.directions, np.cumsum(runs.lengths)
    starts = [
        start
        for end, frames in zip(ends, runs.lengths, strict=True)
        for start in range(end - frames, end - length + 1, length)
    ]
    if not starts:
        return None
    # Steps have a flatter spectrum than positions, so less of it leaks between bins.
    steps = np.diff(x[np.add.outer(starts, np.arange(length))], axis=1)
    # Importing scipy.signal for this would take longer than most estimates.
    tapered = (steps - steps.mean(1, keepdims=True)) * np.hanning(length)[:-1, None]
    power = np.square(np.abs(np.fft.rfft(tapered, axis=1))).mean(0)
    frequencies = np.fft.rfftfreq(length - 1, data.time_step)
    if length % 2:
        # The last bin of a one-sided spectrum then has no mirror image.
        power[-1] /= 2
    around = ndimage.median_filter(power, (_BINS, 1), mode="mirror")
    height = (power / np.maximum(around, TINY)).max(1)[_LEAST_TURNS:]
    # The median is itself uncertain, for which the factor of two allows.
    chance = 2 * special.gammainccinv(len(starts), STRICT / power.size) / len(starts)
    if height.max() < max(_HEIGHT, chance):
        return None
    return Finding(
        "doubtful",
        f"The spectrum has a sharp line at {frequencies[_LEAST_TURNS + height.argmax()]:.4g} "
        "cycles per time unit. If it is mains hum or a vibration, the instrument may have made "
        "the irreversibility. Remove it at its source, or compare with a passive sample. If it is "
        "your own driving of overdamped motion, give its exact period with --cycle.",
    )
