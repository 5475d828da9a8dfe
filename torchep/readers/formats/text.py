"""Text files, however they were saved: decoding them, and telling which program wrote them."""

import codecs
import re
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path

from torchep.errors import InputError
from torchep.readers.formats import (
    delimited,
    dwt,
    labview,
    lammps,
    mtrackj,
    plumed,
    trackmate_xml,
    xvg,
    xyz,
)
from torchep.readers.formats.unread import unread
from torchep.readers.guards import check_loaded
from torchep.readers.options import ReadOptions
from torchep.readers.parts import Part
from torchep.readers.table import Table

# What the top of the text looks like, and the function that reads it. The first that fits is used.
_FORMATS: dict[bytes, Callable[[bytes, ReadOptions], Sequence[Table | Part]]] = {
    rb"\s*<(\?xml|!DOCTYPE|TrackMate|Tracks)": trackmate_xml.tables,
    rb"(?m)(^(#.*)?\n)*?#!\s*FIELDS\s": plumed.tables,
    rb"(?m)(^([#@].*)?\n)*?[#@][ \t@]*(xaxis\s+label|TYPE\s+xy|s0\s+legend)": xvg.tables,
    rb"\s*ITEM: (TIMESTEP|TIME|UNITS)\s": lammps.dump_tables,
    rb"# (Time-averaged|Chunk-averaged|Histogrammed) data|(#.*\n)*?# TimeStep ": lammps.tables,
    rb"\s*MTrackJ \S+ Data File": mtrackj.tables,
    rb"\s*Segment:\s*\d+\s+Dwells:": dwt.tables,
    rb"\s*\d{1,12}[ \t]*\n(.*Properties=.*\n|.*\n[ \t]*\S+([ \t]+[-+.\d]\S*){2})": xyz.tables,
    rb"LabVIEW Measurement": labview.tables,
    rb"": delimited.tables,
}
_TOP_BYTES = 2**16
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = bytes([*range(9), 11, 12, *range(14, 32)])


def tables(path: Path, options: ReadOptions) -> Sequence[Table | Part]:
    check_loaded(path.stat().st_size)
    return text_tables(path.read_bytes(), options)


def text_tables(raw: bytes, options: ReadOptions) -> Sequence[Table | Part]:
    text = _decode(raw, options.encoding)
    top = text[:_TOP_BYTES]
    if re.match(rb'\s*(\{\s*"|\[\s*[\[{\d-])', top) and text[-64:].rstrip().endswith((b"]", b"}")):
        raise unread("JSON", "Load it in Python, and pass a DataFrame or an array to torchep.read")
    return next(read for mark, read in _FORMATS.items() if re.match(mark, top))(text, options)


def _decode(raw: bytes, encoding: str | None) -> bytes:
    declared = next((name for mark, name in _MARKS if raw.startswith(mark)), encoding)
    if declared is None and len(raw) >= 8:
        for name, high in (("utf-16-le", raw[1:400:2]), ("utf-16-be", raw[0:400:2])):
            if high.count(0) > 0.8 * len(high) and raw[:400].count(0) < 1.2 * len(high):
                declared = name
    if declared or not raw.isascii():
        # Guessing among more code pages reads "µm" as Chinese.
        for name in [declared] if declared else ["utf-8", "cp1252"]:
            try:
                # An accent may be written with its letter or after it, and is the same label.
                raw = unicodedata.normalize("NFC", raw.decode(name).replace("\ufeff", "")).encode()
                break
            except UnicodeError:
                continue
        else:
            raise _not_text(f"it is not valid {declared or 'UTF-8 or Windows-1252'}")
    if b"\xc2\xa0" in raw:
        # A no-break space is a space, except where it groups the digits of a number.
        raw = re.sub(rb"(?<!\d)\xc2\xa0|\xc2\xa0(?!\d{3}(?!\d))", b" ", raw)
    if b"\r" in raw:
        raw = raw.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    raw = raw.removesuffix(b"\x1a")
    if len(raw.translate(None, _CONTROLS)) < len(raw):
        at = min(raw.find(byte) for byte in _CONTROLS if byte in raw)
        line = raw.count(b"\n", 0, at) + 1
        raise _not_text(f"line {line} holds binary bytes")
    return raw


def _not_text(cause: str) -> InputError:
    return InputError(
        f"The file is damaged, or in no supported format: {cause}. torchep reads tables of text, "
        ".npy, .npz, .pt, MATLAB v5 and v7.3, HDF5, Parquet, xlsx, TDMS, TIFF and GSD. For text in "
        "another encoding, give --encoding."
    )
