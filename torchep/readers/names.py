"""What the name of a column or an array says about it."""

import re
import unicodedata
from functools import lru_cache

_UNITS = (
    "s|sec|secs|second|seconds|ms|msec|us|μs|ns|ps|min|minutes|h|hr|hours|days|frames?|"
    "m|cm|mm|um|μm|nm|microns?|px|pix|pixels?|rad|deg"
)
# The length of each unit of time, by its plain name.
SECONDS = {
    name + plural * (len(name) > 1 and name[-1] != "s"): length
    for names, length in {
        "s sec second": 1.0,
        "ms msec millisec millisecond": 1e-3,
        "us μs usec μsec microsec microsecond": 1e-6,
        "ns nsec nanosecond": 1e-9,
        "ps psec picosecond": 1e-12,
        "fs fsec femtosecond": 1e-15,
        "cs": 1e-2,
        "ds": 1e-1,
        "ks": 1e3,
        "min minute": 60.0,
        "h hr hour": 3600.0,
        "d day": 86_400.0,
        "week": 604_800.0,
    }.items()
    for name in names.split()
    for plural in ("", "s")
}
_BRACKETED = re.compile(r"(.*?)[(\[]([^()\[\]]*)[)\]]")
_SUFFIXED = re.compile(rf"(.+?)[ _/]({_UNITS})", re.IGNORECASE)
_UNIT = re.compile(rf"{_UNITS}|[(\[].*[)\]]|-|a\.?u\.?", re.IGNORECASE)
_NUMBERED = "(id|ids|no|nr|n|num|number|index|idx)?"
_PLACE = "(pos|position|centroid|center|centre|coord|coordinate|location)?"
# Matched against the name in lower case, without its unit, spaces and punctuation.
_KINDS = {
    kind: re.compile(pattern)
    for kind, pattern in {
        "time": "t|times?|timestamps?|elapsed(time)?|positiont|post|datetime|seconds|zeit|temps",
        "frame": f"(frames?|slice|step|timepoint){_NUMBERED}",
        "track": f"(track|trajectory|traj|particle){_NUMBERED}",
        "label": f"id|label|name|(cell|bead|object|individual|animal|trial|run){_NUMBERED}",
        "index": r"index|idx|row|unnamed\d+|level\d|indexlevel\d|spotid",
        "likelihood": r".*(likelihood|confidence)\d*|conf|score|prob|probability",
        "feature": "mass|size|ecc|signal|rawmass|ep|quality|radius|visibility|npscore",
        "x": f"{_PLACE}x{_PLACE}",
        "y": f"{_PLACE}y{_PLACE}",
        "z": f"{_PLACE}z{_PLACE}",
    }.items()
}
_SUBJECT = re.compile(
    "id|(cell|bead|individual|animal|trial|run|molecule|mol|trace|sweep|subject|participant|"
    f"patient|mouse|rat|fly|fish|worm|session|recording|movie|video|file(name)?|patch){_NUMBERED}"
)
_WHEN = "(t|times?|timestamp|frames?)?"
_SPANS = {
    kind: re.compile(f"(bout|event)?{pattern}{_WHEN}s?")
    for kind, pattern in {
        "start": f"{_WHEN}(start|onset|begin|entry)",
        "end": f"{_WHEN}(stop|end|offset|finish|exit)",
        "dwell": "(state)?(dur(ation)?|dwell|wait(ing)?|life|sojourn|residence|holding"
        "|timeinstate)",
    }.items()
}
# Quantities that trackers measure beside the position.
_MEASUREMENT = re.compile(
    "area|intens|bright|signal|mass|size|radi|diam|width|height|length|perim|volum|ecc|elong|"
    "speed|veloc|accel|dist|angle|orient|head|sigma|err|std|uncert|noise|backgr|snr|qual|"
    "temp|energ|force|^[vaf][xyz]$|^d[xyz]$"
)
SPATIAL = ("x", "y", "z")
KEYS = ("time", "frame", "track")
BOOKKEEPING = (*KEYS, "label", "index", "likelihood", "date")


