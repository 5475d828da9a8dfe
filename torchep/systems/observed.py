"""A system of which only some coordinates are recorded."""

from collections.abc import Iterator, Sequence

import numpy as np
from torch import Tensor

from torchep.errors import InputError
from torchep.systems.base import Piece, Run, Sampled, System
from torchep.systems.parameters import finite_array


class Observed(System):
    """A ``system`` of which only the given ``coordinates``, counted from zero, are recorded.

    ``simulate`` runs the whole system, and returns (batch, steps, len(coordinates)) positions. The
    hidden coordinates give those a memory. ``entropy_production`` stays that of the whole system.
    The observed coordinates show less of it, and for a linear system
    ``torchep.exact.divergence_rate`` says how much.

    One Gaussian coordinate alone looks the same forwards and backwards, so it shows nothing:

    >>> import torchep
    >>> hot_bead = torchep.Observed(torchep.BeadSpring(), [0])
    >>> round(hot_bead.entropy_production, 6)
    2.025
    >>> round(torchep.exact.divergence_rate(hot_bead, dt=0.01), 6)
    0.0
    """

    diffusion = None

    def __init__(self, system: System, coordinates: Sequence[int]) -> None:
        if not isinstance(system, System):
            raise InputError(f"Observed needs one of torchep's systems, not {system!r:.200}.")
        if system.layout is not None:
            raise InputError(
                "A system of many like units cannot be observed in part. Slice its frames."
            )
        chosen = np.atleast_1d(finite_array("The observed coordinates", coordinates))
        known = np.isin(chosen, range(system.dimensions)).all()
        if chosen.ndim != 1 or not known or not 0 < len(chosen) == len(set(chosen)):
            raise InputError(
                "The observed coordinates must be different whole numbers from 0 to "
                f"{system.dimensions - 1}, not {coordinates!r:.200}."
            )
        self._system, self._chosen = system, chosen.astype(int).tolist()
        self.dimensions, self.entropy_production = len(chosen), system.entropy_production
        self.period = tuple(system.period[i] for i in self._chosen)
        self.parity = system.parity and tuple(system.parity[i] for i in self._chosen)
        self._methods = system._methods

    def drift(self, x: Tensor) -> Tensor:
        raise InputError("With hidden coordinates, the observed ones do not fix the drift.")

    def _sampled(self, dt: float) -> Sampled | None:
        whole = self._system._sampled(dt)
        return whole and whole._replace(seen=whole.seen[self._chosen])

    def _pieces(self, run: Run) -> Iterator[Piece]:
        for track, frame, values in self._system._pieces(run):
            yield Piece(track, frame, values[..., self._chosen])
