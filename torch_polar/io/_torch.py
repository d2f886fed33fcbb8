"""PyTorch checkpoints and safetensors files."""

import re
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import torch

from ._limits import Refusal, damaged, require_memory
from ._numpy import check_archive
from ._stored import Entry, Other, StoredTensor
from ._tree import Branch, Route, flatten
from ._unpickle import Placeholder, load_without_code, unsafe

_CONTAINERS = (Mapping, list, tuple)


def scan_checkpoint(path: Path) -> list[tuple[Route, Entry]]:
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
            return _entry(path, node, mapped)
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


def scan_safetensors(path: Path) -> list[tuple[Route, Entry]]:
    with safetensors.safe_open(path, framework="pt") as file:
        names = [(f".{name}", name) for name in file.keys()]  # noqa: SIM118
        # These tensors are views of the mapped file: nothing is read yet.
        return flatten(Branch(path, names), lambda name: _entry(path, file.get_tensor(name), True))


def _entry(path: Path, tensor: torch.Tensor, mapped: bool) -> Entry:
    name = str(tensor.dtype).removeprefix("torch.")
    if tensor.is_meta or tensor.is_nested:
        return Other("a meta or nested tensor, which is not one array of values")
    if tensor.is_quantized or not re.fullmatch(r"bool|\D+(8|16|32|64|128)|float8_\w+", name):
        return Other(f"packed numbers of type {name}; dequantise them first")
    tensor = tensor.detach()
    sparse = tensor.layout != torch.strided

    def fetch(at: tuple[slice, ...]) -> torch.Tensor:
        return (_densify(tensor) if sparse else tensor)[at]

    # An expanded tensor may stand for far more numbers than the file has.
    streams = mapped and not sparse and tensor.nbytes <= tensor.untyped_storage().nbytes()
    return StoredTensor(path, tuple(tensor.shape), name, streams, fetch)


def _densify(tensor: torch.Tensor) -> torch.Tensor:
    """Check the indices first: torch.load does not, and a bad one writes out of bounds."""
    if tensor.layout == torch.sparse_coo:
        return torch.sparse_coo_tensor(
            tensor._indices(), tensor._values(), tensor.shape, check_invariants=True
        ).to_dense()
    by_row = tensor.layout in (torch.sparse_csr, torch.sparse_bsr)
    starts = tensor.crow_indices() if by_row else tensor.ccol_indices()
    indices = tensor.col_indices() if by_row else tensor.row_indices()
    return torch.sparse_compressed_tensor(
        starts, indices, tensor.values(), tensor.shape, layout=tensor.layout, check_invariants=True
    ).to_dense()
