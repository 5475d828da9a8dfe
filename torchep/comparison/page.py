"""comparison.html and the notebook view: one page with no script and no link."""

import base64

from torchep.comparison import wording
from torchep.report.page import as_document, details, escaped
from torchep.report.stylesheet import ROOT
from torchep.sweeps.tables import Row

_CAPTIONS = {
    False: "Each recording is a point, with its own 95% interval. The bar beside a group is the "
    "95% interval of its mean, which includes the scatter between the recordings.",
    True: "The rate in each stretch, with its 95% band.",
}


def pictures(document: Row, kinds: tuple[str, ...]) -> dict[str, bytes]:
    """Return the figure's file of each kind. Only this imports matplotlib."""
    from torchep.comparison.figure import files

    return files(document, kinds)


def whole(document: Row, picture: bytes) -> str:
    title = f"Entropy production in {wording.headline(document)}"
    return as_document(escaped(title), body(document, picture))


def body(document: Row, picture: bytes) -> str:
    settings = document["settings"]
    unit = escaped(settings["unit"]).replace("k_B", "<i>k</i><sub>B</sub>")
    source = f"data:image/png;base64,{base64.b64encode(picture).decode()}"
    parts = [
        f'<div class="{ROOT} tex2jax_ignore mathjax_ignore"><h1>Entropy production rate</h1>',
        f'<p class="tep-rate">{escaped(wording.headline(document))} <small>{unit}</small></p>',
        f'<p class="tep-quiet">{escaped(wording.method(document))}</p>',
        *(f'<p class="tep-warning">{escaped(note)}</p>' for note in document["notes"]),
        f'<figure style="max-width:680px;margin:24px auto 0"><img alt="The rates" src="{source}">',
        f"<figcaption>{_CAPTIONS[bool(settings['segment'])]}</figcaption></figure>",
    ]
    for heading, (titles, *rows) in wording.sections(document, typeset=True).items():
        parts.append(f'<h1 style="margin-top:28px">{heading}</h1><div class="tep-scroll"><table>')
        for tag, cells in [("th", titles), *(("td", row) for row in rows)]:
            parts.append(f"<tr>{''.join(f'<{tag}>{escaped(c)}</{tag}>' for c in cells)}</tr>")
        parts.append("</table></div>")
    return "\n".join(
        [*parts, details({k: document[k] for k in ("settings", "versions")}), "</div>"]
    )
