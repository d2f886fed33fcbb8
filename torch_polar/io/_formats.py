"""Which format a file has: its extension says, and its first bytes must agree."""

import importlib
import stat
import zipfile
from pathlib import Path

from ._limits import Refusal, damaged, reading
from ._stored import Entry
from ._tree import Route

# Extension -> the module and function that list a file. They load on first use.
_SCANNERS = {
    ".npy": ("_numpy", "scan_npy"),
    ".npz": ("_numpy", "scan_npz"),
    ".pt": ("_torch", "scan_checkpoint"),
    ".safetensors": ("_torch", "scan_safetensors"),
    ".mat": ("_matlab", "scan_mat"),
    ".h5": ("_hdf5", "scan_hdf5"),
    ".json": ("_shards", "scan_index"),
}
_ALIASES = {".hdf5": ".h5", ".hdf": ".h5"} | dict.fromkeys((".pth", ".ckpt", ".bin", ".tar"), ".pt")
EXTENSIONS = tuple(sorted([*_SCANNERS, *_ALIASES]))
WRITTEN = tuple(extension for extension in EXTENSIONS if extension not in (".json", ".tar"))
_LISTED = f"the formats that are read are {', '.join(EXTENSIONS)}"


def format_of(path: Path) -> str:
    """The usual extension of the format that a name stands for."""
    return _ALIASES.get(path.suffix.lower(), path.suffix.lower())


def scan(path: Path) -> list[tuple[Route, Entry]]:
    """Everything in a file, in the file's order."""
    status = path.stat()
    named = format_of(path)
    with reading(path):
        if not stat.S_ISREG(status.st_mode):
            raise Refusal("it is a folder, pipe or device; name a regular file")
        if named not in _SCANNERS:
            raise Refusal(f"{path.suffix or 'a name with no extension'} is not read; {_LISTED}")
        if status.st_size == 0:
            raise Refusal("the file is empty; copy or save it again")
        _check_label(path, named)
        module, function = _SCANNERS[named]
        return getattr(importlib.import_module(f".{module}", __package__), function)(path)


def _check_label(path: Path, named: str) -> None:
    with path.open("rb") as file:
        start = file.read(2**13)
    if start.startswith(b"version https://git-lfs"):
        raise Refusal("it is a Git LFS pointer, not the data; run git lfs pull")
    found = _recognise(path, start)
    # MAT 4 files have no signature, and HDF5's may follow a block of any size.
    if found == named or (found is None and named in (".mat", ".h5") and 0 in start[:1024]):
        return
    if found is None:
        raise Refusal(f"its content is not that of a {path.suffix} file; {_LISTED}")
    raise Refusal(
        f"it is named {path.suffix} but holds a {found} file; rename it to end in {found}"
    )


def _recognise(path: Path, start: bytes) -> str | None:
    if start.startswith(b"\x93NUMPY"):
        return ".npy"
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        if not zipfile.is_zipfile(path):
            raise damaged("the end of the archive is missing")
        with zipfile.ZipFile(path) as archive:
            return ".pt" if any(n.endswith("/data.pkl") for n in archive.namelist()) else ".npz"
    if start.startswith(b"\x89HDF\r\n\x1a\n"):
        return ".h5"
    if start[:1] == b"\x80" and b"\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19" in start[:32]:
        return ".pt"  # the number that torch.save pickled first, before it used zip files
    if start[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM", b"\2\0MI"):
        return ".mat"
    if start[4:9] == b"\0\0\0\0{":
        return ".safetensors"
    if start.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{") and format_of(path) == ".json":
        return ".json"
    return None
