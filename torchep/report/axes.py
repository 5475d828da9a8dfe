"""What all plots share: colours, labels that stay text, and axes fit for any units."""

import math
from collections.abc import Sequence

from matplotlib import font_manager, rcParams, ticker
from matplotlib.axes import Axes
from matplotlib.axis import Axis

from torchep.report import wording
from torchep.report.formatting import number, printable
from torchep.results import Result

# Told apart with any colour vision, and in grey.
BLUE, ORANGE, GREY, INK = "#14568c", "#e07b1a", "#7d8894", "#1c2530"
SIZE = (4.6, 3.45)
K_B = r"$k_\mathrm{B}$"
# A 95% interval reaches so many standard errors to either side.
Z95 = 1.96


def prepared(ax: Axes | None) -> Axes:
    """``ax``, or the axes of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=SIZE, layout="constrained")
    return ax


def unavailable(ax: Axes, words: str) -> Axes:
    ax.text(0.5, 0.5, words, ha="center", va="center", color=GREY, transform=ax.transAxes)
    ax.set(xticks=[], yticks=[])
    return ax


class _Ticks(ticker.ScalarFormatter):
    """Plain tick labels, which are quick to draw, with a typeset power of ten."""

    def get_offset(self) -> str:
        self.set_useMathText(True)
        try:
            return super().get_offset()
        finally:
            self.set_useMathText(False)


def linear(*axes: Axis) -> None:
    """Few, short tick labels, with any power of ten set apart."""
    for axis in axes:
        formatter = _Ticks(useMathText=False)
        formatter.set_powerlimits((-2, 4))
        axis.set_major_formatter(formatter)
        axis.set_major_locator(ticker.MaxNLocator(6, steps=[1, 2, 5, 10]))


def logarithmic(ax: Axes, low: float, high: float) -> None:
    """A logarithmic x axis, labelled even where it spans less than a decade."""
    ax.set_xscale("log")
    decades = math.log10(high / low)
    moderate = low >= 1e-3 and high < 1e4

    def label(value: float, _: int) -> str:
        if moderate:
            return number(value, 3, typeset=True)
        mantissa, exponent = f"{value:.0e}".split("e")
        factor = rf"{mantissa}{{\times}}" if mantissa != "1" else ""
        return rf"$\mathdefault{{{factor}10^{{{int(exponent)}}}}}$"

    ax.set_xlim(low / 1.3, high * 1.3)
    subs = (1.0,) if decades > 1.7 else (1.0, 2.0, 5.0) if decades > 0.3 else range(1, 10)
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=tuple(subs), numticks=8))
    ax.xaxis.set_major_formatter(ticker.FuncFormatter(label))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def legend(ax: Axes) -> None:
    """One row above the plot, where it hides no data."""
    if handles := ax.get_legend_handles_labels()[0]:
        ax.legend(
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=min(len(handles), 3),
            frameon=False,
            fontsize="small",
            borderaxespad=0.2,
            borderpad=0.2,
            columnspacing=1.2,
            handlelength=1.6,
            handletextpad=0.5,
        )


def finished(ax: Axes) -> Axes:
    """Give ``ax`` two linear axes and its legend."""
    linear(ax.xaxis, ax.yaxis)
    legend(ax)
    return ax


def named_rows(ax: Axes, names: Sequence[str], xlabel: str, every: int = 1) -> Axes:
    """Frame a plot with a row for each name, from the top. One in ``every`` rows is labelled."""
    rows = range(len(names))[::-every][::-1]
    ax.axvline(0, color=GREY, lw=0.6, zorder=0)
    ax.set_yticks(rows, [names[row] for row in rows], parse_math=False, usetex=False)
    ax.tick_params(axis="y", length=0)
    ax.set(ylim=(len(names) - 0.4, -0.6), xlabel=xlabel)
    linear(ax.xaxis)
    return ax


def rate_label(name: str, report: Result) -> str:
    return f"{name} [{wording.rate_unit(report, K_B, typeset=True)}]"


def time_label(name: str, report: Result) -> str:
    unit = wording.time_unit(report, typeset=True)
    return f"{name} [{unit}]" if unit else name


def label_as_text(axis: Axis, name: str) -> None:
    """Never typeset as mathematics or by TeX."""
    axis.set_label_text(drawable_text(name, 40), parse_math=False, usetex=False)


def drawable_text(name: str, width: int) -> str:
    """Cut a name to ``width``. A character that no font has shows as its code."""
    families = (font_manager.FontProperties(family=[name]) for name in rcParams["font.family"])
    fonts = [font_manager.get_font(font_manager.findfont(family)) for family in families]
    drawable = "".join(
        c if any(font.get_char_index(ord(c)) for font in fonts) else ascii(c)[1:-1]
        for c in printable(name, width)
    )
    return printable(drawable, width)
