"""What a report says, in words and rows that the table, the page and the plots share."""

from dataclasses import dataclass

from torchep.readers.names import SECONDS, time_symbol
from torchep.report.formatting import finite, interval_ends, number, printable, spelled, with_error
from torchep.results import EntropyProduction, Measured, Result, undetected

# Below this, a p-value says more about the assumed tail than about the data.
_LEAST_P = 1e-6
MOST_NAMES = 12


@dataclass(frozen=True)
class Row:
    """One figure: its name in report.json, its meaning, and the exact value it compares with."""

    name: str
    meaning: str
    measured: Measured | None = None
    exact_name: str = ""
    exact: float | None = None

    def shown(self, *, typeset: bool = False) -> str:
        if self.measured is None:
            return ""
        value = finite(self.measured.value)
        return "n/a" if value is None else with_error(value, self.measured.stderr, typeset=typeset)

    def shown_exact(self, *, typeset: bool = False) -> str:
        if not self.exact_name:
            return ""
        return "n/a" if self.exact is None else number(self.exact, typeset=typeset)


def time_unit(report: Result, *, typeset: bool = False) -> str:
    """The unit of dt, as the user or the file gave it, or "" if it is not known."""
    unit = time_symbol(report.settings.get("time_unit") or _unit(report, "time"))
    return "μs" if typeset and unit == "us" else unit


def rate_unit(report: Result, k_b: str = "k_B", *, typeset: bool = False) -> str:
    unit = time_unit(report, typeset=typeset)
    return f"{k_b}/{unit}" if unit else f"{k_b} per time unit"


def duration(report: Result, value: float, digits: int, *, typeset: bool) -> str:
    return f"{number(value, digits, typeset=typeset)} {time_unit(report, typeset=typeset)}".rstrip()


def coordinate(report: Result, index: int) -> str:
    """A coordinate's name, with its unit where the file gave one."""
    name = report.data.columns[index] if report.data.columns else f"x{index + 1}"
    unit = _unit(report, name)
    return f"{name} [{unit}]" if unit else name


def _unit(report: Result, name: str) -> str:
    units = report.data.source.get("units")
    return str(units.get(name, "")) if isinstance(units, dict) else ""


def has_exact(report: Result) -> bool:
    """Whether the report was compared with a system."""
    values = vars(report.exact).values()
    return any(finite(v) is not None for v in values) or any(
        name.startswith("exact.") for name in report.reasons
    )


def has_bounds(report: Result) -> bool:
    """Whether the exact long-time bounds mean anything for this kind of data."""
    raster = report.settings.get("layout") == "raster"
    return not (report.markov.pairs or report.per_unit or report.in_time or raster)


def sections(report: Result, *, typeset: bool = False) -> dict[str, list[Row]]:
    """The rows of the comparison, under their headings, less those that the method never has."""

    def over(window: float | None) -> str:
        return f", window {duration(report, window, 3, typeset=typeset)}" if window else ""

    def exact(name: str) -> tuple[str, float | None]:
        return (f"exact.{name}" if compared else "", finite(getattr(report.exact, name)))

    def applies(row: Row) -> bool:
        if row.measured is None:
            return compared and has_bounds(report)
        explained = row.name == "entropy_production" or reason_for(report, row.name)
        return bool(explained) or finite(row.measured.value) is not None

    compared = has_exact(report)
    bound, long, plain = report.tur_bound, report.tur_long, report.measurement.uncorrected
    true_rate = exact("entropy_production")
    headline = "best estimate" if report.in_time is None else "mean over time"
    if report.settings.get("headline") == "witness":
        headline = "the witness, in place of the method"
    rates = [
        Row("entropy_production", headline, report.entropy_production, *true_rate),
        Row("markov", "from single jumps, without memory", report.markov, *true_rate),
        Row("kernel_temporal", "kernel estimator, uncorrected", report.kernel_temporal, *true_rate),
        Row("uncorrected", "plain one-step ratio, not a bound", plain),
    ]
    if (each := report.per_unit) is not None:
        name, truth = true_rate
        share = None if truth is None or not each.count > 0 else truth / each.count
        meaning = printable(f"per {each.unit}, of {each.count:,.6g}", 40)
        rates.insert(1, Row("per_unit", meaning, each, name, share))
    bounds = [
        Row("witness", f"pairs of raw frames{over(report.witness.window)}", report.witness),
        Row("tur_bound", f"held out{over(bound.window)}", bound),
        Row("train_value", "on training data, not a bound", Measured(bound.train_value)),
        Row("tur_long", f"held out{over(long.window)}", long, *exact("tur_field")),
        Row("tur_force", "long-time bound of the true force", None, *exact("tur_force")),
        Row("tur_best", "best long-time bound of any current", None, *exact("tur_best")),
    ]
    heading = "Lower bounds on the rate"
    if compared:
        heading += " (only tur_long compares with the exact long-time bounds)"
    kept = {"The rate": list(filter(applies, rates)), heading: list(filter(applies, bounds))}
    if (in_time := report.in_time) is not None:
        name, true = true_rate
        true = None if true is None else true * covered_time(report)
        meaning = f"k_B per {repeat_name(report)}"
        kept["The total"] = [Row("in_time.total", meaning, in_time.total, name, true)]
    remarks = {"lower_bound": " that was seen (not bounds)", "doubtful": " (doubtful, as it is)"}
    kept[f"Shares of the rate{remarks.get(report.verdict, '')}"] = _shares(report)
    return {heading: rows for heading, rows in kept.items() if rows}


