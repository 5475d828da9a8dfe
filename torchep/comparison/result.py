"""What ``compare`` returns."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchep.comparison import folder as stored
from torchep.comparison import page, wording
from torchep.comparison.groups import DIFFERENCE_COLUMNS, GROUP_COLUMNS
from torchep.report.stylesheet import CSS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison:
    """What ``compare`` returns: three DataFrames, and the ``notes`` that say how to read them.

    ``table`` has a row for each recording, ``groups`` for each group, and ``differences`` for each
    pair of groups. Each has the columns ``value``, ``stderr``, ``ci95_low``, ``ci95_high``,
    ``p_value`` and ``verdict``. ``settings`` names the model that served all, and the unit.
    Printing a comparison shows all of this.

    >>> import torchep
    >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
    >>> result = torchep.compare(x, dt=0.02, segment=200)
    >>> result.table["start"].tolist(), result.settings["model"]
    ([0.0, 200.0], 'overdamped, linear')
    """

    def __init__(self, document: dict[str, Any]) -> None:
        from pandas import DataFrame

        self._document = document
        self.table = DataFrame(document["table"])
        self.groups = DataFrame(document["groups"], columns=GROUP_COLUMNS)
        self.differences = DataFrame(document["differences"], columns=DIFFERENCE_COLUMNS)
        self.notes: list[str] = document["notes"]
        self.settings: dict[str, Any] = document["settings"]

    def __repr__(self) -> str:
        return wording.text(self._document)

    def _repr_html_(self) -> str:
        picture = page.pictures(self._document, ("png",))["png"]
        return f"<style>\n{CSS}\n</style>\n{page.body(self._document, picture)}"

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each recording beside its group's interval, or the stretches as a curve.

        It draws on ``ax``, or on a new figure, and returns the axes.

        >>> import torchep
        >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
        >>> torchep.compare(x, dt=0.02, segment=200).plot().get_xlabel()
        'time'
        """
        from torchep.comparison.figure import draw
        from torchep.report.axes import prepared

        return draw(self._document, prepared(ax))

    @classmethod
    def load(cls, folder: str | os.PathLike[str]) -> "Comparison":
        """Open the folder that ``compare`` was given as ``out``. The recordings are not needed.

        >>> import torchep
        >>> x = torchep.BeadSpring().simulate(steps=20_000, dt=0.02)
        >>> result = torchep.compare(x, dt=0.02, segment=200, out="stretches")
        >>> torchep.Comparison.load("stretches").table.equals(result.table)
        True
        """
        return cls(stored.load(Path(folder).expanduser()))
