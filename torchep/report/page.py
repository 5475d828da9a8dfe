"""report.html and the notebook view: one self-contained page with no script and no link."""

import base64
import html
from collections.abc import Iterable, Iterator

from torchep.report import facts, paragraph, wording
from torchep.report.formatting import as_text, printable, spelled
from torchep.report.stylesheet import CSS, ROOT
from torchep.results import Result
from torchep.typed_values import dotted, plain

_K_B = "<i>k</i><sub>B</sub>"
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
# Each plot's title and caption, by the name of its file. ``_figures`` fills in the braces.
PLOTS = {
    "rate_in_time": (
        "Rate over time",
        "From held-out repeats, and as smooth as the training data supports. The band holds the "
        "smoothed rate at each time with a chance of 95%.",
    ),
    "entropy_in_time": (
        "Entropy over time",
        "The integral of the rate, for one track or one cycle. The bar is its 95% interval.",
    ),
    "entropy_distribution": (
        "Entropy of single repeats",
        "Each from a field that was fitted to other repeats. One that has gaps, or that is cut "
        "short, counts with the steps that it has.",
    ),
    "estimates": (
        "Estimates",
        "Bars are 95% intervals. A bound may lie anywhere below the rate.",
    ),
    "rate_by_coordinate": (
        "Rate by coordinate",
        "Held-out shares, with 95% intervals. They add up to the rate. A share is not the heat "
        "into that coordinate's bath, and with correlated noise or memory it is a convention.",
    ),
    "fluxes": (
        "Fluxes between states",
        "The most dissipative pairs, with 95% intervals. Each produces entropy at its flux "
        "times its affinity.",
    ),
    "accumulated_current": (
        "Accumulated current",
        "Summed over data that the field or model was not fitted to, with tracks laid end to end. "
        "A steady state gives a straight line.",
    ),
    "field": (
        "Learned field",
        "Motion along the field produces entropy. Grey shows the density of the data.{cut}",
    ),
    "dissipation": (
        "Dissipation map",
        "Where the held-out current arises, smoothed over one bin. Negative patches come from "
        "noise or an imperfect field.{contours}{summed}",
    ),
    "rate_by_site": (
        "Rate by site",
        "Where the held-out current arises. The sites add up to the rate. Negative values come "
        "from noise or an imperfect field. A movie with components is not held out: it shows the "
        "first fold's field on all frames.",
    ),
    "rate_by_pair": (
        "Rate by pair",
        "The held-out entropy of each unit's flips, by the unit that it follows. A row adds up to "
        "the unit's share, and the diagonal holds what no pair explains.",
    ),
    "rate_by_wavenumber": (
        "Rate by wavenumber",
        "The held-out current in each shell of Fourier modes, with 95% intervals. The shells add "
        "up to the rate.",
    ),
    "pair_field": (
        "Pair field",
        "The thermodynamic force that one neighbour adds, averaged over its direction: the part "
        "of the push that is not balanced, over the temperature.",
    ),
    "ratio_against_window": (
        "Ratio against window",
        "The thermodynamic uncertainty (TUR) ratio of the current over windows of each "
        "length, with its 95% band. Only its long end compares with a long-time bound.",
    ),
    "ratio_against_lag": (
        "Ratio against lag",
        "The uncorrected one-step ratio when frames are skipped. Coarse sampling lowers it at "
        "long lags; at short lags, localisation noise lowers it and motion blur raises it.",
    ),
    "rate_against_memory": (
        "Rate against memory",
        "The first fold's linear model, reading ever further back, up to the memory that "
        "validation chose. The rate should level off.",
    ),
    "rate_by_frequency": (
        "Rate by frequency",
        "Where the first fold's linear model finds irreversibility. The area under the curve is "
        "its rate on training data, apart from any steady turning of an angle. Where a network "
        "gives the rate, this is only the linear part.",
    ),
    "training": (
        "Training and validation",
        "The first fold's fit. A training ratio well above the validation ratio means that "
        "the field is fitting noise.",
    ),
}


def pictures(report: Result, kinds: tuple[str, ...]) -> dict[str, bytes]:
    """The plots' files by name. Only this imports matplotlib."""
    from torchep.report.figure_files import draw

    return draw(report, kinds)


