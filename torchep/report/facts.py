"""The labelled lines under a report's table: what was read, detected and fitted."""

from torchep.report.formatting import finite, interval_ends, number, printable, spelled
from torchep.report.wording import (
    MOST_NAMES,
    Row,
    coordinate,
    duration,
    per_second,
    power,
    reason_for,
    repeat_name,
    sections,
    time_unit,
)
from torchep.results import Result, undetected

_FITS = {
    "closed_form": ", fitted in closed form",
    "lightning": ", trained with Lightning",
    "descent": ", trained by gradient descent",
    "none": ", given and not fitted",
}


def size(report: Result, typeset: bool) -> str:
    """The numbers of tracks, steps and coordinates, and the time step."""
    data = report.data
    counts = {"track": data.tracks, "step": data.steps, "coordinate": data.dimensions}
    size = ", ".join(f"{n:,} {noun}{'s' * (n != 1)}" for noun, n in counts.items())
    if data.columns:
        size += f" ({_listed([coordinate(report, i) for i in range(data.dimensions)])})"
    if report.per_unit is not None:
        size += printable(f" for each {report.per_unit.unit}")
    elif report.settings.get("hidden_coordinates"):
        size += " for each pixel"
    return f"{size}, dt = {duration(report, data.dt, 6, typeset=typeset)}"


def facts(report: Result, *, typeset: bool = False) -> list[tuple[str, str]]:
    """What was read, dropped, detected and fitted, and what is missing, each with a label."""
    source = report.data.source
    lines = [
        ("Per second", per_second(report, "k_B/s", typeset) if time_unit(report) != "s" else ""),
        ("Power", power(report, typeset=typeset)),
        ("Data", size(report, typeset)),
    ]
    if files := source.get("files"):
        lines.append(("Read from", _listed(files, 80)))
    for label, key in (("Left out", "dropped"), ("Prepared", "preparation")):
        lines.append((label, " ".join(map(printable, listed_items(source.get(key))))))
    lines.append(("Components", _components(report)))
    lines.append(("Method", _method(report)))
    lines.append(("Over time", _over_time(report, typeset)))
    lines.append(("Measurement", _measurement(report, typeset)))
    lines.append(("Model", _model(report)))
    lines.append(("Field", _field(report)))
    lines += _states(report, typeset)
    return [(label, words) for label, words in lines if words] + _missing(report)


def _components(report: Result) -> str:
    count, hidden = (report.settings.get(key) for key in ("components", "hidden_coordinates"))
    if not hidden:
        return ""
    words = f"a picture of {hidden} hidden coordinate{'s' * (hidden != 1)}"
    return printable(f"{count}, {words}" if count else words)


def _method(report: Result) -> str:
    name, reason = report.settings.get("dynamics"), report.settings.get("dynamics_reason")
    return printable(f"{name}, because {reason}") if name and reason else ""


def _over_time(report: Result, typeset: bool) -> str:
    """The repeats and their alignment, the total's interval, and the rate's peak."""
    in_time, repeats = report.in_time, report.settings.get("repeats")
    if in_time is None or not isinstance(repeats, int):
        return ""
    by_start = report.settings.get("aligned_by") == "start"
    how = "aligned by their start" if by_start else "on one clock"
    words = f"{repeats:,} {repeat_name(report)}s, {how}."
    if in_time.total.ci95:
        low, high = interval_ends(in_time.total.ci95, in_time.total.stderr, typeset=typeset)
        words += f" The total's 95% interval is {low} to {high} k_B."
    known = [(rate, t) for rate, t in zip(in_time.rate, in_time.time, strict=True) if rate > 0]
    if known and not undetected(report.p_value):
        words += (
            f" The rate is highest at t = {duration(report, max(known)[1], 4, typeset=typeset)}."
        )
    return words