def split_unit(heading: str) -> tuple[str, str]:
    """Part a heading such as "x (µm)" or "time_s" into its name and unit."""
    heading = heading.strip()
    found = len(heading) < 200 and (_BRACKETED.fullmatch(heading) or _SUFFIXED.fullmatch(heading))
    if not found or not found[1].strip() or not found[2].strip() or found[2].isdigit():
        return heading, ""
    name, unit = found.groups()
    # In "f(x)", x is no unit.
    if name.endswith(" ") or is_unit(unit) or name.casefold() in (*SPATIAL, "t", "time"):
        return name.strip(), unit.strip()
    return heading, ""


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(text.strip()) is not None


def plain(name: str) -> str:
    """A name without letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def time_symbol(unit: object) -> str:
    """The usual symbol of a unit of time, such as "ms", or "" for anything else."""
    length = SECONDS.get(plain(unit)) if isinstance(unit, str) else None
    return next((name for name in SECONDS if SECONDS[name] == length), "")


@lru_cache(maxsize=4096)
def kind_of(heading: str) -> str | None:
    """One of the keys of ``_KINDS``, or None for a name that says nothing."""
    # pandas marks a repeated column with ".1".
    name = plain(split_unit(re.sub(r"\.\d$", "", heading))[0])
    return next((kind for kind, pattern in _KINDS.items() if pattern.fullmatch(name)), None)


def names_a_subject(heading: str) -> bool:
    """Whether a name is that of something recorded on its own, such as a molecule or an animal."""
    return kind_of(heading) == "track" or _SUBJECT.fullmatch(plain(heading)) is not None


def span_kind(heading: str) -> str | None:
    """Return "start", "end" or "dwell" if a name is that of an event's time, and else None."""
    name = plain(split_unit(heading)[0])
    return next((kind for kind, pattern in _SPANS.items() if pattern.fullmatch(name)), None)


def mentions_time(heading: str) -> bool:
    """Whether a name such as "Trial time" or "clock (ms)" may be that of a time."""
    name, unit = split_unit(heading)
    return "time" in plain(name) or plain(unit) in SECONDS


def is_measurement(heading: str) -> bool:
    named = kind_of(heading) in ("feature", "likelihood")
    return named or _MEASUREMENT.search(plain(heading)) is not None


def stem(heading: str) -> str:
    """What a family of names such as x1, y1, x2 or nose_x, tail_y has in common."""
    name = split_unit(heading)[0].casefold()
    if re.fullmatch(r"[xyz][ _.-]?\d*|[xyz][ _.-].*|.*[ _.\d-][xyz]", name):
        return "x"
    return re.sub(r"\d+", "", plain(name))


def matching(wanted: str, headings: list[str]) -> list[int]:
    """The headings that ``wanted`` names, by the strictest comparison that finds any."""
    for form in (str.strip, str.casefold, plain, lambda name: plain(split_unit(name)[0])):
        found = [i for i, name in enumerate(headings) if form(name) and form(name) == form(wanted)]
        if found:
            return found
    return []


def lookup(wanted: str | int, paths: list[str]) -> list[str]:
    """The paths that ``wanted`` names: in full, or else by their last part."""
    leaves = [leaf(path) for path in paths]
    return [paths[i] for i in matching(str(wanted), paths) or matching(str(wanted), leaves)]


def natural(name: str) -> list[object]:
    """Return a key that sorts names by the values of the numbers in them."""
    pieces = re.split(r"([0-9]+)", name)
    return [(len(p.lstrip("0")), p.lstrip("0")) if i % 2 else p for i, p in enumerate(pieces)]


def leaf(path: str) -> str:
    """The last part of a path, or "" where that is a wildcard."""
    last = path.rpartition("/")[2]
    return "" if "*" in last else last