def whole(report: Result, pictures: dict[str, bytes]) -> str:
    """The page as a document of its own, with the PNG files among ``pictures`` inside it."""
    best = wording.best(report, typeset=True) or "no estimate"
    return as_document(f"Entropy production rate: {best}", _body(report, pictures))


def as_document(title: str, body: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{title}</title>\n<style>\n{CSS}\n</style>\n"
        f'</head>\n<body style="margin:0;background:#fff">\n{body}\n</body>\n</html>\n'
    )


def fragment(report: Result) -> str:
    """The same, to stand inside a notebook."""
    return f"<style>\n{CSS}\n</style>\n{_body(report, pictures(report, ('png',)))}"


def _body(report: Result, pictures: dict[str, bytes]) -> str:
    listed = {"settings": report.settings, "source": report.data.source}
    parts = [
        # Jupyter would otherwise typeset a name that holds dollar signs.
        f'<div class="{ROOT} tex2jax_ignore mathjax_ignore">',
        *_headline(report),
        *_comparison(report),
        _definitions(facts.facts(report, typeset=True)),
        *_figures(report, pictures),
        "<details><summary>Methods, for a paper</summary>",
        *(f"<p>{escaped(line)}</p>" for line in paragraph.methods(report).split("\n") if line),
        "</details>",
        details(listed | {"versions": report.versions}) + "</div>",
    ]
    return "\n".join(parts)


def details(values: object) -> str:
    listed = _definitions((key, as_text(value, 2000)) for key, value in dotted(plain(values)))
    return f"<details><summary>Settings and versions</summary>\n{listed}\n</details>"


def escaped(words: object) -> str:
    return html.escape(printable(words))


def _headline(report: Result) -> Iterator[str]:
    best, unit = wording.best(report, typeset=True), wording.rate_unit(report, _K_B, typeset=True)
    rate = f"{best} <small>{unit}</small>" if best else "no estimate"
    yield f'<h1>Entropy production rate</h1>\n<p class="tep-rate">{rate}</p>'
    yield f"<p>{escaped('; '.join(wording.evidence(report, typeset=True)))}</p>"
    style = "tep-quiet" if report.verdict == "estimate" else "tep-warning"
    advice = escaped(wording.advice(report, typeset=True))
    yield f'<p class="{style}"><b>Verdict: {spelled(report.verdict)}.</b> {advice}</p>'
    for warning in report.warnings:
        title = escaped(spelled(warning.code).capitalize())
        message = escaped(" ".join(warning.message.split()))
        yield f'<p class="tep-warning"><b>{title}.</b> {message}</p>'


def _comparison(report: Result) -> Iterator[str]:
    columns = ["From the data", "Exact"][: 1 + wording.has_exact(report)]
    yield '<div class="tep-scroll" style="margin-top:12px"><table>'
    for heading, rows in wording.sections(report, typeset=True).items():
        titles = "".join(f"<th>{title}</th>" for title in columns)
        yield f'<tr><th colspan="2">{heading}</th>{titles}</tr>'
        for row in rows:
            values = [row.shown(typeset=True), row.shown_exact(typeset=True)][: len(columns)]
            cells = [f"<code>{row.name}</code>", escaped(row.meaning), *values]
            mark = ' class="tep-best"' if row.name == "entropy_production" else ""
            yield f"<tr{mark}>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
    yield "</table></div>"


def _figures(report: Result, pictures: dict[str, bytes]) -> Iterator[str]:
    dimensions = report.data.dimensions
    notes = {
        "cut": " The other coordinates are held at their means." if dimensions > 2 else "",
        "summed": " The other coordinates are summed over." if dimensions > 2 else "",
        "contours": " Contours enclose 50% and 90% of the data." if dimensions > 1 else "",
    }
    yield '<div class="tep-figures">'
    for name, (title, caption) in PLOTS.items():
        if picture := pictures.get(f"{name}.png"):
            source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
            yield f'<figure><img alt="{title}" src="{source}">'
            yield f"<figcaption><b>{title}.</b> {caption.format(**notes)}</figcaption></figure>"
    yield "</div>"


def _definitions(items: Iterable[tuple[str, str]]) -> str:
    return f"<dl>{''.join(f'<dt>{escaped(k)}</dt><dd>{escaped(v)}</dd>' for k, v in items)}</dl>"
