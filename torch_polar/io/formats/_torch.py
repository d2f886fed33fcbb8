"""PyTorch checkpoints."""

import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._compat import stored_entries
from ..arrays import (
    Branch,
    Entry,
    Listing,
    Other,
    Refusal,
    StoredTensor,
    damaged,
    flatten,
    require_memory,
    sparse,
)
from ._npz import check_archive
from ._unpickle import Placeholder, load_without_code, unsafe

_CONTAINERS = (Mapping, list, tuple)


def scan(path: Path) -> Listing:
    with path.open("rb") as file:
        zipped = file.read(2) == b"PK"
    mapped, size = False, path.stat().st_size
    if zipped:
        with zipfile.ZipFile(path) as archive:
            check_archive(archive, path)
            members = archive.infolist()
        if any(info.filename.endswith("/constants.pkl") for info in members):
            raise Refusal("it is a TorchScript program, which is code; save its state_dict()")
        # Mapping a compressed member would take its packed bytes for numbers.
        mapped = all(info.compress_type == zipfile.ZIP_STORED for info in members)
        size = sum(info.file_size for info in members)
    if not mapped:
        require_memory(size)
    root = load_without_code(path, mmap=mapped)
    # torch takes the length of a mapped storage on trust, and would read on into the next one.
    lengths = {info.file_size for info in members} if zipped else range(size)

    def classify(node: Any) -> Entry | Branch:
        if isinstance(node, torch.Tensor):
            dense = node.layout == torch.strided and not node.is_meta
            if dense and node.numel() and node.untyped_storage().nbytes() not in lengths:
                raise damaged("a tensor claims more data than the file holds")
            return tensor_entry(path, node, mapped)
        if isinstance(node, Mapping):
            return Branch(id(node), ((f".{key}", value) for key, value in node.items()))
        if isinstance(node, list | tuple):
            # A history of losses may be long, and holds nothing to fit.
            kept = (*_CONTAINERS, torch.Tensor)
            return Branch(
                id(node), ((f".{i}", x) for i, x in enumerate(node) if isinstance(x, kept))
            )
        if isinstance(node, Placeholder):
            skipped.append(node.name)
            return Other(f"a pickled {node.name}, which is not loaded")
        return Other(f"a Python {type(node).__name__}")

    skipped: list[str] = []
    found = flatten(root, classify)
    if skipped and not any(isinstance(entry, StoredTensor) for _, entry in found):
        raise unsafe(skipped[0])
    return found


def write(path: Path, tensor: StoredTensor, suffix: str) -> None:
    with path.open("wb") as file:
        torch.save(tensor.read(), file)


def tensor_entry(path: Path, tensor: torch.Tensor, mapped: bool) -> Entry:
    name = str(tensor.dtype).removeprefix("torch.")
    if tensor.is_meta or tensor.is_nested:
        return Other("a meta or nested tensor, which is not one array of values")
    if tensor.is_quantized or not re.fullmatch(r"bool|\D+(8|16|32|64|128)|float8_\w+", name):
        return Other(f"packed numbers of type {name}; dequantise them first")
    tensor = tensor.detach()
    dense = tensor.layout == torch.strided
    # An expanded tensor may stand for far more numbers than the file has.
    streams = mapped and dense and tensor.nbytes <= tensor.untyped_storage().nbytes()
    entry = StoredTensor(path, tuple(tensor.shape), name, streams, tensor.__getitem__)
    return (
        entry if dense else sparse(path, entry.shape, entry.dtype, lambda: _entries(tensor, entry))
    )


def _entries(tensor: torch.Tensor, entry: StoredTensor) -> tuple[np.ndarray, np.ndarray]:
    if tensor.layout != torch.sparse_coo:
        # Check the indices first: torch.load does not, and a bad one writes out of bounds.
        by_row = tensor.layout in (torch.sparse_csr, torch.sparse_bsr)
        starts = tensor.crow_indices() if by_row else tensor.ccol_indices()
        others = tensor.col_indices() if by_row else tensor.row_indices()
        tensor = torch.sparse_compressed_tensor(
            starts,
            others,
            tensor.values(),
            tensor.shape,
            layout=tensor.layout,
            check_invariants=True,
        ).to_sparse_coo()
    places, numbers = stored_entries(tensor)
    require_memory(8 * (tensor.ndim + 2) * numbers.numel(), "fit a part of the entries")
    indices = places.numpy()
    values = numbers.to(getattr(torch, entry.dtype.name)).numpy(force=True)
    if values.ndim > 1:  # a hybrid tensor has a dense block at each index
        inner = np.indices(values.shape[1:]).reshape(values.ndim - 1, -1)
        indices = np.vstack([indices.repeat(inner.shape[1], 1), np.tile(inner, len(values))])
    return indices, values.ravel()