def _states(report: Result, typeset: bool) -> list[tuple[str, str]]:
    """The model of a sequence of states, and its most dissipative pairs."""
    if not (pairs := report.markov.pairs):
        return []
    order, hidden = report.settings.get("order"), report.settings.get("hidden_states", 1)
    model = f"Markov chain of order {order}"
    if hidden != 1:
        model = f"hidden Markov model, with {hidden} states behind each observed one"
    jumps = sum(pair.forward + pair.backward for pair in pairs)
    lines = [
        ("States", f"{_listed(report.settings.get('states'))}; {jumps:,} jumps"),
        ("Model", printable(f"{model}, chosen by validation")),
    ]
    for pair in pairs[:MOST_NAMES]:
        flux, force = (Row("", "", m).shown(typeset=typeset) for m in (pair.flux, pair.affinity))
        names = f"{printable(pair.source, 40)} to {printable(pair.target, 40)}"
        lines.append(("Pair", f"{names}: flux {flux}, affinity {force}"))
    if len(pairs) > MOST_NAMES:
        lines.append(("Pairs", f"{len(pairs) - MOST_NAMES:,} more are in markov.pairs"))
    return lines


def raster_model(report: Result) -> str:
    network = " and a network" * (report.settings.get("model") == "network")
    return printable(f"pair couplings{network}, for units that update {report.settings['updates']}")


def _model(report: Result) -> str:
    kind, frames = (report.settings.get(key) for key in ("model", "memory_frames"))
    if kind is None or frames is None:
        return ""
    if report.settings.get("updates"):
        return raster_model(report)
    how = _FITS.get(str(report.settings.get("fit")), "")
    return printable(f"{kind}, over the last {frames} frame{'s' * (frames != 1)}{how}")


def _field(report: Result) -> str:
    family, fit, folds = (report.settings.get(key) for key in ("chosen_field", "fit", "folds"))
    if family is None:
        return ""
    if gaussians := report.settings.get("gaussians"):
        family = f"linear plus {gaussians} Gaussians"
    how = _FITS.get(str(fit), "")
    if isinstance(reach := report.settings.get("range"), int | float):
        family = f"{family}, of range {reach:.3g}"
        how = (
            ", trained on what the closed form leaves"
            if "network" in family and fit != "none"
            else how
        )
    if (family, fit) == ("mlp", "closed_form"):
        how = ", with its last layer in closed form"
    how += " in straightened coordinates" * bool(report.settings.get("straightened"))
    how += f", {folds} folds" if folds and fit != "none" else ""
    how += ", on frames less their static pattern" * bool(report.settings.get("static_pattern"))
    if isinstance(tried := report.settings.get("tried"), dict) and len(tried) > 1:
        rates = (f"{name} {rate:.3g}" for name, rate in tried.items() if isinstance(rate, float))
        how += f". Tried on training data, uncorrected: {', '.join(rates)}"
    return printable(f"{family}{how}")


def _measurement(report: Result, typeset: bool) -> str:
    measurement = report.measurement
    if not measurement.effects:
        checked = finite(measurement.uncorrected.value) is not None
        return "no effect of sampling, noise or blur detected" if checked else ""
    effects = {effect: spelled(effect) for effect in measurement.effects}
    if measurement.localisation_noise and "localisation_noise" in effects:
        sizes = [number(size, 2, typeset=typeset) for size in measurement.localisation_noise]
        effects["localisation_noise"] += f" (standard deviation {_listed(sizes)})"
    return "detected " + ", ".join(effects.values())


def listed_items(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple) else [] if value is None else [value]


def _listed(value: object, width: int = 40) -> str:
    items = listed_items(value)
    words = ", ".join(printable(item, width) for item in items[:MOST_NAMES])
    return words + (f" and {len(items) - MOST_NAMES:,} more" if len(items) > MOST_NAMES else "")


def _missing(report: Result) -> list[tuple[str, str]]:
    """The figures that have no value, grouped by the reason, each group with a label."""
    names = [] if finite(report.p_value) is not None else ["p_value"]
    for row in (row for rows in sections(report).values() for row in rows):
        if row.measured is not None and finite(row.measured.value) is None:
            names.append(row.name)
        if row.exact_name and row.exact is None:
            names.append(row.exact_name)
    reasons = {name: reason_for(report, name) or "not computed" for name in names}
    for name, why in report.reasons.items():
        if why not in reasons.values():
            reasons[name] = why
    grouped: dict[str, list[str]] = {}
    for name, why in reasons.items():
        grouped.setdefault(why, []).append(name)
    return [("Not available", printable(f"{', '.join(n)}: {why}")) for why, n in grouped.items()]
