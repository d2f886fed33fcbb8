"""ENVI images: a text header beside raw data, in any of the three interleaves.

The data file is found by the header's own name. No path inside a header is ever used.
"""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from ..._coordinates import Axis, Coordinates, as_text
from ..arrays import Listing, Packing, Refusal, StoredTensor, mapped, single
from ._text_file import open_text

_LONGEST_HEADER = 2**22
_DATA_EXTENSIONS = ("", ".img", ".dat", ".raw", ".bsq", ".bil", ".bip", ".bin", ".hyspex", ".sli")
_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 6: "c8", 9: "c16"}
_TYPES |= {12: "u2", 13: "u4", 14: "i8", 15: "u8"}
# The modes (line, sample, band), from outermost to innermost.
_INTERLEAVES = {"bsq": (2, 0, 1), "bil": (0, 2, 1), "bip": (0, 1, 2)}


def header_of(path: Path) -> Path | None:
    """The ENVI header that a file is, or that lies beside it."""
    names = [name + end for name in (path.name, path.stem) for end in (".hdr", ".HDR")]
    for header in [path] if path.suffix.lower() == ".hdr" else map(path.with_name, names):
        if header.is_file():
            with suppress(Refusal), open_text(header) as text:
                if text.read(100).lstrip().upper().startswith("ENVI"):
                    return header
    return None


def scan(path: Path) -> Listing:
    if (header := header_of(path)) is None:
        raise Refusal(
            "no ENVI header describes it; put its .hdr file beside it, convert an Analyze pair to "
            ".nii, or for raw binary give --shape and --stored-dtype"
        )
    fields = _fields(header)
    shape = [_whole(fields, name) for name in ("lines", "samples", "bands")]
    code, interleave = _whole(fields, "data type"), fields.get("interleave", "").lower()
    if code not in _TYPES:
        raise Refusal(f"its header gives the data type {code}, which is not a type of number")
    if interleave not in _INTERLEAVES:
        raise Refusal("its header must give the interleave as bsq, bil or bip")
    for name in ("file compression", "major frame offsets", "minor frame offsets"):
        if re.search("[1-9]", fields.get(name, "")):
            raise Refusal(f"it has {name}, which is not read; convert it with gdal_translate")
    big_endian = code != 1 and _whole(fields, "byte order")
    dtype = np.dtype(_TYPES[code]).newbyteorder(">" if big_endian else "<")
    offset = _whole(fields, "header offset") if "header offset" in fields else 0
    data = _data_file(header) if header == path else path
    entry = mapped(data, shape, dtype, offset, _INTERLEAVES[interleave])
    assert isinstance(entry, StoredTensor)
    divisor = [*_numbers(fields, "reflectance scale factor"), 1][0] or 1
    packing = Packing(fills=tuple(_numbers(fields, "data ignore value")), scale=1 / divisor)
    axes = (Axis("line"), Axis("sample"), _bands(fields, shape[2]))
    return single(entry.unpacked(packing).described(lambda: Coordinates(axes)))


def _fields(header: Path) -> dict[str, str]:
    """``name = value``, or ``name = {value}`` over any number of lines."""
    with open_text(header) as file:
        text = as_text(file.read(_LONGEST_HEADER).encode(errors="surrogateescape"))
    fields, lines = {}, (line for line in text.split("\n") if not line.lstrip().startswith(";"))
    for line in lines:
        name, _, value = line.partition("=")
        parts = [value.strip()]
        while parts[0].startswith("{") and "}" not in parts[-1]:
            parts.append(next(lines, "}"))
        fields[" ".join(name.lower().split())] = " ".join(parts).strip().strip("{}").strip()
    return fields


def _whole(fields: dict[str, str], name: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", fields.get(name, "")):
        given = repr(fields[name][:40]) if name in fields else "nothing"
        raise Refusal(f"its header must give {name} as a whole number, and gives {given}")
    return int(fields[name])


def _numbers(fields: dict[str, str], name: str) -> list[float]:
    try:
        return [float(item) for item in fields.get(name, "").split(",") if item.strip()]
    except ValueError:
        raise Refusal(f"its header gives {name} as {fields[name][:40]!r}, not as numbers") from None


def _bands(fields: dict[str, str], count: int) -> Axis:
    with suppress(Refusal):
        if len(wavelengths := _numbers(fields, "wavelength")) == count:
            units = fields.get("wavelength units", "unknown")
            known = {} if units.lower() == "unknown" else {"units": units}
            return Axis.of("wavelength", wavelengths, known)
    names = [name.strip() for name in fields.get("band names", "").split(",")]
    return Axis.of("band", names if len(names) == count and all(names) else None)


def _data_file(header: Path) -> Path:
    wanted = {header.stem + end for x in _DATA_EXTENSIONS for end in (x, x.upper())}
    found = sorted(x for x in header.parent.iterdir() if x.name in wanted and x.is_file())
    if not found:
        raise Refusal(f"its data file, such as {header.stem}.img, is not beside it; copy that too")
    if len(found) > 1:
        raise Refusal(f"it could describe {found[0].name} or {found[1].name}; name the data file")
    return found[0]
