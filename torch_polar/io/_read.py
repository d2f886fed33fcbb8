"""Finding the tensor that the user means in a file."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import torch

from .._text import plain, shape_text
from ._formats import scan
from ._stored import Entry, StoredTensor
from ._tree import Route, name_of

_MOST_LISTED = 12
# Where trainers keep the weights, beside the optimizer's state.
_STATE_DICTS = (".state_dict", ".model_state_dict", ".model")


def read_tensor(path: str | os.PathLike[str], key: str | None = None) -> torch.Tensor:
    """Read an array from a NumPy, PyTorch, safetensors, MATLAB or HDF5 file.

    Args:
        path: The file. Its extension, in any case, gives the format.
        key: The array's name, as `list_tensors` gives it. Not needed if the file has one tensor
            among scalars, vectors and strings.

    Returns:
        A contiguous CPU tensor of the stored type. MATLAB arrays keep MATLAB's axis order.

    Raises:
        ValueError: If the file is damaged, mislabelled, unsafe or too large for memory, or if
            it is not clear which array is meant.
        OSError: If the file cannot be opened.

    Example:
        >>> import numpy as np, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "scan.npz")
        ...     np.savez(path, cube=np.ones((4, 5, 6)), unit="mV", rate=250)
        ...     read_tensor(path).shape
        torch.Size([4, 5, 6])
    """
    return open_tensor(path, key).read()


def open_tensor(path: str | os.PathLike[str], key: str | None = None) -> StoredTensor:
    """Find an array as `read_tensor` does, but leave its values in the file.

    Returns:
        An object with a shape, a dtype and slicing, which `tucker` streams.

    Example:
        >>> import numpy as np, pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "scan.npy")
        ...     np.save(path, np.ones((4, 5, 6)))
        ...     open_tensor(path)[:2, 0].shape
        (2, 6)
    """
    entries = contents(path)
    name = _only_tensor(path, entries) if key is None else _match(path, entries, key)
    entry = entries[name]
    if not isinstance(entry, StoredTensor):
        raise ValueError(plain(f"{path}: {name} is {entry.description}"))
    return entry


def list_tensors(path: str | os.PathLike[str]) -> dict[str, StoredTensor]:
    """List the numeric arrays in a file by key. A file that is one bare array has the key ``""``.

    Example:
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = pathlib.Path(folder, "net.pt")
        ...     torch.save({"model": {"weight": torch.ones(3, 2)}, "epoch": 7}, path)
        ...     {key: tensor.shape for key, tensor in list_tensors(path).items()}
        {'model.weight': (3, 2)}
    """
    return _arrays(contents(path))


def contents(path: str | os.PathLike[str]) -> dict[str, Entry]:
    """Every entry of a file by key, numeric or not."""
    entries: dict[str, Entry] = {}
    for route, entry in scan(Path(path)):
        name = name_of(route)
        while name in entries:  # "a.b" beside a nested "a" and "b"
            name += f"#{len(entries)}"
        entries[name] = replace(entry, key=name) if isinstance(entry, StoredTensor) else entry
    return entries


def read_state_dict(path: Path, key: str | None = None) -> tuple[str, dict[str, torch.Tensor]]:
    """The key of the dictionary that holds a model's tensors, and those under their own names.

    The tensors are not copied, so weights that were tied when saved still share their memory.
    """
    found = scan(path)
    entries = {name_of(route): entry for route, entry in found}
    optimizers = {r[: r.index(".param_groups")] for r, _ in found if ".param_groups" in r}
    tensors = {
        route: entry
        for route, entry in found
        if isinstance(entry, StoredTensor)
        and not any(start and route[: len(start)] == start for start in optimizers)
    }
    key = _weights_key(path, tensors) if key is None else key
    prefix = f"{key}." if key else ""
    state = {name_of(r): x for r, x in tensors.items() if name_of(r).startswith(prefix)}
    if not state:
        where = f" under {key}" if key else ""
        raise ValueError(plain(f"{path} has no tensors{where}; it holds {_listing(entries)}"))
    return key, {name.removeprefix(prefix): x._load(shared=True) for name, x in state.items()}


def _weights_key(path: Path, tensors: Mapping[Route, StoredTensor]) -> str:
    """The key of the usual dictionary of weights, or of the only one, or else of the whole file."""
    nested = {route[0] for route in tensors if len(route) > 1}
    start = next(((step,) for step in _STATE_DICTS if step in nested), ())
    holders: dict[Route, set[tuple[str, tuple[int, ...]]]] = {}
    for route, tensor in tensors.items():
        if route and route[: len(start)] == start and route[-1].endswith(".weight"):
            holders.setdefault(route[:-1], set()).add((route[-1], tensor.shape))
    # A dictionary whose weight has no layer's name before it is one layer of a nested model.
    models = [route for route, held in holders.items() if {key for key, _ in held} != {".weight"}]
    if len(holders) == 1 and (models or not start):
        return name_of(*holders)
    if len(models) > 1 and all(holders[route] == holders[models[0]] for route in models):
        names = ", ".join(map(name_of, models[:_MOST_LISTED]))
        raise ValueError(
            plain(
                f"{path} holds the same layers under {names}; choose one with --key NAME, "
                "or all with --key ''"
            )
        )
    return name_of(start)


def _arrays(entries: Mapping[str, Entry]) -> dict[str, StoredTensor]:
    return {name: entry for name, entry in entries.items() if isinstance(entry, StoredTensor)}


def _only_tensor(path: str | os.PathLike[str], entries: Mapping[str, Entry]) -> str:
    arrays = _arrays(entries)
    # MATLAB stores scalars and vectors as matrices, so modes of size 1 do not count.
    candidates = (
        {name: x for name, x in arrays.items() if sum(n > 1 for n in x.shape) > 1}
        or {name: x for name, x in arrays.items() if math.prod(x.shape) > 1}
        or arrays
    )
    if len(candidates) == 1:
        return next(iter(candidates))
    if not candidates:
        raise ValueError(plain(f"{path} has no numeric array; it holds {_listing(entries)}"))
    raise ValueError(
        plain(
            f"{path} holds {len(candidates)} arrays: {_listing(candidates)}; choose one with "
            "--key NAME (key= in Python)"
        )
    )


def _match(path: str | os.PathLike[str], entries: Mapping[str, Entry], key: str) -> str:
    if key in entries:
        return key

    def loose(name: str) -> str:
        return plain(name).replace("/", ".").strip(".")

    matches = [name for name in entries if loose(name) == loose(key)]
    if len(matches) != 1:
        listing = _listing(_arrays(entries) or entries)
        raise ValueError(plain(f"{path} has no entry named {key}; it holds {listing}"))
    return matches[0]


def _listing(entries: Mapping[str, Entry]) -> str:
    items = [
        f"{name[:100] or 'one unnamed array'} "
        f"({shape_text(entry.shape) if isinstance(entry, StoredTensor) else entry.description})"
        for name, entry in list(entries.items())[:_MOST_LISTED]
    ]
    if len(entries) > _MOST_LISTED:
        items.append(f"and {len(entries) - _MOST_LISTED} more, which torch-polar info lists")
    return ", ".join(items) or "nothing"
