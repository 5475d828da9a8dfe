"""Arrays whose frames are images: what their axes mean, and a table that keeps a frame's shape."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from torchep.data.trajectories import counting
from torchep.errors import InputError
from torchep.limits import MAX_CHANNELS
from torchep.readers.guards import check_count, check_frame, counted
from torchep.readers.masks import without_masked
from torchep.readers.names import SECONDS, plain
from torchep.readers.options import GRID_AXES, ReadOptions, switched_off
from torchep.readers.prepare import Recording
from torchep.readers.sampling import check_one_rate, frames_from_inexact
from torchep.readers.stated import stated_step
from torchep.readers.table import Table
from torchep.readers.timeline import Stretches
from torchep.readers.views import flattened, joined, mapped

_USED_OPTIONS = ("dt", "columns", "array", "axes", "time_range", "time_column")
_LEAST_FRAMES = 3
# Stamps that leave a gap after more than this share of the frames are uneven.
_MOST_GAPS = 0.2


class Movie(Table):
    """Tracks of images, from arrays with the given ``axes``. Its columns are the channels.

    Attributes:
        frames: (rows, values) flattened frames, which stay in their file.
        shape: (channel, *space), that of one frame.
    """

    def __init__(
        self, parts: Sequence[Any], axes: Sequence[str], format: str, channels: Sequence[str] = ()
    ) -> None:
        shapes = [_sizes(part.shape, axes) for part in parts]
        self.shape = shapes[0][2:]
        if any(shape[2:] != self.shape for shape in shapes):
            raise InputError("The movies in it differ in size. Choose among them with --array.")
        check_count(
            self.shape[0], MAX_CHANNELS, "channels", "Check the order of the axes (--axes)."
        )
        check_frame(math.prod(self.shape))
        lengths = np.repeat([shape[1] for shape in shapes], [shape[0] for shape in shapes])
        if (longest := lengths.max(initial=0)) < _LEAST_FRAMES:
            raise InputError(
                f"Too few frames: the movie has {longest}. Save all frames as one stack, and if "
                "time is another axis, give the order of the axes with --axes."
            )
        numbered = [f"channel {i + 1}" for i in range(self.shape[0])]
        named = len(set(channels) - {""}) == len(channels) == len(numbered)
        super().__init__(channels if named else numbered, lengths, format)
        self.frames = joined([flattened(part, axes) for part in parts])
        self._numbers = counting(self.lengths)
        self._stamps: tuple[np.ndarray, str, str] | None = None

    def set_clock(self, numbers: Any, stamps: Any = (), unit: str = "", origin: str = "") -> None:
        """Take the number and the time stamp of each frame, if there are as many as frames."""
        if self.lengths.tolist() == [len(numbers)] and (np.diff(numbers) > 0).all():
            self._numbers = np.array(numbers, np.int64)
            if len(stamps) and np.isfinite(stamps).all() and np.ptp(stamps) > 0:
                # Where the clock starts again, as in two stacks that were joined, a gap is left.
                steps, usual = np.diff(stamps), abs(np.median(np.diff(stamps)))
                pauses = np.where(steps < -2 * usual, 2 * usual - steps, 0)
                stamps = np.sort(stamps + np.append(0, pauses.cumsum()))
                self._stamps = (stamps - stamps[0], unit, origin)

    def numbers(self, columns: Sequence[int], start: int, stop: int) -> np.ndarray:
        raise InputError("This is a movie, which has no column of states or times.")

    def recording(self, options: ReadOptions) -> tuple[Recording, list[str]]:
        """Return the frames with the channels that ``options`` choose, and their names."""
        for name, value in vars(options).items():
            if name not in _USED_OPTIONS and value != getattr(ReadOptions, name):
                raise InputError(f"--{name} does not apply to a movie. Leave it out.")
        chosen = [self.find(c, "columns") for c in options._named_columns]
        chosen = list(dict.fromkeys(chosen or range(self.shape[0])))
        runs = self._stretches(options)
        if gaps := len(runs.lengths) - len(self.lengths):
            self.notes.append(f"Broke tracks at {counted(gaps, 'gap')}, where frames are missing.")
        frames, sites = self.frames, math.prod(self.shape[1:])

        def of_chosen(x: np.ndarray, start: int) -> np.ndarray:
            return x.reshape(len(x), -1, sites)[:, chosen].reshape(len(x), -1)

        if chosen != list(range(self.shape[0])):
            frames = mapped(frames, of_chosen, len(chosen) * sites)
        frames = without_masked(frames, len(chosen), self.notes, self.format.endswith("TIFF"))
        return Recording(frames, runs, self.notes), [self.headings[c] for c in chosen]

    def _stretches(self, options: ReadOptions) -> Stretches:
        """Cut the frames at their gaps. Any stamps then state the time step."""
        track = self.track_labels()
        if self._stamps is None:
            return Stretches.of(track, self._numbers)
        (stamps, unit, origin), overruled = self._stamps, switched_off(options.time_column)
        usual, seconds = np.median(np.diff(stamps)), SECONDS.get(plain(unit), 1)
        times = stamps * (1 if math.isclose(options.dt or 0, usual, rel_tol=0.1) else seconds)
        start, stop = (None if overruled else options.time_range) or (0, np.inf)
        used = np.flatnonzero((start <= times * (1 + 1e-9)) & (times * (1 - 1e-9) <= stop))
        found = frames_from_inexact(times[used], track[used], times[used, None])
        if found is None:
            return Stretches.of(track, self._numbers, None if overruled else times)
        skips = np.diff(found)
        bunched = np.sum(skips > 1) > max(_MOST_GAPS * len(skips), 1)
        if not overruled:
            remedy = "choose a part with one frame rate with --time_range"
            check_one_rate(np.diff(times[used]), origin, remedy, uneven=bool(bunched))
        rises = np.diff(self._numbers)
        rises[used[:-1]] = np.maximum(rises[used[:-1]], 1 if bunched else skips)
        if (linked := rises[used[:-1]] == 1).any():
            step = float(f"{np.diff(stamps[used])[linked].mean():.9g}")
            self.stated = stated_step(step, unit, origin, "row")
        # Frames outside the time range may have another rate, so they make stretches of their own.
        rises += np.diff(np.isin(np.arange(self.rows), used))
        return Stretches.of(track, np.append(0, rises.cumsum()), None if overruled else times)


def array_movie(parts: Sequence[Any], format: str, options: ReadOptions) -> Movie:
    """The movie in arrays that do not name their axes."""
    movie = Movie(parts, axes := options.axes or _evident_axes(parts[0].shape), format)
    if options.axes is None:
        movie.decisions.append(f"Read the shape {parts[0].shape} as ({', '.join(axes)}).")
    return movie


def _evident_axes(shape: tuple[int, ...]) -> tuple[str, ...]:
    """The one usual order that fits: time is long or the image square, and channels are few."""
    fitting = []
    for axes in (
        ("time", "space"),
        ("time", "space", "space"),
        ("time", "channel", "space"),
        ("time", "channel", "space", "space"),
        ("batch", "time", "channel", "space"),
        ("batch", "time", "channel", "space", "space"),
    ):
        if len(axes) == len(shape):
            _, frames, channels, *space = _sizes(shape, axes)
            timed = frames > max(space) or (space == [space[0]] * 2 and frames != space[0])
            # No camera has more than four channels, and no image as few rows.
            if len(axes) == 5 or (timed and channels <= 4 < min(frames, *space)):
                fitting.append(axes)
    if len(fitting) != 1:
        raise InputError(
            f"The array has the shape {shape}, which does not show how it is a grid. Name each "
            f"axis with --axes (axes=), from {', '.join(GRID_AXES)}: for example, --axes time "
            "channel space space, or --axes space space time."
        )
    return fitting[0]


def _sizes(shape: Sequence[int], axes: Sequence[str]) -> tuple[int, ...]:
    """Return (batch, time, channel, *space)."""
    if len(shape) != len(axes) or axes.count("space") not in (1, 2) or "dim" in axes:
        raise InputError(
            f"The movie has the shape {tuple(shape)}, so --axes needs {len(shape)} words: time, "
            f"space once or twice, and batch or channel for any other axis; not {' '.join(axes)}."
        )
    *counts, space = (
        [n for axis, n in zip(axes, shape, strict=True) if axis == name] for name in GRID_AXES
    )
    return (*map(math.prod, counts), *space)
