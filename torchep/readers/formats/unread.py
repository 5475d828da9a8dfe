"""Formats that are recognised but not read, each with a way to convert it."""

import re

from torchep.errors import InputError

_MD = "Load it with MDAnalysis or ASE, and save the positions with numpy.save"
_TRACK = "Save it as a TIFF stack, or track the objects in it with trackpy or TrackMate"
_CSV = "Export the table as CSV"
_KNOWN = {
    rb"\x80[\x02-\x05]": (
        "a pickle, which can run code when it is loaded",
        "If you trust it, load it yourself and save the numbers with numpy.save or a current "
        "torch.save",
    ),
    rb"BZh[1-9]1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!\x1a|.{257}ustar[\x00 ]": (
        "compressed or packed with bzip2, xz, Zstandard, 7-Zip, RAR or tar",
        "Unpack it first",
    ),
    rb"\xd0\xcf\x11\xe0": ("an old or encrypted Excel workbook", "Save it as plain xlsx or CSV"),
    rb"version https://git-lfs": ("a Git LFS pointer", "Fetch the data with git lfs pull"),
    rb"(?i)\s*<(!doctype html|html)": ("a web page", "Download the raw file, not the page"),
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": ("a PNG, JPEG or GIF image", _TRACK),
    rb"RIFF....AVI |\x00...ftyp|\x1a\x45\xdf\xa3": ("an AVI, MP4 or Matroska video", _TRACK),
    rb"\xda\xce\xbe\x0a|\x00{3}\x0cjP  ": (
        "a Nikon ND2 or JPEG 2000 image",
        "Convert it to OME-TIFF with Fiji's Bio-Formats, or install nd2 and tifffile and run "
        "nd2.nd2_to_tiff('movie.nd2', 'movie.ome.tif')",
    ),
    rb"ZISRAWFILE|p\x00{3}.{4}\*.{4}<\x00L\x00M": ("a Zeiss CZI or Leica LIF image", _TRACK),
    rb"RIFF....WAVE": ("a WAV recording", "Load it with scipy.io.wavfile, and use numpy.save"),
    rb"ABF[ 2].{0,8}\x00": ("an Axon ABF recording", "Load it with pyabf, and use numpy.save"),
    rb"\x00\x00\x07[\xc9\xcb]": (
        "a GROMACS .xtc or .trr trajectory",
        "Write an .xvg file with gmx traj -ox",
    ),
    rb"(T\x00{3}|\x00{3}T)CORD": ("a DCD trajectory", _MD),
    rb"CDF[\x01\x02\x05]": ("a classic NetCDF file", "Convert it to HDF5 with nccopy -k nc4"),
    rb"[^\n]*\n *\d+\s*?\n[ \d]{4}\d[A-Z][\w ]{9}[ \d]{4}\d *-?\d+\.\d{3}": (
        "a GROMACS .gro file",
        _MD,
    ),
    rb"(?:[A-Z][^\n]*\n)*?(?:ATOM  |HETATM)[ \d]{4}\d ": ("a PDB structure", _MD),
    rb"LAMMPS \(\d+ \w+ \d{4}": (
        "a LAMMPS log",
        "Write the quantities with fix ave/time, or the positions with dump custom",
    ),
    rb".{8}DUMP(ATOM|CUSTOM)|---\s+creator: LAMMPS": (
        "a LAMMPS dump in binary or YAML",
        "Write it as text, with dump custom and the columns id xu yu zu",
    ),
    rb"TDSh": ("the index of a TDMS file", "Read the .tdms file beside it"),
    rb"SQLite format 3": ("an SQLite database", _CSV),
    rb"ARROW1|FEA1": ("an Arrow or Feather table", "Pass pandas.read_feather(file) to read"),
    rb"RD[XAB][23]\n|X\n\x00\x00\x00[\x02\x03]": ("R data", "Export it with write.csv"),
    rb"[\x00\x0a]\x00{3}.{8}\x00{4}[\x02-\x40]\x00{3}[A-Za-z]": (
        "a MATLAB v4 file",
        "Save it again with save -v7",
    ),
    rb"%PDF-": ("a PDF document", _CSV),
}


def refuse_known(head: bytes) -> None:
    """Refuse a file by the name of its format, if its first bytes show one that is not read."""
    for mark, (name, remedy) in _KNOWN.items():
        if re.match(mark, head, re.DOTALL):
            raise unread(name, remedy)


def unread(name: str, remedy: str) -> InputError:
    return InputError(f"The file is {name}, and torchep does not read that. {remedy}.")
