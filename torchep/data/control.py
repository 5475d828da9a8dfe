"""A copy of a recording that has no arrow of time, and is otherwise like it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from torchep.data.clock import between
from torchep.data.parity import Parity, checked_parity
from torchep.data.splits import split
from torchep.data.states import States, as_data
from torchep.data.trajectories import Trajectories, counting, read_rows
from torchep.errors import InputError, one_of, positive, whole
from torchep.limits import MAX_SEED
from torchep.options import Dynamics, Layout

# The stretches are the blocks of an estimate with so many folds, which is its default.
_FOLDS = 5


def reversible_control(
    x: Any,
    dt: float | None = None,
    *,
    seed: int = 0,
    dynamics: Dynamics = "auto",
    layout: Layout | None = None,
    time_resolved: bool = False,
    cycle: float | None = None,
    parity: Sequence[int] | None = None,
) -> Trajectories:
    """Return data like ``x`` that has no arrow of time, to estimate as you did ``x`` itself.

    The recording is cut into about 60 stretches, and each is reversed on the toss of a coin. A
    stretch γ then has the probability [P(γ) + P(γ reversed)] / 2, which is that of its reverse.
    Distributions, spectra, noise and blur stay as they were, and no step is taken across a cut.
    The stretches are the blocks whose signs ``estimate`` tests, so no two of those share a toss.
    Give the estimate's ``parity`` too, so that a reversed stretch's odd coordinates change sign.

    Driving leaves an arrow of time even in reversed stretches, as long as they keep their place on
    the clock. So give ``time_resolved`` or ``cycle`` here too, if the estimate will have it. Each
    repeat, or each stretch, then also begins at a random phase.

    Args:
        x, dt, dynamics, layout, time_resolved, cycle, parity: as for ``estimate``.
        seed: for the tosses.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=50_000, dt=0.02)  # The true rate is 2.025.
    >>> control = torchep.reversible_control(x, dt=0.02)
    >>> control.steps, torchep.estimate(control).entropy_production.value < 0.5
    (49999, True)
    """
    discrete = one_of("dynamics", dynamics, Dynamics) == "discrete"
    data = as_data(x, dt, discrete, period=None, device=None, layout=layout)
    generator = np.random.default_rng(whole("seed", seed, 0, MAX_SEED))
    if time_resolved and cycle is not None:
        raise InputError("Give either time_resolved or cycle, as you do to estimate.")
    if time_resolved:
        pieces, backwards = _rotated(data, generator)
    else:
        phases = 1 if cycle is None else np.ceil(positive("cycle", cycle) / data.time_step)
        pieces = _stretches(data, int(min(phases, data.steps)), generator)
        backwards = generator.random(len(pieces.starts)) < 0.5
    done = [*data.source.get("preparation", ()), "Reversed stretches at random, as a control."]
    control = copied(pieces, backwards, checked_parity(parity, data))
    return replace(control, source=data.source | {"preparation": done})


def copied(
    data: Trajectories, backwards: np.ndarray | bool = False, parity: Parity = None
) -> Trajectories:
    """Copy just the segments of ``data`` into memory, and reverse those that run ``backwards``."""
    lengths, flipped = data.lengths, np.broadcast_to(backwards, data.starts.shape)
    spans = zip(data.starts.tolist(), data.stops.tolist(), flipped.tolist(), strict=True)
    parts = ((read_rows(data.frames, start, stop), flip) for start, stop, flip in spans)
    signs = read_rows(data.frames, 0, 1).new_tensor(parity) if parity else 1
    frames = torch.cat([part.flip(0).mul_(signs) if flip else part for part, flip in parts])
    copy = replace(data, frames=frames, starts=lengths.cumsum() - lengths, stops=lengths.cumsum())
    if not isinstance(copy, States):
        return copy
    # A wait is the time spent in a row's state, so it stays with that row.
    first, sign = np.where(flipped, data.stops - 1, data.starts), np.where(flipped, -1, 1)
    rows = np.repeat(first, lengths) + np.repeat(sign, lengths) * counting(lengths)
    waits = None if copy.waits is None else np.nan_to_num(copy.waits[rows])
    return replace(copy, frames=frames.numpy(), waits=waits)


def _stretches(data: Trajectories, phases: int, generator: np.random.Generator) -> Trajectories:
    """Cut between the blocks, and put a gap of one to ``phases`` frames before each stretch."""
    blocks = split(data, _FOLDS, wide=data.kind in ("particles", "grid"))
    pieces = _joined([blocks.block(index) for index in range(blocks.blocks)])
    gaps = 2 + generator.integers(phases, size=len(pieces.starts))
    earlier = (gaps.cumsum() - gaps)[np.searchsorted(pieces.track, pieces.track)]
    return replace(pieces, first_frame=pieces.first_frame + gaps.cumsum() - earlier)


def _rotated(data: Trajectories, generator: np.random.Generator) -> tuple[Trajectories, np.ndarray]:
    """Move a random start of each track to its end, and mirror its clock on the toss of a coin.

    The step at any one time is then any of the track's steps, forwards or backwards.
    """
    track, tracks = data.track, data.track.max() + 1
    begin, end = np.zeros((2, tracks), np.int64)
    begin[track] = data.first_frame[np.searchsorted(track, track)]
    end[track] = (data.first_frame + data.lengths)[np.searchsorted(track, track, "right") - 1]
    cut, mirrored = generator.integers(begin, np.maximum(end, begin + 1)), generator.random(tracks)
    parts = []
    for start, stop, shift in (begin, cut, end - cut), (cut, end, begin - cut):
        part = between(data, start[track], stop[track])
        first = part.first_frame + shift[part.track]
        opposite = (begin + end)[part.track] - first - part.lengths
        parts.append(
            replace(part, first_frame=np.where(mirrored[part.track] < 0.5, opposite, first))
        )
    if not (pieces := _joined(parts)).steps:
        raise InputError("The repeats are too short for a control. Record more frames in each.")
    return pieces, mirrored[pieces.track] < 0.5


def _joined(parts: list[Trajectories]) -> Trajectories:
    """Return the segments of several views of one recording, in order."""
    names = "starts", "stops", "track", "first_frame"
    joined: Any = {name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
    order = np.lexsort([joined["first_frame"], joined["track"]])
    return replace(parts[0], **{name: values[order] for name, values in joined.items()})
