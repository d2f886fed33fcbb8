"""``torch-polar info``: what a file holds, or what is installed."""

import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch

from .. import __version__
from .._text import shape_text, size_text
from ..io import StoredTensor, load_fit
from ..io._fit_file import is_fit
from ..io._formats import EXTENSIONS, format_of
from ..io._limits import available_memory
from ..io._read import contents
from ..linalg import kernel_info
from ._summary import fit_record, fit_rows, kernel_text
from ._terminal import print_json, print_rows

_Description = tuple[dict[str, Any], Sequence[Sequence[object]]]


def run_info(path: Path | None, *, as_json: bool) -> None:
    record, rows = _file(path) if path else _installation()
    if as_json:
        print_json(record)
    else:
        print_rows(rows)


def _installation() -> _Description:
    kernel, memory = kernel_info(), available_memory()
    versions = {
        "torch-polar": __version__,
        "torch": str(torch.__version__),
        "python": platform.python_version(),
    }
    record = {"versions": versions, "kernel": kernel, "memory": memory, "formats": EXTENSIONS}
    return {"kind": "installation", **record}, [
        *versions.items(),
        ("kernel", kernel_text(kernel)),
        ("CUDA kernel", kernel["cuda"]),
        ("free memory", size_text(memory)),
        ("formats", " ".join(EXTENSIONS)),
    ]


def _file(path: Path) -> _Description:
    entries = contents(path)
    if is_fit(entries):
        record = fit_record(load_fit(path))
        return {"kind": "fit", **record}, fit_rows(record)
    if format_of(path) == ".safetensors":
        from ..nn.files import describe_model_file

        if model := describe_model_file(path):
            return {"kind": "model", **model}, _model_rows(model)
    tensors, others, rows = {}, {}, []
    for key, entry in entries.items():
        if isinstance(entry, StoredTensor):
            tensors[key] = {"shape": entry.shape, "dtype": entry.stored_dtype}
            rows.append((key or path.name, f"{shape_text(entry.shape)} {entry.stored_dtype}"))
        else:
            others[key] = entry.description
            rows.append((key or path.name, entry.description))
    return {"kind": "tensors", "tensors": tensors, "other": others}, rows or [(path.name, "empty")]


def _model_rows(model: dict[str, Any]) -> list[tuple[str, object]]:
    layers = [
        (name, f"{shape_text(x['weight_shape'])} as {x['kind']} of rank {shape_text(x['rank'])}")
        for name, x in model["layers"].items()
    ]
    narrowed = [
        (f"{name}.{key}", f"{shape_text(before)} narrowed to {shape_text(after)}")
        for name, change in model["narrowed"].items()
        for key, (before, after) in change["shapes"].items()
    ]
    return [
        ("model file", f"version {model['version']}"),
        ("parameters", f"{model['parameters']:,}"),
        ("compression ratio", f"{model['compression_ratio']:.2f}"),
        *layers,
        *narrowed,
    ]