def _shares(report: Result) -> list[Row]:
    """The coordinates' shares in their own order, or the largest of many."""
    shares = report.shares or {}
    largest = sorted(shares, key=lambda name: -(finite(shares[name].value) or 0))[:MOST_NAMES]
    rows = [Row("shares", printable(n, 36), shares[n]) for n in shares if n in largest]
    if others := len(shares) - len(rows):
        rows.append(Row("shares", f"and {others:,} smaller ones"))
    return rows if len(rows) > 1 else []


def least(figure: EntropyProduction, typeset: bool) -> str:
    """The lower end of the interval, or "" if it is not above zero."""
    ends = figure.ci95
    if not ends or any(finite(end) is None for end in ends) or ends[0] <= 0:
        return ""
    return interval_ends(ends, figure.stderr, typeset=typeset)[0]


def _quoted(report: Result, figure: EntropyProduction, unit: str, typeset: bool) -> str:
    """A multiple of the rate, in the form that the verdict allows."""
    if finite(figure.value) is None:
        return ""
    if report.verdict == "lower_bound":
        return f"at least {least(figure, typeset) or 0} {unit}"
    words = f"{Row('', '', figure).shown(typeset=typeset)} {unit}"
    if report.verdict == "doubtful":
        return f"{words} (doubtful)"
    ends = figure.ci95 and interval_ends(figure.ci95, figure.stderr, typeset=typeset)
    return f"{words} (95% interval {' to '.join(ends)})" if ends else words


def per_second(report: Result, unit: str, typeset: bool) -> str:
    if not (seconds := SECONDS.get(time_unit(report))):
        return ""
    rate = EntropyProduction(*report.entropy_production._times(1 / seconds))
    return _quoted(report, rate, unit, typeset)


def power(report: Result, *, typeset: bool = False) -> str:
    """The power in both of its units, with its assumption."""
    kelvin = report.settings.get("temperature")
    watts = report.power and _quoted(report, report.power, "W", typeset)
    if not watts or not isinstance(kelvin, int | float):
        return ""
    bath = f"assuming one bath at T = {number(kelvin, 6)} K"
    return f"{watts}, or {per_second(report, 'k_B T/s', typeset)}, {bath}"


def repeat_name(report: Result) -> str:
    return "cycle" if report.settings.get("cycle") else "track"


def covered_time(report: Result) -> float:
    """The time over which a driven report's total was taken."""
    assert report.in_time is not None
    total, rate = report.in_time.total.ci95, report.entropy_production.ci95
    return total[1] / rate[1] if total and rate and rate[1] > 0 else 0.0


def reason_for(report: Result, name: str) -> str:
    keys = (name, f"{name}.value", name.partition(".")[0])
    return next((report.reasons[key] for key in keys if key in report.reasons), "")


def best(report: Result, *, typeset: bool = False) -> str:
    """The rate with its error, or "" if there is none."""
    shown = Row("", "", report.entropy_production).shown(typeset=typeset)
    return "" if shown == "n/a" else shown


def interval(report: Result) -> tuple[float, float] | None:
    ends = report.entropy_production.ci95
    return ends if ends and all(finite(end) is not None for end in ends) else None


def evidence(report: Result, *, typeset: bool = False) -> list[str]:
    """The interval and the p-value, where there are any."""
    parts = []
    if ends := interval(report):
        low, high = interval_ends(ends, report.entropy_production.stderr, typeset=typeset)
        parts.append(f"95% interval {low} to {high}")
    if (p := finite(report.p_value)) is not None:
        shown = f"{'<' if p < _LEAST_P else '='} {number(max(p, _LEAST_P), 2, typeset=typeset)}"
        parts.append(f"p {shown} against time-reversal symmetry")
    return parts


def advice(report: Result, *, typeset: bool = False) -> str:
    """What the verdict allows a reader to quote."""
    if report.verdict == "none":
        words = "There is no rate to quote from this data."
    elif report.verdict == "doubtful":
        words = "Do not rely on this number: it may be off either way, by more than its error."
    elif report.verdict == "lower_bound":
        words = _advice_on_a_bound(report, typeset)
    elif undetected(report.p_value):
        words = "Irreversibility is not detected: quote the interval, not the value alone."
    elif any(warning.code == "too_little_data" for warning in report.warnings):
        words = "The error is large and lopsided: quote the interval, not the value alone."
    else:
        words = "Quote this number, with its error or its interval."
    if report.warnings:
        words += f" Read the warning{'s' * (len(report.warnings) > 1)} below first."
    return words


def _advice_on_a_bound(report: Result, typeset: bool) -> str:
    if not (low := least(report.entropy_production, typeset)):
        return "This data sets no bound above zero, and no upper limit: the rate may be far higher."
    return f'Quote the lower end of the interval, as "at least {low}": the rate may be far higher.'


def reservation(report: Result) -> str:
    """Why the plots must not be taken at face value, if there is a reason."""
    if report.verdict == "none":
        return "No rate can be trusted: for diagnosis only."
    notes = [] if report.verdict == "estimate" else [f"Verdict: {spelled(report.verdict)}."]
    if undetected(report.p_value):
        notes.append("Irreversibility is not detected: patterns may be noise.")
    return " ".join(notes)
