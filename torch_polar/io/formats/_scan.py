"""From a name to the reader that lists it: a file, a Zarr store, or a folder or glob of frames."""

import glob
import os
import stat
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypedDict

from typing_extensions import Unpack

from ..arrays import Listing, Refusal, reading
from . import _envi, _frames, _zarr
from ._registry import FORMATS, format_of, suffix_of
from ._signatures import LISTED, check_label, recognise

_HEADERLESS = (".raw", ".dat", ".bin", ".img", ".bsq", ".bil", ".bip")


class ReadOptions(TypedDict, total=False):
    """What a file cannot say for itself. `read_tensor` explains each."""

    shape: Sequence[int] | None
    stored_dtype: Any
    offset: int | None
    order: str | None
    encoding: str | None
    decimal: str | None
    table: str | None
    labels: Sequence[str] | None


def scan(path: Path, key: str | None = None, **options: Unpack[ReadOptions]) -> Listing:
    """Everything in a file, in the file's order. What a table holds depends on the ``key``."""
    if unknown := set(options) - set(ReadOptions.__annotations__):
        known = ", ".join(ReadOptions.__annotations__)
        raise TypeError(f"{min(unknown)} is not an option for reading; they are {known}")
    given: dict[str, Any] = {name: value for name, value in options.items() if value is not None}
    is_pattern = glob.escape(str(path)) != str(path) and not os.path.lexists(path)
    if is_pattern or (path.is_dir() and not _zarr.is_store(path)):
        with reading(path):
            return _frames.scan(path, key, lambda frame: _scan_one(frame, key, given))
    return _scan_one(path, key, given)


def _scan_one(path: Path, key: str | None, options: dict[str, Any]) -> Listing:
    status = path.stat()
    with reading(path):
        if stat.S_ISDIR(status.st_mode) and _zarr.is_store(path):
            named = ".zarr"
        elif not stat.S_ISREG(status.st_mode):
            raise Refusal("it is a folder, pipe or device; name a regular file")
        elif status.st_size == 0:
            raise Refusal("the file is empty; copy or save it again")
        else:
            named = _choose(path, options)
        for name in options:
            if name not in FORMATS[named].options:
                flag = name.replace("_", "-")
                raise Refusal(f"--{flag} ({name}= in Python) is not for this format; leave it out")
        keyed = {"key": key} if FORMATS[named].keyed else {}
        return FORMATS[named].load().scan(path, **keyed, **options)


def _choose(path: Path, options: dict[str, Any]) -> str:
    named = format_of(path)
    # Raw data go by every name, and may begin with any bytes.
    anonymous = named not in FORMATS or suffix_of(path) in _HEADERLESS
    if anonymous and not set(options).isdisjoint(FORMATS[".raw"].options):
        return ".raw"
    if (anonymous or named == ".hdr") and _envi.header_of(path):
        return ".hdr"
    if named not in FORMATS:
        if (found := recognise(path)) in FORMATS:
            raise Refusal(f"it holds a {found} file; rename it to end in {found}")
        raise Refusal(
            f"{suffix_of(path) or 'a name with no extension'} is not read; for raw binary give "
            f"--shape and --stored-dtype, and otherwise {LISTED}"
        )
    return check_label(path, named)
