"""Finding the tensor that the user means in a file."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch
from typing_extensions import Unpack

from ..._text import plain, shape_text
from ..arrays import MAX_DEPTH, Entry, Other, StoredTensor, name_of
from ..formats import ReadOptions, scan

_MOST_LISTED = 12


def read_tensor(
    path: str | os.PathLike[str], key: str | None = None, **options: Unpack[ReadOptions]
) -> torch.Tensor:
    """Read an array from a file into memory.

    It reads NumPy, torch, MATLAB, HDF5, NetCDF, Zarr, TIFF, NIfTI and CSV files, and the others
    that docs/file-formats.md lists.

    Args:
        path: The file, whose extension gives the format. Or a Zarr store, or a folder or glob
            of frames to stack.
        key: The array's name, as `list_tensors` gives it. Not needed if the file has one tensor
            among scalars, vectors and strings. In a long table, the column of values.
        **options: For raw binary, ``shape`` and ``stored_dtype`` (such as ``">i2"``), and perhaps
            ``offset`` in bytes and ``order="F"``. For a table, ``table="long"`` or
            ``"matrix"``, ``labels`` (the names of the columns of labels), ``encoding`` and
            ``decimal``, as in docs/tables.md. For a .tns file, ``shape``.

    Returns:
        A contiguous CPU tensor of the stored type. If the file scales its numbers or can mark
        gaps it has a floating type, with NaN in the gaps. MATLAB arrays keep MATLAB's axis order.

    Raises:
        ValueError: If the file is damaged, mislabelled, unsafe or too large for memory, or if
            it is not clear which array is meant.
        OSError: If the file cannot be opened.

    Example:
        >>> import numpy as np, pathlib, tempfile, torch, torch_polar as tp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "scan.npz")
        ...     np.savez(path, cube=np.ones((4, 5, 6)), unit="mV", rate=250)
        ...     tp.io.read_tensor(path).shape
        torch.Size([4, 5, 6])
    """
    return open_tensor(path, key, **options).read()


def open_tensor(
    path: str | os.PathLike[str], key: str | None = None, **options: Unpack[ReadOptions]
) -> StoredTensor:
    """Find an array as `read_tensor` does, but leave its values in the file.

    Use it for an array that is too large for memory, or to see its coordinates and units. The
    arguments are those of `read_tensor`.

    Returns:
        An object with a shape, a dtype, coordinates and slicing, which `tucker` streams.

    Example:
        >>> import numpy as np, pathlib, tempfile, torch_polar as tp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "scan.npy")
        ...     np.save(path, np.ones((4, 5, 6)))
        ...     tp.io.open_tensor(path)[:2, 0].shape
        (2, 6)
    """
    entries = contents(path, key, **options)
    name = _only_tensor(path, entries) if key is None else _match(path, entries, key)
    entry = entries[name]
    if not isinstance(entry, StoredTensor):
        raise ValueError(plain(f"{path}: {name or 'the array'} is {entry.description}"))
    neighbours = {
        other: isinstance(x, StoredTensor) or x.withheld
        for other, x in entries.items()
        if other != name and not getattr(x, "target", None)  # a link is only another name
    }
    return replace(entry, neighbours=neighbours)


def list_tensors(
    path: str | os.PathLike[str], **options: Unpack[ReadOptions]
) -> dict[str, StoredTensor]:
    """List the numeric arrays in a file by key. A file that is one bare array has the key ``""``.

    The arguments are those of `read_tensor`.

    Returns:
        Each array as `open_tensor` would give it.

    Example:
        >>> import pathlib, tempfile, torch, torch_polar as tp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "net.pt")
        ...     torch.save({"model": {"weight": torch.ones(3, 2)}, "epoch": 7}, path)
        ...     {key: tensor.shape for key, tensor in tp.io.list_tensors(path).items()}
        {'model.weight': (3, 2)}
    """
    return _arrays(contents(path, **options))


def contents(
    path: str | os.PathLike[str], key: str | None = None, **options: Unpack[ReadOptions]
) -> dict[str, Entry]:
    """Every entry of a file by key, numeric or not."""
    entries: dict[str, Entry] = {}
    for route, entry in scan(Path(path), key, **options):
        name = name_of(route)
        while name in entries:  # "a.b" beside a nested "a" and "b"
            name += f"#{len(entries)}"
        entries[name] = replace(entry, key=name) if isinstance(entry, StoredTensor) else entry
    return entries


def _arrays(entries: Mapping[str, Entry]) -> dict[str, StoredTensor]:
    return {name: entry for name, entry in entries.items() if isinstance(entry, StoredTensor)}


def _only_tensor(path: str | os.PathLike[str], entries: Mapping[str, Entry]) -> str:
    arrays = _arrays(entries)
    arrays = {name: x for name, x in arrays.items() if not x.auxiliary} or arrays
    # MATLAB stores scalars and vectors as matrices, so modes of size 1 do not count.
    candidates = (
        {name: x for name, x in arrays.items() if sum(n > 1 for n in x.shape) > 1}
        or {name: x for name, x in arrays.items() if math.prod(x.shape) > 1}
        or arrays
    )
    withheld = [(name, x) for name, x in entries.items() if isinstance(x, Other) and x.withheld]
    if withheld and all(x.auxiliary for x in candidates.values()):
        return withheld[0][0]  # so that the reason is given
    for name, entry in withheld[:1]:
        raise ValueError(
            plain(
                f"{path}: {name} is {entry.description}. To "
                f"read another array, choose it with --key NAME (key= in Python): "
                f"{listing(candidates)}"
            )
        )
    if len(candidates) == 1:
        return next(iter(candidates))
    if not candidates:
        raise ValueError(plain(f"{path} has no numeric array; it holds {listing(entries)}"))
    raise ValueError(
        plain(
            f"{path} holds {len(candidates)} arrays: {listing(candidates)}; choose one with "
            "--key NAME (key= in Python)"
        )
    )


def _match(path: str | os.PathLike[str], entries: Mapping[str, Entry], key: str) -> str:
    """The entry that a key leads to, through any links on the way."""

    def loose(name: str) -> str:
        return plain(name).replace("/", ".").strip(".")

    others = {name: x for name, x in entries.items() if isinstance(x, Other)}
    wanted = key
    for _ in range(MAX_DEPTH):
        exact = [wanted] * (wanted in entries)
        matches = exact or [name for name in entries if loose(name) == loose(wanted)]
        # Or a link, or something unreadable, that the key passes through.
        above = (name for name in others if loose(wanted).startswith(f"{loose(name)}."))
        name = matches[0] if len(matches) == 1 else next(above, None)
        if name is None:
            break
        if name not in others or others[name].target is None:
            return name
        wanted = f"{others[name].target}{loose(wanted).removeprefix(loose(name))}"
    through = f", to which {key} links" * (wanted != key)
    held = listing(_arrays(entries) or entries)
    raise ValueError(plain(f"{path} has no entry named {wanted}{through}; it holds {held}"))


def listing(entries: Mapping[str, Entry]) -> str:
    items = [
        f"{name[:100] or 'one unnamed array'} "
        f"({shape_text(entry.shape) if isinstance(entry, StoredTensor) else entry.description})"
        for name, entry in list(entries.items())[:_MOST_LISTED]
    ]
    if len(entries) > _MOST_LISTED:
        items.append(f"and {len(entries) - _MOST_LISTED} more, which torch-polar info lists")
    return ", ".join(items) or "nothing"
